//! What a keyspace does to its pairs by itself: its merge operator, its expiries and its filter.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use remix_db::{KeyspaceOptions, Options};

use super::input;

/// The one operator that is not built in.
pub(super) const TAIL: &str = "tail";
const FILTER: &str = "no-doomed";

#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    pub(super) operator: Option<&'static str>,
    pub(super) may_expire: bool,
    /// Whether it ever has the filter, which comes and goes.
    pub(super) may_filter: bool,
    pub(super) has_filter: bool,
    pub(super) time_to_live: Option<u64>,
}

const NONE: Rules = Rules {
    operator: None,
    may_expire: false,
    may_filter: false,
    has_filter: false,
    time_to_live: None,
};

/// The default keyspace has each in turn, by the seed.
pub(super) const ALL_RULES: [Rules; 6] = [
    NONE,
    Rules { may_expire: true, ..NONE },
    Rules { operator: Some(TAIL), ..NONE },
    Rules { may_expire: true, may_filter: true, has_filter: true, time_to_live: Some(400), ..NONE },
    Rules { operator: Some("sum"), ..NONE },
    Rules { operator: Some("append"), may_filter: true, has_filter: true, ..NONE },
];

pub(super) fn define_functions(options: Options) -> Options {
    options.define_merge(TAIL, tail).define_filter(FILTER, |_, value| !is_doomed(value))
}

/// The end of both together. It depends on the order of its operands, and on the key.
fn tail(key: &[u8], older: &[u8], newer: &[u8]) -> Vec<u8> {
    let mut both = [older, newer].concat();
    both.split_off(both.len().saturating_sub(4000 + 100 * key.len()))
}

/// Whether the filter drops a value. To append to a doomed one leaves it doomed.
pub(super) fn is_doomed(value: &[u8]) -> bool {
    value.first().is_some_and(|first| first % 16 == 5)
}

impl Rules {
    /// `options`, with these rules named.
    pub(super) fn name_in(self, options: KeyspaceOptions) -> KeyspaceOptions {
        let options = self.operator.into_iter().fold(options, KeyspaceOptions::merge_operator);
        let options = if self.has_filter { options.compaction_filter(FILTER) } else { options };
        let time_to_live = self.time_to_live.map(Duration::from_secs);
        time_to_live.into_iter().fold(options, KeyspaceOptions::time_to_live)
    }

    pub(super) fn value(self, rng: &mut Rng) -> Rc<[u8]> {
        if self.operator == Some("sum") {
            rng.i64(..).to_le_bytes().into()
        } else {
            input::value(rng)
        }
    }

    pub(super) fn merge(self, key: &[u8], older: &[u8], newer: &[u8]) -> Rc<[u8]> {
        let number = |bytes: &[u8]| i64::from_le_bytes(bytes.try_into().unwrap());
        match self.operator.unwrap() {
            "sum" => number(older).wrapping_add(number(newer)).to_le_bytes().into(),
            TAIL => tail(key, older, newer).into(),
            _ => [older, newer].concat().into(),
        }
    }
}
