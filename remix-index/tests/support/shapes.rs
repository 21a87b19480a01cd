//! Runs whose tables take each of the stored forms, and ways to tell which form a file has.

use std::ops::Range;

use fastrand::Rng;
use remix_index::{Compression, Kind, TableBuilder};

use super::case::codecs;
use super::frame::{Frame, Section, seal};
use super::model::RunData;

pub(crate) const BLOCK_STARTS: u16 = 5;
pub(crate) const DICTIONARY: u16 = 6;
pub(crate) const ANNEX: u16 = 7;

/// All but the tombstone, in the order of their codes.
pub(crate) const LIVE_KINDS: [Kind; 6] = [
    Kind::Value,
    Kind::Reference,
    Kind::Operand,
    Kind::Operands,
    Kind::Expiring,
    Kind::ExpiringReference,
];

pub(crate) fn section(file: &[u8], kind: u16) -> Option<Section> {
    Frame::parse(file).sections.into_iter().find(|section| section.kind == kind)
}

fn with_values(id: u64, entries: usize, mut value: impl FnMut(&mut Rng) -> Vec<u8>) -> RunData {
    let keys = (0..entries as u64).map(|number| format!("{:016}", number * (id + 1)));
    let (mut run, mut random) = (RunData::of(id, keys, None), Rng::with_seed(id));
    run.writes.iter_mut().for_each(|write| write.value = Some(value(&mut random)));
    run
}

/// Keys of 16 bytes, and values of noise whose sizes are drawn from `sizes`.
pub(crate) fn sized(id: u64, entries: usize, sizes: Range<usize>) -> RunData {
    with_values(id, entries, |random| {
        let mut value = vec![0; random.usize(sizes.clone())];
        random.fill(&mut value);
        value
    })
}

/// Text of about 200 bytes from a vocabulary that is larger than a block, as a dictionary needs.
pub(crate) fn records(id: u64, entries: usize) -> RunData {
    let mut random = Rng::with_seed(0);
    let words = [(); 200].map(|()| [(); 20].map(|()| random.alphanumeric() as u8));
    with_values(id, entries, |random| {
        (0..random.usize(5..15)).flat_map(|_| words[random.usize(..words.len())]).collect()
    })
}

pub(crate) fn build(mut builder: TableBuilder, run: &RunData) -> Vec<u8> {
    run.writes.iter().for_each(|write| builder.add(write.entry()).unwrap());
    builder.finish()
}

/// Unpadded blocks of all kinds, columns of several pages, and a dictionary, as far as the codecs go.
pub(crate) fn tables_of_version_2() -> Vec<(RunData, Vec<u8>)> {
    let mut mixed = sized(1, 60, 0..7000);
    mixed.writes[50].value = Some(vec![1; 50_000]);
    let unpadded = build(TableBuilder::new(1), &mixed);
    assert!(section(&unpadded, BLOCK_STARTS).is_some());
    let mut tables = vec![(mixed.clone(), unpadded)];
    for &codec in &codecs()[1..] {
        let builder = || TableBuilder::new(1).compression(codec).unwrap();
        tables.push((mixed.clone(), build(builder().block_bytes(20_000), &mixed)));
        let run = records(1, 800);
        let file = build(builder().dictionary_bytes(4096), &run);
        assert_eq!(section(&file, DICTIONARY).is_some(), codec == Compression::Zstd);
        tables.push((run, file));
    }
    tables
}

/// A Zstandard table with the id 2, whose one block of one page has these parts.
pub(crate) fn table_around(entries: u8, coding: u8, body_bytes: usize, payload: &[u8]) -> Frame {
    let mut body =
        [&[0, 0, 0, 0, coding][..], &(body_bytes as u32).to_le_bytes(), payload].concat();
    seal(2, 0, &mut body);
    let bytes = body.len() as u64;
    body.resize(body.len().next_multiple_of(4096), 0);
    let header = [&u64::from(entries).to_le_bytes()[..], &[1, 0, 0, 0], &[0; 4], &[2]].concat();
    let sections = vec![Section { kind: 1, flags: 1, offset: 0, bytes }];
    let mut table = Frame { body, header, sections, file_id: 2, version: 2, magic: *b"REMIXTBL" };
    table.push_page(2, 1, 4, &[entries]);
    table.push_page(3, 1, 8, [0, bytes].map(u64::to_le_bytes).as_flattened());
    table
}
