//! The files that `remixdb load` reads, in all five formats. The pairs in them, and any others, must
//! be written as `remixdb dump` writes them and read back the same.
//!
//! An input is a byte that chooses the format, two of options, the size of the reader's buffer, and
//! then the file.

use std::io::BufReader;
use std::path::Path;

use crate::format::{Format, Item, MapSize, ReadOptions, Reader, Record, WriteOptions, Writer};
use crate::input::Fields;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// `None` leaves the reader to tell.
const FORMATS: [Option<Format>; 6] = [
    Some(Format::Tsv),
    Some(Format::Csv),
    Some(Format::Jsonl),
    Some(Format::Mdb),
    Some(Format::Ldb),
    None,
];

pub fn run(input: &[u8]) -> Option<()> {
    let mut fields = Fields(input);
    let (format, flags) = (fields.choice(&FORMATS), fields.number(2));
    let (buffer_bytes, text) = (usize::from(fields.byte()) + 1, fields.0);
    let has = |bit: u32| flags >> bit & 1 != 0;
    let options = ReadOptions {
        format,
        header: has(0),
        key: has(1).then(|| "2".into()),
        value: has(2).then(|| "value".into()),
        whole_row: has(3),
        skip_lines: has(4).into(),
        delimiter: has(5).then_some(b';'),
        ragged: has(6),
        tabs_in_values: has(7),
        hex: has(8),
        no_escapes: has(9),
        formulas_as_text: has(10),
    };
    let (mut pairs, failure) = read(text, &options, buffer_bytes);
    assert_eq!(read(text, &options, text.len() + 1), (pairs.clone(), failure.clone()));

    let (key, value) = text.split_at(text.len().min(buffer_bytes - 1));
    pairs.insert(0, (key.into(), value.into()));
    assert_round_trip(pairs, format.unwrap_or(Format::Csv), has(11));
    failure.is_none().then_some(())
}

/// The pairs before the first fault, and that fault.
fn read(text: &[u8], options: &ReadOptions, buffer_bytes: usize) -> (Pairs, Option<String>) {
    let (mut record, mut pairs) = (Record::default(), Vec::new());
    let input = BufReader::with_capacity(buffer_bytes, text);
    let outcome = Reader::new(input, Path::new("-"), options).and_then(|mut reader| {
        loop {
            match reader.next(&mut record)? {
                Item::Pair => pairs.push((record.key.clone(), record.value.clone())),
                Item::Database(_) => {}
                Item::End => return Ok(reader.notes()),
            }
        }
    });
    (pairs, outcome.err().map(|error| format!("{error:#}")))
}

fn write(pairs: &Pairs, format: Format, options: &WriteOptions) -> String {
    let mut text = Vec::new();
    let mut writer = Writer::begin(&mut text, format, options, None, MapSize::default()).unwrap();
    pairs.iter().for_each(|(key, value)| writer.pair(key, value).unwrap());
    writer.end().unwrap();
    String::from_utf8(text).expect("the output is not UTF-8")
}

/// Each format has a second form.
fn forms(format: Format, is_second: bool) -> (WriteOptions, ReadOptions) {
    let hex = is_second && matches!(format, Format::Tsv | Format::Jsonl);
    let formulas_as_text = is_second && format == Format::Csv;
    let printable = is_second && format == Format::Mdb;
    (
        WriteOptions { hex, formulas_as_text, printable, ..WriteOptions::default() },
        ReadOptions { format: Some(format), hex, formulas_as_text, ..ReadOptions::default() },
    )
}

fn assert_round_trip(pairs: Pairs, format: Format, is_second_form: bool) {
    let (writing, reading) = forms(format, is_second_form);
    let text = write(&pairs, format, &writing);
    assert!(!text.replace("\r\n", "").replace(['\t', '\n'], "").contains(char::is_control));
    assert_eq!(read(text.as_bytes(), &reading, 1 << 10), (pairs, None));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let pairs: [(&[u8], &[u8]); 6] = [
        (b"key", b"value"),
        (b"", b""),
        (b"\\x", b""),
        (b"\t\n\r\0\xFF", br"C:\temp\x64 \x00"),
        (b"=\"a\",b;c", b"-1.5"),
        ("\u{FEFF}é".as_bytes(), "😀\u{9B}".as_bytes()),
    ];
    let pairs = pairs.map(|(key, value)| (key.into(), value.into())).into();
    let (mut seeds, told) = (Vec::new(), FORMATS.len() as u8 - 1);
    for (number, format) in (0..).zip(FORMATS.into_iter().flatten()) {
        let [text, second] =
            [false, true].map(|form| write(&pairs, format, &forms(format, form).0));
        let saved = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        seeds.extend([
            [&[number, 0, 0, 4], text.as_bytes()].concat(),
            [&[number, 0, 1 << 3, 4], second.as_bytes()].concat(),
            [&[told, 0, 0, 4], saved.as_bytes()].concat(),
            [&[told, 0, 0, 4], &utf16[..]].concat(),
        ]);
    }
    seeds.push([&[told, 0b1_1011, 0, 4], &b"A title\nsep=;\na;b;c\n1;\"2\";3\n"[..]].concat());
    seeds
}
