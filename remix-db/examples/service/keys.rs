//! Typed keys, through the crate `storekey`.
//!
//! Its bytes sort as the tuples do, and the first fields of a tuple encode to a prefix of the whole.
//! So `Prefix(encode(("Lima",)))` finds every `("Lima", id)`, and no `("Limassol", id)`.

use std::io::{self, ErrorKind};

use storekey::{Decode, Encode};

pub(crate) fn encode(fields: impl Encode) -> Vec<u8> {
    storekey::encode_vec(&fields).expect("numbers and strings always encode")
}

/// The bytes do not record their types, so `T` must have those that were encoded.
pub(crate) fn decode<T: Decode>(bytes: &[u8]) -> io::Result<T> {
    storekey::decode(bytes).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}
