//! The value and the expiry that a pair is stored with, by the arguments and its keyspace's options.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use clap::Args;
use remix_db::KeyspaceOptions;

use crate::format::Pair;
use crate::format::notation::Notation;
use crate::keyspaces::check_takes_expiry;
use crate::{counter, duration};

#[derive(Args)]
pub(super) struct Terms {
    /// Keys with no expiry of their own expire after this long, such as 90s, 15m, 12h or 30d
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_time_to_live, allow_hyphen_values = true)]
    ttl: Option<Duration>,
    /// Values are whole numbers, to store as the counters of the operator `sum`
    #[arg(long, conflicts_with_all = ["hex", "whole_row"])]
    decimal: bool,
    /// Store values as they are, even where `sum` could take them for no counter
    #[arg(long, conflicts_with = "decimal")]
    no_decimal: bool,
}

impl Terms {
    pub(super) fn check(&self, keyspace: &str, options: &KeyspaceOptions) -> Result<()> {
        self.ttl.map_or(Ok(()), |_| check_takes_expiry(keyspace, options))
    }

    /// An expiry of `None` leaves that to the keyspace's time to live.
    pub(super) fn apply<'a>(
        &self,
        pair: &Pair<'a>,
        keyspace: &str,
        options: &KeyspaceOptions,
    ) -> Result<(Cow<'a, [u8]>, Option<SystemTime>)> {
        let expiry = pair.expiry.or_else(|| self.ttl.map(|ttl| SystemTime::now() + ttl));
        if expiry.is_some() {
            check_takes_expiry(keyspace, options)?;
        }
        if self.decimal {
            return Ok((counter::from_decimal(pair.value)?.to_vec().into(), expiry));
        }
        if options.get_merge_operator() == Some(counter::OPERATOR) && !self.no_decimal {
            // Eight characters, as in 12345678, are far likelier text than a counter over 2^61.
            let is_text = pair.value.iter().all(|byte| (b' '..=b'~').contains(byte));
            ensure!(
                counter::number(pair.value).is_some() && !is_text,
                "keyspace {keyspace:?} has the operator \"sum\", and {} does not look like the 8 \
                 bytes of a counter; give --decimal if the values are numbers, or --no-decimal to \
                 store them as they are",
                Notation::Escaped.excerpt(pair.value)
            );
        }
        Ok((pair.value.into(), expiry))
    }
}
