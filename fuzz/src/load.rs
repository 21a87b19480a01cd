//! The files that `remixdb load` reads, in all five formats. The pairs in them, and any others, must
//! be written as `remixdb dump` writes them and read back the same.
//!
//! An input is a byte that chooses the format, two of options, the most that one read gives, and
//! then the file.

use std::io::{self, Read};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::ValueEnum;

use crate::format::{self, Format, Item, MapSize, Pair, ReadOptions, WriteOptions, Writer};
use crate::input::Fields;

type Pairs = Vec<(Vec<u8>, Vec<u8>, Option<SystemTime>)>;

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
    let (piece_bytes, text) = (usize::from(fields.byte()) + 1, fields.0);
    let has = |bit: u32| flags >> bit & 1 != 0;
    let clutter: &[_] = ValueEnum::value_variants();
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
        escapes: has(10),
        no_header: has(12),
        verbatim: has(13),
        drop: if has(14) { clutter.to_vec() } else { Vec::new() },
        keep: if has(15) { clutter.to_vec() } else { Vec::new() },
        // A byte-order mark reaches the decoder.
        encoding: None,
    };
    let (mut pairs, failure) = read(text, &options, piece_bytes);
    assert_eq!(read(text, &options, text.len() + 1), (pairs.clone(), failure.clone()));

    let (key, value) = text.split_at(text.len().min(piece_bytes - 1));
    // Any expiry that a store could give a dump.
    let nanoseconds = text.last_chunk().map(|&bytes| u64::from_le_bytes(bytes));
    let expiry = nanoseconds.map(|it| Duration::from_nanos(it.clamp(1 << 30, u64::MAX - 2)));
    pairs.insert(0, (key.into(), value.into(), expiry.map(|it| UNIX_EPOCH + it)));
    assert_round_trip(pairs, format.unwrap_or(Format::Csv), has(11));
    failure.is_none().then_some(())
}

/// Gives a text in pieces of a size, as a pipe may.
struct Pieces<'a>(&'a [u8], usize);

impl Read for Pieces<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1 as u64).read(out)
    }
}

/// The pairs before the first fault, and that fault.
fn read(text: &[u8], options: &ReadOptions, piece_bytes: usize) -> (Pairs, Option<String>) {
    let mut pairs = Vec::new();
    let outcome = format::read(Pieces(text, piece_bytes), Path::new("-"), options, |item| {
        if let Item::Pair(Pair { key, value, expiry, .. }) = item {
            pairs.push((key.into(), value.into(), expiry));
        }
        Ok(())
    });
    (pairs, outcome.err().map(|error| format!("{error:#}")))
}

/// The text, and whether `dump` would say that it needs `--escapes`.
fn write(pairs: &Pairs, format: Format, options: &WriteOptions) -> (String, bool) {
    let mut text = Vec::new();
    let mut writer = Writer::begin(&mut text, format, options, None, MapSize::default()).unwrap();
    pairs.iter().for_each(|(key, value, expiry)| writer.pair(key, value, *expiry).unwrap());
    let has_escapes = writer.has_escapes();
    writer.end().unwrap();
    (String::from_utf8(text).expect("the output is not UTF-8"), has_escapes)
}

/// Each format has a second form.
fn form(format: Format, is_second: bool) -> WriteOptions {
    WriteOptions {
        hex: is_second && matches!(format, Format::Tsv | Format::Jsonl),
        live_formulas: is_second && format == Format::Csv,
        printable: is_second && format == Format::Mdb,
        ..WriteOptions::default()
    }
}

fn assert_round_trip(mut pairs: Pairs, format: Format, is_second_form: bool) {
    let writing = form(format, is_second_form);
    let (text, has_escapes) = write(&pairs, format, &writing);
    assert!(!text.replace("\r\n", "").replace(['\t', '\n'], "").contains(char::is_control));
    if !format.holds_expiry() {
        pairs.iter_mut().for_each(|(_, _, expiry)| *expiry = None);
    }

    // Without the options for a dump, the reader may stop and ask, but must not give other pairs.
    let bare = ReadOptions { format: Some(format), hex: writing.hex, ..ReadOptions::default() };
    let (found, failure) = read(text.as_bytes(), &bare, 1 << 10);
    assert!(if failure.is_some() { pairs.starts_with(&found) } else { pairs == found });

    let told = ReadOptions { escapes: has_escapes || writing.printable, verbatim: true, ..bare };
    assert_eq!(read(text.as_bytes(), &told, 1 << 10), (pairs, None));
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
    let expiry = UNIX_EPOCH + Duration::new(1 << 31, 1);
    let pairs = pairs
        .map(|(key, value)| (key.into(), value.into(), value.is_empty().then_some(expiry)))
        .into();
    let (mut seeds, told) = (Vec::new(), FORMATS.len() as u8 - 1);
    // The high byte of the options: `--escapes` and `--verbatim`, and the second form.
    let (dump, second_form) = (0b10_0100, 0b1000);
    for (number, format) in (0..).zip(FORMATS.into_iter().flatten()) {
        let [text, second] = [false, true].map(|it| write(&pairs, format, &form(format, it)).0);
        let saved = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        seeds.extend([
            [&[number, 0, dump, 4], text.as_bytes()].concat(),
            [&[number, 0, dump | second_form, 4], second.as_bytes()].concat(),
            [&[told, 0, dump, 4], saved.as_bytes()].concat(),
            [&[told, 0, dump, 4], &utf16[..]].concat(),
        ]);
    }
    seeds.push([&[told, 0b1_1011, 0, 4], &b"A title\nsep=;\na;b;c\n1;\"2\";3\n"[..]].concat());
    seeds.push(
        [&[told, 0, 1 << 6, 4], &b"#\nkey,value\na, 1\nkey,value\n,2\nTotal,1\n"[..]].concat(),
    );
    for text in [
        "[{\"key\": 1, \"value\": [2]},\n{\"key_hex\": \"00\", \"value\": \"\\n\"}]",
        r#"{"key": 1, "value": 2, "key_expiry": "2030-01-31 07:00:00.5-05:00"}"#,
        "# This is a RocksDB option file\n[Version]\n merge_operator=nullptr\n0x61 : 0x62\nEND\n",
        "Status of Main DB\n  Entries: 1\nVERSION=3\nHEADER=END\n 61\n 62\nDATA=END\n",
    ] {
        seeds.push([&[told, 0, 0, 4], text.as_bytes()].concat());
    }
    seeds
}
