//! `inspect`.

mod layout;
mod seek_path;

use std::ffi::OsString;
use std::io::Write;
use std::slice;

use anyhow::Result;
use clap::Args;

use crate::arguments::{DEFAULT_KEYSPACE, Json, Place, existing, one_or_all};
use crate::spelling::Spelling;

#[derive(Args)]
pub(crate) struct Inspect {
    #[command(flatten)]
    place: Place,
    /// Show the path of a seek for this key, and not the store
    #[arg(allow_negative_numbers = true)]
    key: Option<OsString>,
    /// Only this keyspace [default: all, or for a key `default`]
    #[arg(long, value_name = "NAME")]
    keyspace: Option<String>,
    #[command(flatten)]
    spelling: Spelling,
    #[command(flatten)]
    json: Json,
}

impl Inspect {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let (db, name) = (self.place.db.read()?, self.keyspace.as_deref());
        let (notation, json) = (self.spelling.notation(), self.json.json);
        match &self.key {
            None if json => layout::print_json(&one_or_all(&db, name)?, notation, out),
            None => layout::draw(&one_or_all(&db, name)?, notation, out),
            Some(key) => {
                let keyspace = existing(&db, name.unwrap_or(DEFAULT_KEYSPACE))?;
                let key = self.spelling.to_find(key, slice::from_ref(&keyspace))?;
                let seek = seek_path::Seek::new(&keyspace, key, notation)?;
                if json { seek.print_json(out) } else { seek.draw(out) }
            }
        }
    }
}
