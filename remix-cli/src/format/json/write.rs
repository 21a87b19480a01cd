//! Writing JSON that is safe for a terminal.

use std::borrow::Cow;
use std::io::{self, Write};
use std::time::SystemTime;

use serde_json::Value;

use crate::format::expiry;
use crate::format::notation::Notation;

use super::{EXPIRY_FIELD, HEX_SUFFIX};

/// A value, as it is printed.
#[derive(Clone, Copy)]
pub(crate) enum Shown<'a> {
    Bytes(&'a [u8]),
    Number(i64),
}

impl<'a> Shown<'a> {
    /// What stands for it outside JSON.
    pub(crate) fn text(self) -> Cow<'a, [u8]> {
        match self {
            Self::Bytes(bytes) => bytes.into(),
            Self::Number(number) => number.to_string().into_bytes().into(),
        }
    }
}

/// One line, with the value or without.
pub(crate) fn write_pair(
    out: &mut impl Write,
    key: &[u8],
    value: Option<Shown<'_>>,
    expiry: Option<SystemTime>,
    notation: Notation,
) -> io::Result<()> {
    out.write_all(b"{")?;
    write_field(out, "key", key, notation)?;
    match value {
        Some(Shown::Bytes(value)) => {
            out.write_all(b",")?;
            write_field(out, "value", value, notation)?;
        }
        Some(Shown::Number(number)) => write!(out, ",\"value\":{number}")?,
        None => {}
    }
    if let Some(expiry) = expiry {
        write!(out, ",\"{EXPIRY_FIELD}\":\"{}\"", expiry::show(expiry))?;
    }
    out.write_all(b"}\n")
}

/// `None` if they must go in hex.
fn as_text(bytes: &[u8], notation: Notation) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|_| notation != Notation::Hex)
}

/// Adds a field to an object, in the way that a pair has its key.
pub(crate) fn insert_bytes(object: &mut Value, name: &str, bytes: &[u8], notation: Notation) {
    match as_text(bytes, notation) {
        Some(text) => object[name] = text.into(),
        None => object[format!("{name}{HEX_SUFFIX}")] = Notation::Hex.show(bytes).into(),
    }
}

fn write_field(
    out: &mut impl Write,
    name: &str,
    bytes: &[u8],
    notation: Notation,
) -> io::Result<()> {
    match as_text(bytes, notation) {
        Some(text) => {
            write!(out, "\"{name}\":")?;
            write_string(out, text)
        }
        None => {
            write!(out, "\"{name}{HEX_SUFFIX}\":\"")?;
            Notation::Hex.write(out, bytes)?;
            out.write_all(b"\"")
        }
    }
}

pub(in crate::format) fn write_string(out: &mut impl Write, text: &str) -> io::Result<()> {
    write_without_controls(out, &serde_json::to_string(text)?)
}

pub(crate) fn write_line(out: &mut impl Write, value: &Value) -> io::Result<()> {
    write_without_controls(out, &value.to_string())?;
    out.write_all(b"\n")
}

/// JSON need not escape DEL or the C1 controls, but a terminal acts on them.
fn write_without_controls(out: &mut impl Write, json: &str) -> io::Result<()> {
    let mut written = 0;
    for (at, control) in json.char_indices().filter(|(_, character)| character.is_control()) {
        write!(out, "{}\\u{:04x}", &json[written..at], u32::from(control))?;
        written = at + control.len_utf8();
    }
    out.write_all(&json.as_bytes()[written..])
}
