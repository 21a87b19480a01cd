//! The stored bytes are those of `docs/format.md`, and later formats are told from damage.

use remix_index::{
    Bytewise, Compression, Damage, Error, FileError, Remix, RemixBuilder, Run, SegmentSize, Table,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::agree::assert_agrees;
use crate::support::case::Options;
use crate::support::frame::{Frame, Section, seal};
use crate::support::host_run::HostRun;
use crate::support::keys::paper_keys;
use crate::support::model::{Model, RunData};
use crate::support::order::HostOrder;
use crate::support::probe::{Faults, Probe, tables};

const REQUIRED: u16 = 1;

/// The runs of the document's example.
fn example() -> [RunData; 2] {
    let mut new = RunData::of(2, ["fig", "pear"], Some(b"ripe")).deleting(b"x", None);
    new.writes[0].value = None;
    [RunData::of(1, ["fig", "peach"], Some(b"raw")), new]
}

fn frame(file_id: u64, magic: &[u8; 8], header: &[&[u8]]) -> Frame {
    let (body, sections) = Default::default();
    Frame { body, header: header.concat(), sections, file_id, version: 1, magic: *magic }
}

const EXAMPLE_BLOCK: &[u8] = b"\x0A\0\x10\0\x19\0\xF1\x03\0fig\x04pearripe";

fn table_header(compression: Compression) -> Vec<u8> {
    let counts = [&2_u64.to_le_bytes()[..], &1_u32.to_le_bytes(), &7_u32.to_le_bytes()].concat();
    [&counts[..], &[compression.code()]].concat()
}

#[test]
fn a_table_is_laid_out_as_documented() {
    let mut expected = frame(2, b"REMIXTBL", &[&table_header(Compression::None)]);
    expected.push_page(1, REQUIRED, 4, EXAMPLE_BLOCK);
    expected.push_page(2, REQUIRED, 4, &[2]);
    expected.push_page(4, REQUIRED, 4, b"\x01\0\0\0\x01\0\0\0\xFF\xFF\xFF\xFFx");
    assert!(example()[1].table_file(Bytewise, Compression::None) == expected.to_file());
}

#[test]
fn an_index_is_laid_out_as_documented() {
    let runs = tables(&example(), &Bytewise, Compression::None);
    let index = RemixBuilder::new(3).segment_size(SegmentSize::D16).build(&runs).unwrap();

    let counts = [1_u32, 1, 0].map(u32::to_le_bytes);
    let identities = [1_u64, 2, 2, 2].map(u64::to_le_bytes);
    let header =
        [&2_u64.to_le_bytes(), counts.as_flattened(), &[16, 2, 7], identities.as_flattened()];
    let mut expected = frame(3, b"REMIXIDX", &[&header.concat(), b"bytewise"]);

    let tag = |key: &[u8]| xxh3_64(key) as u8;
    let mut record = [0; 60];
    record[..16].fill(0x3F);
    record[..4].copy_from_slice(&[0x41, 0x80, 0x00, 0x01]);
    record[16..20].copy_from_slice(&[tag(b"fig"), 0, tag(b"peach"), tag(b"pear")]);
    record[32..36].copy_from_slice(&[0, 0, 0, 27]);
    record[48] = 4;
    expected.push_page(1, REQUIRED, 4096 - 68 * 60, &record);
    expected.push_page(2, REQUIRED, 8, &0_u64.to_le_bytes());
    let mut node = [0; 576];
    node[0] = 3;
    node[16..20].copy_from_slice(b"\x01fig");
    node[72..].fill(0xFF);
    expected.push_page(3, REQUIRED, 64, &node);
    assert!(index == expected.to_file());
}

#[test]
fn jumps_are_laid_out_as_documented() {
    let keys = paper_keys(5 * 256);
    let (live, dead) = (&keys[256..512], keys[..256].iter().chain(&keys[512..]));
    let data = [RunData::of(1, live, Some(b"")), RunData::of(2, dead, None)];
    let runs = tables(&data, &Bytewise, Compression::None);
    let index = Frame::parse(&Options::DEFAULT.builder(Bytewise).build(&runs).unwrap());
    let section = index.sections.iter().find(|section| section.kind == 5).unwrap();
    let expected = [1_u32, 0, 1, 2, 5, 2, 5, 2, 5, 2].map(u32::to_le_bytes);
    assert_eq!(&index.body[section.offset as usize + 8..][..40], expected.as_flattened());
}

/// A table that names `codec`, and whose one block is `payload` under `block_codec`.
fn compressed_table(codec: Compression, block_codec: u8, payload: &[u8]) -> Vec<u8> {
    let mut table = frame(2, b"REMIXTBL", &[&table_header(codec)]);
    let body_bytes = (EXAMPLE_BLOCK.len() as u32).to_le_bytes();
    table.body = [&[0, 0, 0, 0, block_codec][..], &body_bytes, payload].concat();
    seal(2, 0, &mut table.body);
    let bytes = table.body.len() as u64;
    table.sections.push(Section { kind: 1, flags: REQUIRED, offset: 0, bytes });
    table.body.resize(4096, 0);
    table.push_page(2, REQUIRED, 4, &[2]);
    table.push_page(3, REQUIRED, 8, [0, bytes].map(u64::to_le_bytes).as_flattened());
    table.to_file()
}

#[test]
fn a_compressed_block_is_read_as_documented_or_its_codec_is_named() {
    // Each codec's way to hold 21 bytes as they are.
    let lz4 = [&[0xF0, 21 - 15], EXAMPLE_BLOCK].concat();
    let zstd = [&[0x28, 0xB5, 0x2F, 0xFD, 0x20, 21, 21 << 3 | 1, 0, 0], EXAMPLE_BLOCK].concat();
    let data = example();
    let read = |code, payload: &[u8]| {
        let table = Probe::new(compressed_table(Compression::Lz4, code, payload)).open_table()?;
        let position = table.advance(table.first(), 1, &mut <_>::default())?;
        Ok(table.entry(position, &mut <_>::default())? == data[1].writes[1].entry())
    };
    for (code, payload) in [(0, EXAMPLE_BLOCK), (1, &lz4), (2, &zstd)] {
        let codec = Compression::from_code(code).unwrap();
        let expected =
            if codec.is_available() { Ok(true) } else { Err(FileError::MissingCodec(codec)) };
        assert_eq!(read(code, payload), expected);
    }
    assert_eq!(read(3, EXAMPLE_BLOCK), Err(FileError::NewerFormat));
}

/// Their files have jumbo blocks, tails, and wide and overflowed splits.
fn varied_runs() -> [RunData; 2] {
    let mut keys = paper_keys(3000);
    keys.extend((0..200).map(|n| vec![b'a'; n * 3 + 1]));
    keys.extend([vec![b'b'; 8000], vec![b'b'; 8001]]);
    let newer = RunData::of(2, keys.iter().step_by(7), None).deleting(&keys[5], Some(&keys[99]));
    [RunData::of(1, &keys, Some(b"value")), newer]
}

/// 0.1.0 made every record as wide as the widest. Never write this file again.
#[test]
fn an_index_of_the_first_release_opens_and_rebuilds() {
    let (index, data) = (include_bytes!("release-0.1.0.remix"), varied_runs());
    assert_eq!(xxh3_64(index) as u32, 0x9B9D_A5A3);
    let (runs, model) =
        (tables(&data, &Bytewise, Compression::None), Model::merge(&data, Bytewise));
    let old = Probe::new(index.into()).open_view(&runs, Bytewise).unwrap();
    let rebuilt = RemixBuilder::new(7).split_bits(false).rebuild(&old, &runs).unwrap();
    assert_agrees(old, &model, 1, 5);
    assert_agrees(Probe::new(rebuilt).open_view(&runs, Bytewise).unwrap(), &model, 1, 5);
}

#[test]
fn records_widen_where_they_first_need_to() {
    let data = varied_runs();
    let runs = tables(&data, &Bytewise, Compression::None);
    let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
    let mut frame = Frame::parse(&index);
    let splits_from = u32::from_le_bytes(frame.header[23..27].try_into().unwrap());
    assert_eq!((frame.header[22], splits_from, &frame.header[27..31]), (32 | 15, 107, &[0; 4][..]));
    // Narrow records of 108 bytes, and then wide ones.
    assert_eq!(frame.sections[0].bytes, (107_u64.div_ceil(4092 / 108) + 1) * 4096);
    let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
    assert_agrees(view, &Model::merge(&data, Bytewise), 1, 5);
    for splits_from in [1, 1 << 20, u32::MAX] {
        frame.header[23..27].copy_from_slice(&splits_from.to_le_bytes());
        let opened = Probe::new(frame.to_file()).open_view(&runs, Bytewise);
        assert!(matches!(opened, Err(Error::Index(FileError::Corrupt(_)))), "{splits_from}");
    }
}

#[test]
fn hiders_are_as_documented() {
    let data = [RunData::of(1, ["a", "b", "c", "d"], Some(b"")), RunData::of(2, ["d"], None)];
    let newer = data[1].clone().deleting_at(b"b", Some(b"d"), 9).deleting_at(b"c", None, 5);
    let runs = HostRun::dense(&[data[0].clone(), newer]);
    let frame = Frame::parse(&RemixBuilder::new(3).build(&runs).unwrap());
    let section = frame.sections.last().unwrap();
    assert_eq!((section.kind, section.bytes), (6, 4096));
    let items = frame.body[section.offset as usize + 16..].as_chunks().0;
    let words: Vec<u64> = items.iter().map(|&word| u64::from_le_bytes(word)).collect();
    assert_eq!(words[..6], [1, 9, 2, 5, 1 << 56 | 3, 5]);
    assert_eq!(words[6..], [u64::MAX; 504]);
}

/// If a hash changes then so has the format, and files already stored may no longer open.
#[test]
fn the_formats_are_frozen() {
    let data = varied_runs();
    let runs = tables(&data, &Bytewise, Compression::None);
    let sparse = data.each_ref().map(|run| HostRun::new(run, true, &Faults::default()));
    let plain = Options { split_bits: false, tags: false, ..Options::DEFAULT };
    let files = [
        data[0].table_file(Bytewise, Compression::None),
        data[1].table_file(Bytewise, Compression::None),
        Options::DEFAULT.builder(Bytewise).build(&runs).unwrap(),
        plain.builder(Bytewise).build(&sparse).unwrap(),
        plain.builder(HostOrder::FoldCase).build(&sparse).unwrap(),
    ];
    assert_eq!(
        files.map(|file| xxh3_64(&file) as u32),
        [0xE65F_D64C, 0x1B08_FFD4, 0x7BB8_63DE, 0x2A7E_44E7, 0xDDE9_05AD]
    );
}

/// Makes one change to the example's second table, and then to its index, and opens each.
fn open_changed(change: impl Fn(&mut Frame)) -> [Result<(), FileError>; 2] {
    let changed = |file: Vec<u8>| {
        let mut frame = Frame::parse(&file);
        change(&mut frame);
        frame.to_file()
    };
    let table = changed(example()[1].table_file(Bytewise, Compression::None));
    let runs = HostRun::dense(&example());
    let index = changed(RemixBuilder::new(3).build(&runs).unwrap());
    let index_error = |error| match error {
        Error::Index(error) => error,
        other => panic!("{other:?}"),
    };
    [
        Table::open(&table[..], table.len() as u64).map(drop),
        Remix::open(&index[..], index.len() as u64, &runs[..]).map(drop).map_err(index_error),
    ]
}

const NEWER: Result<(), FileError> = Err(FileError::NewerFormat);

#[test]
fn a_later_version_is_a_newer_format() {
    assert_eq!(open_changed(|_| {}), [Ok(()); 2]);
    let later = |frame: &Frame| if &frame.magic == b"REMIXTBL" { 3 } else { 2 };
    assert_eq!(open_changed(|frame| frame.version = later(frame)), [NEWER; 2]);
    let unreadable = |frame: &mut Frame| (frame.version, frame.header) = (later(frame), vec![]);
    assert_eq!(open_changed(unreadable), [NEWER; 2]);
}

fn first_unknown_section(frame: &Frame) -> u16 {
    if frame.magic == *b"REMIXTBL" { 8 } else { 7 }
}

#[test]
fn an_unknown_required_section_is_a_newer_format() {
    for kind in [|_: &Frame| 0, first_unknown_section, |_: &Frame| u16::MAX] {
        let change = |frame: &mut Frame| frame.push_page(kind(frame), REQUIRED, 4, b"new");
        assert_eq!(open_changed(change), [NEWER; 2]);
    }
}

#[test]
fn an_unknown_codec_or_index_flag_is_a_newer_format() {
    let change = |frame: &mut Frame| match &frame.magic {
        b"REMIXTBL" => frame.header[16] = 3,
        _ => frame.header[22] |= 64,
    };
    assert_eq!(open_changed(change), [NEWER; 2]);
}

#[test]
fn an_unknown_ignorable_section_is_ignored() {
    let extended = |file: Vec<u8>| {
        let mut frame = Frame::parse(&file);
        frame.push_page(first_unknown_section(&frame), 0, 4, b"new");
        frame.sections.rotate_right(1);
        Probe::new(frame.to_file())
    };
    let data = example();
    let files = data.each_ref().map(|run| run.table_file(Bytewise, Compression::None));
    let runs = files.map(|file| extended(file).open_table().unwrap());
    let view = extended(RemixBuilder::new(3).build(&runs).unwrap()).open_view(&runs, Bytewise);
    assert_agrees(view.unwrap(), &Model::merge(&data, Bytewise), 1, 5);
}

#[test]
fn a_trailer_that_contradicts_itself_is_damage() {
    let changes: [fn(&mut Frame); 6] = [
        |frame| frame.header.truncate(10),
        |frame| frame.header[..8].fill(0xFF),
        |frame| frame.sections[1].offset += 1,
        |frame| frame.sections[1].bytes = u64::MAX,
        |frame| frame.sections[2].offset = 1 << 40,
        |frame| frame.sections[1].kind = 1,
    ];
    for change in changes {
        for opened in open_changed(change) {
            assert!(matches!(opened, Err(FileError::Corrupt(c)) if c.damage() == Damage::Header));
        }
    }
}
