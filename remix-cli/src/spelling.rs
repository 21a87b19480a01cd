//! How keys and values are spelt in arguments.

use std::ffi::OsStr;

use anyhow::{Result, ensure};
use clap::Args;
use remix_db::{Keyspace, Prefix};

use crate::format::notation::{Notation, ask_about_escapes, end_of_first_escape};

#[derive(Args, Clone, Copy)]
pub(crate) struct Escapes {
    /// In arguments, \xNN is one byte
    #[arg(long)]
    escapes: bool,
    /// In arguments, \xNN is four characters
    #[arg(long, conflicts_with = "escapes")]
    no_escapes: bool,
}

#[derive(Args, Clone, Copy)]
pub(crate) struct Spelling {
    /// Keys and values are in hexadecimal
    #[arg(long)]
    pub(crate) hex: bool,
    #[command(flatten)]
    pub(crate) escapes: Escapes,
}

impl Spelling {
    /// The notation of the output.
    pub(crate) fn notation(self) -> Notation {
        Notation::hex_if(self.hex)
    }

    /// A key or a value to store. `C:\x86` can be read in two ways, so the user must say which.
    pub(crate) fn to_store(self, argument: &OsStr) -> Result<Vec<u8>> {
        self.bytes(argument, |_| true)
    }

    /// A key to look for. Its `\xNN` is an escape, as `scan` prints one, unless some key of
    /// `keyspaces` starts with those very characters: then the user must say which is meant.
    pub(crate) fn to_find(self, argument: &OsStr, keyspaces: &[Keyspace]) -> Result<Vec<u8>> {
        // Damage is left for the command to meet, since `delete` can remove a damaged key.
        let has_keys = |it: &Keyspace, start: &[u8]| it.count(Prefix(start)).is_ok_and(|n| n > 0);
        self.bytes(argument, |start| keyspaces.iter().any(|keyspace| has_keys(keyspace, start)))
    }

    /// `could_be_plain` is given the argument up to the end of its first escape.
    fn bytes(self, argument: &OsStr, could_be_plain: impl Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        let (text, Escapes { escapes, no_escapes }) = (argument.as_encoded_bytes(), self.escapes);
        let open_end = end_of_first_escape(text).filter(|_| !(self.hex || escapes || no_escapes));
        ensure!(!open_end.is_some_and(|end| could_be_plain(&text[..end])), ask_about_escapes(text));
        let notation = if no_escapes && !self.hex { Notation::Plain } else { self.notation() };
        let mut bytes = Vec::new();
        notation.read(text, &mut bytes)?;
        Ok(bytes)
    }
}
