//! What version 2 adds to tables is as `docs/format.md` gives it, and version 1 is still read.

use remix_index::{Bytewise, Compression, Damage, Entry, FileError, Kind, Run, TableBuilder};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::case::codecs;
use crate::support::frame::{Frame, Section, seal};
use crate::support::model::RunData;
use crate::support::probe::{Injected, Probe};
use crate::support::shapes::{
    BLOCK_STARTS, DICTIONARY, build, records, section, table_around, tables_of_version_2,
};

type Owned = (Kind, Vec<u8>, Vec<u8>);

pub(crate) fn owned(entry: Entry<'_>) -> Owned {
    (entry.kind, entry.key.into(), entry.value.into())
}

pub(crate) fn read_all(file: Vec<u8>) -> Result<Vec<Owned>, FileError<Injected>> {
    let table = Probe::new(file).open_table()?;
    let (mut at, mut state) = (table.first(), Default::default());
    let read = |number| {
        at = table.advance(at, u32::from(number > 0), &mut state)?;
        table.entry(at, &mut state).map(owned)
    };
    (0..table.entry_count()).map(read).collect()
}

pub(crate) fn damage(file: Vec<u8>) -> Damage {
    match read_all(file) {
        Err(FileError::Corrupt(corruption)) => corruption.damage(),
        other => panic!("{other:?}"),
    }
}

/// The builder of version 1 wrote these. Never write them again.
#[test]
fn tables_of_version_1_are_read() {
    let keys = (0..120).map(|number| format!("key {number:04}"));
    let mut run = RunData::of(7, keys, None);
    for (number, write) in run.writes.iter_mut().enumerate().filter(|(it, _)| it % 7 != 3) {
        write.value = Some(write.key.repeat(if number == 50 { 600 } else { number % 5 }));
    }
    let expected = Vec::from_iter(run.writes.iter().map(|write| owned(write.entry())));
    let files = [
        (Compression::None, &include_bytes!("version-1-plain.table")[..]),
        (Compression::Lz4, include_bytes!("version-1-lz4.table")),
        (Compression::Zstd, include_bytes!("version-1-zstd.table")),
    ];
    assert_eq!(
        files.map(|(_, file)| xxh3_64(file) as u32),
        [0x63C0_D20F, 0xCEDE_36F0, 0x3ABE_B94D]
    );
    for (codec, file) in files.into_iter().filter(|(codec, _)| codec.is_available()) {
        assert_eq!(Frame::parse(file).version, 1);
        assert!(read_all(file.into()).unwrap() == expected, "{codec}");
    }
    assert!(run.table_file(Bytewise, Compression::None) == files[0].1);
}

#[test]
fn a_table_is_of_version_2_only_if_it_needs_to_be() {
    let version = |codec, entry: Option<Entry<'_>>| {
        let mut builder = TableBuilder::new(1).compression(codec).unwrap();
        entry.into_iter().for_each(|entry| builder.add(entry).unwrap());
        Frame::parse(&builder.finish()).version
    };
    for codec in codecs() {
        let columns = if codec == Compression::None { 1 } else { 2 };
        assert_eq!(version(codec, None), 1);
        assert_eq!(version(codec, Some(Entry::new(b"a", b"b"))), columns);
        assert_eq!(version(codec, Some(Entry::new(b"a", &[1; 5000]))), 1);
        assert_eq!(version(codec, Some(Entry::reference(b"a", b"b"))), 2);
        assert_eq!(version(codec, Some(Entry::reference(b"a", &[1; 5000]))), 2);
    }
    assert!(tables_of_version_2().iter().all(|(_, file)| Frame::parse(file).version == 2));
}

/// The document's examples: entries, and their columns.
fn examples() -> [(Vec<Entry<'static>>, &'static [u8]); 2] {
    let by_zeros =
        vec![Entry::tombstone(b"fig"), Entry::new(b"peach", b"raw"), Entry::new(b"pear", b"ripe")];
    let by_lengths = vec![Entry::reference(b"fig", b"\x07\0"), Entry::new(b"figs", b"dry")];
    [
        (by_zeros, b"\x03\x01\0\x0Dfig\x03\x14peach\x02\x04r\0raw\0ripe\0"),
        (by_lengths, b"\x02\0\0\x0Efig\0\x04s\x02\x03\x07\0dry"),
    ]
}

#[test]
fn columns_are_laid_out_as_documented() {
    for (entries, columns) in examples() {
        let mut expected = table_around(entries.len() as u8, 0x10, columns.len(), columns);
        assert_eq!(read_all(expected.to_file()), Ok(entries.iter().copied().map(owned).collect()));
        // So few bytes do not shrink, and are stored as they are.
        for &codec in &codecs()[1..] {
            let mut builder = TableBuilder::new(2).compression(codec).unwrap();
            entries.iter().for_each(|&entry| builder.add(entry).unwrap());
            (expected.header[12], expected.header[16]) = (8, codec.code());
            assert!(builder.finish() == expected.to_file(), "{codec}");
        }
    }
}

#[test]
fn malformed_columns_are_damage_and_an_unknown_form_is_newer() {
    let file = |columns: &[u8]| table_around(1, 0x10, columns.len(), columns).to_file();
    for (_, columns) in examples() {
        for end in 0..columns.len() {
            assert_eq!(damage(file(&columns[..end])), Damage::DataBlock);
        }
        assert_eq!(damage(file(&[columns, b"\0"].concat())), Damage::DataBlock);
        let later = table_around(1, 0x20, columns.len(), columns);
        assert_eq!(read_all(later.to_file()), Err(FileError::NewerFormat));
    }
    assert!(read_all(file(b"\x01\0\0\x04a\0")).is_ok());
    // A drop from no key, an unknown kind, unknown value ends, a number of 4 bytes, and no entries.
    let malformed: [&[u8]; 5] = [
        b"\x01\0\x01\x04a\0",
        b"\x01\0\0\x07\x07a\0",
        b"\x01\x02\0\x04a\0",
        b"\x01\0\x80\x80\x80\0\x04a\0",
        b"\0\0",
    ];
    for columns in malformed {
        assert_eq!(damage(file(columns)), Damage::DataBlock, "{columns:?}");
    }
}

#[test]
fn unpadded_blocks_are_laid_out_as_documented() {
    let sizes = [2100; 13].into_iter().chain([100, 9000, 9000, 100]);
    let mut run = RunData::of(2, (0..17).map(|key| [key]), None);
    run.writes.iter_mut().zip(sizes).for_each(|(write, size)| write.value = Some(vec![7; size]));
    let entry = |at: usize| [&[1, at as u8], run.writes[at].entry().value].concat();
    let ordinary = |keys: std::ops::Range<usize>| {
        let (mut block, mut offset) = (vec![0; 4], 4 + 2 * (keys.len() + 1));
        for bytes in [0].into_iter().chain(keys.clone().map(|at| entry(at).len())) {
            offset += bytes;
            block.extend((offset as u16).to_le_bytes());
        }
        [block, keys.flat_map(entry).collect()].concat()
    };

    let (mut body, mut counts, mut starts) = (Vec::new(), Vec::new(), Vec::new());
    let mut push = |mut block: Vec<u8>, entries: u8, is_jumbo: bool| {
        let (page, within) = (body.len() / 4096, body.len() % 4096);
        block.resize(block.len().max(4096 - within), 0);
        if is_jumbo {
            seal(2, body.len() as u64 + 4, &mut block[4..4096]);
        }
        seal(2, body.len() as u64, &mut block);
        body.extend(block);
        counts.push(entries);
        starts.push(within as u16);
        counts.resize(body.len() / 4096, 0);
        starts.resize(body.len() / 4096, 0xFFFF);
        assert!(counts.len() > page);
    };
    // The tenth block's padding would pass 16 KiB and a twelfth of the data.
    (0..9).for_each(|at| push(ordinary(at..at + 1), 1, false));
    [9..11, 11..13, 13..15].into_iter().for_each(|keys| push(ordinary(keys), 2, false));
    push([&[0; 8][..], &9002_u32.to_le_bytes(), &entry(15)].concat(), 1, true);
    push(ordinary(16..17), 1, false);
    starts.push(0);

    let mean_bytes = (13 * 2102 + 2 * 102 + 9002) / 16;
    let numbers = [17, 0, counts.len() as u32, mean_bytes].map(u32::to_le_bytes);
    let header = [numbers.as_flattened(), &[0]].concat();
    let sections = vec![Section { kind: 1, flags: 1, offset: 0, bytes: body.len() as u64 }];
    let mut expected =
        Frame { body, header, sections, file_id: 2, version: 2, magic: *b"REMIXTBL" };
    expected.push_page(2, 1, 4, &counts);
    expected.push_page(
        BLOCK_STARTS,
        1,
        4,
        &Vec::from_iter(starts.iter().flat_map(|it| it.to_le_bytes())),
    );
    assert!(run.table_file(Bytewise, Compression::None) == expected.to_file());
}

/// A table whose one block takes all of its columns from a dictionary of raw content.
fn table_with_dictionary(length: u32) -> Frame {
    let columns = examples()[0].1;
    // One compressed block with no literals and one sequence, whose three codes are given outright:
    // no literals; 5 bits of offset, 2⁵ + 0 − 3 = 29 bytes back; and a match of 24 + 3 bytes.
    let frame = [0x28, 0xB5, 0x2F, 0xFD, 0x20, 27, 7 << 3 | 5, 0, 0, 0, 1, 0x54, 0, 5, 24, 0x20];
    let mut table = table_around(3, 0x12, columns.len(), &frame);
    table.push_page(DICTIONARY, 1, 4, &[&length.to_le_bytes(), columns, b".."].concat());
    table
}

#[test]
fn a_dictionary_is_read_as_documented_or_its_codec_is_named() {
    let expected = match Compression::Zstd.is_available() {
        true => Ok(examples()[0].0.iter().copied().map(owned).collect()),
        false => Err(FileError::MissingCodec(Compression::Zstd)),
    };
    assert_eq!(read_all(table_with_dictionary(29).to_file()), expected);
}

#[test]
fn a_dictionary_that_contradicts_its_table_is_damage() {
    for length in [4089, u32::MAX] {
        assert_eq!(damage(table_with_dictionary(length).to_file()), Damage::Dictionary);
    }
    let mut other_codec = table_with_dictionary(29);
    other_codec.header[16] = Compression::Lz4.code();
    assert_eq!(damage(other_codec.to_file()), Damage::Header);
    let mut huge = table_with_dictionary(29);
    huge.body.resize(3 << 20, 0);
    huge.sections[3].bytes = 2 << 20;
    assert_eq!(damage(huge.to_file()), Damage::Header);
}

#[test]
#[cfg_attr(not(feature = "zstd"), ignore = "needs Zstandard")]
fn a_trained_dictionary_is_stored_as_documented_and_is_checked_as_it_is_prepared() {
    let builder = TableBuilder::new(1).compression(Compression::Zstd).unwrap();
    let mut file = build(builder.dictionary_bytes(4096), &records(1, 1000));
    let Section { offset, bytes, flags, .. } = section(&file, DICTIONARY).unwrap();
    let block = &mut file[offset as usize..][..bytes as usize];
    let length = u32::from_le_bytes(block[4..8].try_into().unwrap());
    assert!((bytes, flags) == (4096, 1) && (2000..=4088).contains(&length));
    assert_eq!(block[8..12], 0xEC30_A437_u32.to_le_bytes());
    block[16..200].fill(0xFF);
    seal(1, offset, block);
    assert_eq!(damage(file), Damage::Dictionary);
}
