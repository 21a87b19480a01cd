//! JSON: pairs as lines of it or as an array, and output that is safe for a terminal.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};

use super::expiry;
use super::lines::Lines;
use super::notation::{Notation, excerpt, excerpts};
use super::options::ReadOptions;
use super::reader::{Item, Pair};

/// A JSON string cannot hold any bytes, so a field with this after its name has them in hex.
const HEX_SUFFIX: &str = "_hex";

/// When the field `key` expires. Files have fields such as `expires` for their own ends, and a load
/// must not lose their pairs for that.
const EXPIRY_FIELD: &str = "key_expiry";

/// Each field is kept as it was written, so that no number is rounded or respelt.
type Object<'a> = BTreeMap<String, &'a RawValue>;

pub(super) fn is_whole(line: &[u8]) -> bool {
    serde_json::from_slice::<&RawValue>(line).is_ok()
}

/// Whether a first line starts as an object does, or as an array of them.
pub(super) fn starts_file(line: &[u8]) -> bool {
    let start = Vec::from_iter(line.iter().copied().filter(|&byte| byte != b' ').take(3));
    matches!(&start[..], b"{" | b"[" | b"[]" | b"[{" | b"[{\"" | [b'{', b'"', ..])
}

pub(super) fn read(
    lines: &mut Lines<'_>,
    options: &ReadOptions,
    mut take: impl FnMut(Item<'_>) -> Result<()>,
) -> Result<()> {
    lines.may_be_hex = true;
    let (mut key, mut value) = (Vec::new(), Vec::new());
    let key_name = options.key.as_deref().unwrap_or("key");
    let mut take_object = |text: &[u8], line| {
        let object = serde_json::from_slice(text).map_err(|error| explain(text, &error))?;
        let json = read_field(&object, key_name, options, &mut key)?;
        ensure!(json != "null", "the key, {key_name:?}, is null");
        let expiry = if key_name == "key" { read_expiry(&object)? } else { None };
        if options.whole_row {
            return take(Item::Pair(Pair { key: &key, value: text.trim_ascii(), expiry, line }));
        }
        read_field(&object, options.value.as_deref().unwrap_or("value"), options, &mut value)?;
        take(Item::Pair(Pair { key: &key, value: &value, expiry, line }))
    };
    // One array can be larger than memory, so its objects are parsed one at a time.
    while skip(lines, b'[')? {
        let mut has_ended = skip(lines, b']')?;
        while !has_ended {
            let parsed = Deserializer::from_reader(&mut *lines).into_iter::<Box<RawValue>>().next();
            let parsed = match parsed {
                Some(Err(error)) if error.is_io() => bail!(io::Error::from(error)),
                parsed => lines.check_encoding(0).map(|()| parsed)?,
            };
            match parsed {
                Some(Err(error)) if error.is_syntax() => bail!(explain(&lines.text, &error)),
                Some(Ok(_)) => take_object(&lines.text, lines.number + 1)?,
                _ => bail!("the file ends inside its array, so it is cut short"),
            }
            has_ended = skip(lines, b']')?;
            ensure!(has_ended || skip(lines, b',')?, "a comma or the array's end is missing");
            skip_spaces(lines)?;
        }
    }
    while lines.advance_past_blanks()? {
        take_object(lines.line(), lines.number)?;
    }
    Ok(())
}

/// Returns the byte after the spaces, which is left unread.
fn skip_spaces(lines: &mut Lines<'_>) -> Result<Option<u8>> {
    loop {
        lines.forget(lines.number + 1);
        match lines.input.fill_buf()?.first().copied() {
            Some(byte) if byte.is_ascii_whitespace() => lines.read_exact(&mut [0])?,
            next => return Ok(next),
        }
    }
}

/// Passes over `mark` if it comes next, and returns whether it did.
fn skip(lines: &mut Lines<'_>, mark: u8) -> Result<bool> {
    let is_next = skip_spaces(lines)? == Some(mark);
    lines.input.consume(is_next.into());
    Ok(is_next)
}

/// A string gives its text, and anything else its JSON. Returns that JSON.
fn read_field<'a>(
    object: &Object<'a>,
    name: &str,
    options: &ReadOptions,
    bytes: &mut Vec<u8>,
) -> Result<&'a str> {
    // Only the names that `dump` writes have a twin in hex: anyone's `color_hex` is just a field.
    let twin = || object.get(&format!("{name}{HEX_SUFFIX}"));
    let (json, notation) = match object.get(name) {
        Some(json) => (json.get(), if options.hex { Notation::Hex } else { Notation::Plain }),
        None if let ("key" | "value", Some(json)) = (name, twin()) => (json.get(), Notation::Hex),
        None => bail!(
            "there is no field {name:?} among [{}]; choose with --key and --value, or --key and \
             --whole-row",
            excerpts(object.keys().map(String::as_bytes))
        ),
    };
    match json.as_bytes() {
        [b'"', text @ .., b'"'] if !text.contains(&b'\\') => notation.read(text, bytes)?,
        [b'"', ..] => {
            let text = serde_json::from_str::<String>(json).ok();
            let text = text.with_context(|| format!("{name:?} holds half a surrogate pair"))?;
            notation.read(text.as_bytes(), bytes)?;
        }
        other => notation.read(other, bytes)?,
    }
    Ok(json)
}

fn read_expiry(object: &Object<'_>) -> Result<Option<SystemTime>> {
    let Some(json) = object.get(EXPIRY_FIELD).map(|json| json.get()) else { return Ok(None) };
    let text = serde_json::from_str(json).unwrap_or_else(|_| Some(String::from(json)));
    let expiry = text.filter(|text| !text.trim().is_empty()).map(|text| expiry::parse(&text));
    expiry.transpose().with_context(|| format!("in {EXPIRY_FIELD:?}"))
}

fn explain(text: &[u8], error: &serde_json::Error) -> anyhow::Error {
    if !text.trim_ascii().starts_with(b"{") {
        anyhow!("{} is not a JSON object; --skip-lines passes over a title", excerpt(text))
    } else if error.is_eof() {
        anyhow!("its object does not end on it; `jq -c .` puts each object on one line")
    } else {
        anyhow!("its object is not valid JSON: {error} of the object")
    }
}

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

pub(super) fn write_string(out: &mut impl Write, text: &str) -> io::Result<()> {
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
