//! What a manifest in a bucket says of its writer.
//!
//! It is no part of the catalog, so a checkpoint or a backup does not carry it along.

use std::time::Duration;

use crate::codec::{Decoder, put_number};
use crate::options::MAX_PERIOD;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tenure {
    /// The number of the writer's claim. It is zero in a store's first manifest.
    pub(crate) epoch: u64,
    pub(crate) grace_period: Duration,
    pub(crate) close: Option<Close>,
}

/// The mark of a writer's last manifest. The log has no batch past the end that it records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Close {
    /// How many objects of that log are fences. A reader that finds more has met one in a hole.
    pub(crate) fences: u64,
}

impl Tenure {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.epoch);
        put_number(out, self.grace_period.as_nanos() as u64);
        if let Some(Close { fences }) = self.close {
            put_number(out, fences);
        }
    }

    /// `None` if no writer could have put this in manifest `number`.
    pub(super) fn decode(mut input: Decoder<'_>, number: u64) -> Option<Self> {
        let (epoch, grace_period) = (input.number()?, Duration::from_nanos(input.number()?));
        let close = if input.is_empty() { None } else { Some(Close { fences: input.number()? }) };
        let is_sound = input.is_empty() && epoch < number && grace_period <= MAX_PERIOD;
        is_sound.then_some(Self { epoch, grace_period, close })
    }
}
