//! The lines that `remixdb load` reads. The pairs in them, and any others, must be written as
//! `remixdb scan` writes them and read back the same.
//!
//! An input is a byte of options, the size of the reader's buffer, and then the file.

#[path = "../../remix-cli/src/tsv/mod.rs"]
mod command;

use std::io::BufReader;

use self::command::{Dialect, Reader, unescape, write_field, write_pair};
use crate::input::Fields;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

pub fn run(input: &[u8]) -> Option<()> {
    let mut fields = Fields(input);
    let (options, buffer_bytes, text) = (fields.byte(), usize::from(fields.byte()) + 1, fields.0);
    let [header, tabs_in_values, no_escapes] = [1, 2, 4].map(|bit| options & bit != 0);
    let dialect = Dialect { header, tabs_in_values, no_escapes };
    let (pairs, failure) = read(text, dialect, buffer_bytes);
    assert_eq!(read(text, dialect, text.len() + 1), (pairs.clone(), failure.clone()));
    assert_round_trip(pairs);

    let (key, value) = text.split_at(text.len().min(buffer_bytes - 1));
    assert_round_trip(vec![(key.into(), value.into())]);
    let mut field = Vec::new();
    write_field(&mut field, text).unwrap();
    assert_eq!(unescape(&field), text);
    failure.is_none().then_some(())
}

/// The pairs before the first bad line, and that line's number and fault.
fn read(text: &[u8], dialect: Dialect, buffer_bytes: usize) -> (Pairs, Option<(u64, String)>) {
    let mut reader = Reader::new(BufReader::with_capacity(buffer_bytes, text), dialect).unwrap();
    let mut pairs = Vec::new();
    loop {
        match reader.next_pair() {
            Ok(Some((key, value))) => pairs.push((key.into(), value.into())),
            Ok(None) => return (pairs, None),
            Err(error) => return (pairs, Some((reader.line_number(), error.to_string()))),
        }
    }
}

fn write(pairs: &Pairs) -> String {
    let mut text = Vec::new();
    pairs.iter().for_each(|(key, value)| write_pair(&mut text, key, value).unwrap());
    String::from_utf8(text).expect("the output is not UTF-8")
}

fn assert_round_trip(pairs: Pairs) {
    let text = write(&pairs);
    assert_eq!(text.matches(char::is_control).collect::<String>(), "\t\n".repeat(pairs.len()));
    assert_eq!(read(text.as_bytes(), Dialect::default(), 1 << 10), (pairs, None));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let pairs: [(&[u8], &[u8]); 5] = [
        (b"pear", b"ripe"),
        (b"", b""),
        (b"\\x", b""),
        (b"\t\n\r\0\xFF", br"C:\temp\x64 \x00"),
        ("\u{FEFF}é".as_bytes(), "😀\u{9B}".as_bytes()),
    ];
    let text = write(&pairs.map(|(key, value)| (key.into(), value.into())).into());
    let saved = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(unit).collect();
    let files: [Vec<u8>; 4] =
        [text.into(), saved.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
    files
        .iter()
        .zip([0, 7, 1, 2])
        .map(|(file, options)| [&[options, 4], &file[..]].concat())
        .collect()
}
