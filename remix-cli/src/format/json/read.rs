//! Reading pairs from lines of JSON, or from an array.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use crate::format::expiry;
use crate::format::item::{Item, Pair};
use crate::format::lines::Lines;
use crate::format::notation::{Notation, excerpt, excerpts};
use crate::format::options::ReadOptions;

use super::{EXPIRY_FIELD, HEX_SUFFIX};

/// Each field is kept as it was written, so that no number is rounded or respelt.
type Object<'a> = BTreeMap<String, &'a RawValue>;

pub(in crate::format) fn is_whole(line: &[u8]) -> bool {
    serde_json::from_slice::<&RawValue>(line).is_ok()
}

/// Whether a first line starts as an object does, or as an array of them.
pub(in crate::format) fn starts_file(line: &[u8]) -> bool {
    let start = Vec::from_iter(line.iter().copied().filter(|&byte| byte != b' ').take(3));
    matches!(&start[..], b"{" | b"[" | b"[]" | b"[{" | b"[{\"" | [b'{', b'"', ..])
}

pub(in crate::format) fn read(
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
