//! JSON: pairs as lines of it, and output that is safe for a terminal.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;
use serde_json::error::Category;
use serde_json::value::RawValue;

use super::lines::Lines;
use super::notation::{Notation, excerpt, excerpts};
use super::oddities::Oddities;
use super::options::ReadOptions;
use super::record::{Item, Parser, Record};

/// A JSON string cannot hold any bytes, so a field with this after its name has them in hex.
const HEX_SUFFIX: &str = "_hex";

/// Each field is kept as it was written, so that no number is rounded or respelt.
type Object<'a> = BTreeMap<String, &'a RawValue>;

pub(super) fn is_object(line: &[u8]) -> bool {
    serde_json::from_slice::<Object<'_>>(line).is_ok()
}

/// Whether a first line looks like JSON, if only like JSON that is not one object to a line.
pub(super) fn starts_file(line: &[u8]) -> bool {
    let start = Vec::from_iter(line.iter().copied().filter(|&byte| byte != b' ').take(3));
    matches!(start[..], [b'{' | b'['] | [b'{', b'"', ..] | [b'[', b'{'] | [b'[', b'{', b'"'])
}

/// The names that a field may have.
struct Field {
    name: String,
    hex_name: String,
}

impl Field {
    fn new(given: Option<&str>, usual: &str) -> Self {
        let name = given.unwrap_or(usual);
        Self { name: name.into(), hex_name: format!("{name}{HEX_SUFFIX}") }
    }

    /// A string gives its text, and anything else its JSON. Returns that JSON.
    fn read<'a>(
        &self,
        object: &Object<'a>,
        notation: Notation,
        bytes: &mut Vec<u8>,
    ) -> Result<&'a str> {
        let Self { name, hex_name } = self;
        let (json, notation) = match (object.get(name), object.get(hex_name)) {
            (Some(json), _) => (json.get(), notation),
            (None, Some(json)) => (json.get(), Notation::Hex),
            (None, None) => {
                bail!(
                    "there is no field {name:?} among [{}]; choose with --key and --value, or \
                     --key and --whole-row",
                    excerpts(object.keys().map(String::as_bytes))
                )
            }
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
}

pub(super) struct JsonParser<'a> {
    lines: Lines<'a>,
    key: Field,
    /// `None` stands for the whole line.
    value: Option<Field>,
    notation: Notation,
}

impl<'a> JsonParser<'a> {
    pub(super) fn new(mut lines: Lines<'a>, options: &ReadOptions) -> Self {
        lines.may_be_hex = true;
        Self {
            lines,
            key: Field::new(options.key.as_deref(), "key"),
            value: (!options.whole_row).then(|| Field::new(options.value.as_deref(), "value")),
            notation: if options.hex { Notation::Hex } else { Notation::Plain },
        }
    }
}

impl Parser for JsonParser<'_> {
    fn next(&mut self, record: &mut Record, _: &mut Oddities) -> Result<Item> {
        if !self.lines.advance_past_blanks()? {
            return Ok(Item::End);
        }
        let line = self.lines.line();
        let object = serde_json::from_slice(line).map_err(|error| explain(line, &error))?;
        let key = self.key.read(&object, self.notation, &mut record.key)?;
        ensure!(key != "null", "the key, {:?}, is null", self.key.name);
        match &self.value {
            Some(value) => drop(value.read(&object, self.notation, &mut record.value)?),
            None => line.trim_ascii().clone_into(&mut record.value),
        }
        record.last_line = self.lines.number();
        Ok(Item::Pair)
    }

    fn line(&self) -> u64 {
        self.lines.number()
    }
}

fn explain(line: &[u8], error: &serde_json::Error) -> anyhow::Error {
    let start = excerpt(line);
    match (line.trim_ascii().first(), error.classify()) {
        (Some(b'['), _) => {
            anyhow!("it starts an array; `jq -c '.[]'` puts each of its objects on a line")
        }
        (Some(b'{'), Category::Eof) => {
            anyhow!("its object does not end on it; `jq -c .` puts each object on one line")
        }
        (Some(b'{'), _) => {
            let message = error.to_string();
            let fault = message.split(" at line ").next().unwrap_or_default();
            anyhow!("it is not valid JSON at byte {}: {fault}", error.column())
        }
        _ => anyhow!("{start} is not a JSON object; --skip-lines passes over a title"),
    }
}

/// One line, with the value or without.
pub(crate) fn write_pair(
    out: &mut impl Write,
    key: &[u8],
    value: Option<&[u8]>,
    notation: Notation,
) -> io::Result<()> {
    out.write_all(b"{")?;
    write_field(out, "key", key, notation)?;
    if let Some(value) = value {
        out.write_all(b",")?;
        write_field(out, "value", value, notation)?;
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
