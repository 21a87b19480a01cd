//! `put` and `merge`.

use std::ffi::{OsStr, OsString};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use remix_db::{Durability, Keyspace, Options};

use crate::arguments::{Target, existing};
use crate::closing::close;
use crate::format::check_limits;
use crate::format::notation::Notation;
use crate::keyspaces::{BUILT_IN_OPERATORS, check_takes_expiry};
use crate::spelling::Spelling;
use crate::{counter, duration};

#[derive(Args)]
pub(crate) struct Put {
    #[command(flatten)]
    target: Target,
    /// The key
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Its value, which is a decimal number if the keyspace's operator is `sum`
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// The key expires after this long, such as 90s, 15m, 12h or 30d [default: the keyspace's]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_time_to_live, allow_hyphen_values = true)]
    ttl: Option<Duration>,
    #[command(flatten)]
    spelling: Spelling,
}

impl Put {
    pub(crate) fn run(self) -> Result<()> {
        let (key, plain) =
            (self.spelling.to_store(&self.key)?, self.spelling.to_store(&self.value)?);
        // Before there is a store to leave behind.
        check_limits(&key, &plain)?;
        let (name, options) = (&self.target.keyspace, Options::new().durability(Durability::Sync));
        let (db, value) = self.target.place.db.create(&options, |db| {
            let Some(keyspace) = db.existing_keyspace(name) else { return Ok(plain.clone()) };
            if self.ttl.is_some() {
                check_takes_expiry(name, &keyspace.options()?)?;
            }
            value_for(&keyspace, &self.value, self.spelling)
        })?;
        match self.ttl {
            Some(ttl) => db.keyspace(name)?.put_until(key, value, SystemTime::now() + ttl)?,
            None => db.keyspace(name)?.put(key, value)?,
        }
        close(db);
        Ok(())
    }
}

#[derive(Args)]
pub(crate) struct Merge {
    #[command(flatten)]
    target: Target,
    /// The key
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// What to merge into its value; for `sum` a decimal number, such as 5 or -3
    #[arg(allow_negative_numbers = true)]
    operand: OsString,
    #[command(flatten)]
    spelling: Spelling,
}

impl Merge {
    pub(crate) fn run(self) -> Result<()> {
        let key = self.spelling.to_store(&self.key)?;
        let (db, (keyspace, operand)) = self.target.place.db.write(|db| {
            let keyspace = existing(db, &self.target.keyspace)?;
            check_operator(&keyspace)?;
            let operand = value_for(&keyspace, &self.operand, self.spelling)?;
            check_limits(&key, &operand)?;
            // The library would take the operand, and every later read of the key would fail.
            if counter::holds_counters(&keyspace)?
                && let Some(value) = keyspace.get(&key)?
            {
                ensure!(
                    counter::number(&value).is_some(),
                    "the key's value, {}, does not have the 8 bytes of a counter; `remixdb put` \
                     replaces it",
                    Notation::Escaped.excerpt(&value)
                );
            }
            Ok((keyspace, operand))
        })?;
        keyspace.merge(key, operand)?;
        drop(keyspace);
        close(db);
        Ok(())
    }
}

fn check_operator(keyspace: &Keyspace) -> Result<()> {
    let name = keyspace.name();
    match keyspace.options()?.get_merge_operator() {
        Some(operator) if BUILT_IN_OPERATORS.contains(&operator) => Ok(()),
        Some(operator) => bail!(
            "keyspace {name:?} has the merge operator {operator:?}, which is a program's own; only \
             that program can merge into it"
        ),
        None => bail!(
            "keyspace {name:?} has no merge operator; choose another with --keyspace, or set one \
             with `remixdb keyspaces DB --keyspace NAME --merge-operator OPERATOR`"
        ),
    }
}

/// The bytes that an argument stands for as a value or an operand of `keyspace`.
fn value_for(keyspace: &Keyspace, argument: &OsStr, spelling: Spelling) -> Result<Vec<u8>> {
    if !counter::holds_counters(keyspace)? {
        return spelling.to_store(argument);
    }
    let counter = || {
        if !spelling.hex {
            return Ok(counter::from_decimal(argument.as_encoded_bytes())?.into());
        }
        let bytes = spelling.to_store(argument)?;
        ensure!(
            counter::number(&bytes).is_some(),
            "with --hex a counter is 8 bytes, the lowest first, such as 0500000000000000 for 5"
        );
        Ok(bytes)
    };
    counter().with_context(|| format!("keyspace {:?} has the operator \"sum\"", keyspace.name()))
}
