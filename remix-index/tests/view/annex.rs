//! The annex: a host's own bytes in a table.

use remix_index::{Compression, Damage, Entry, FileError, PAGE_BYTES, TableBuilder, TableError};

use crate::support::case::codecs;
use crate::support::frame::{Frame, Section, seal};
use crate::support::probe::{Faults, Injected, Probe};
use crate::support::shapes::{ANNEX, section};
use crate::table_format::{damage, read_all};

fn table_with(codec: Compression, parts: &[&[u8]]) -> Vec<u8> {
    let mut builder = TableBuilder::new(1).compression(codec).unwrap();
    parts.iter().for_each(|part| builder.add_to_annex(part).unwrap());
    builder.add(Entry::new(b"pear", b"ripe")).unwrap();
    builder.delete_range(b"x", None).unwrap();
    builder.finish()
}

fn read(file: Vec<u8>) -> Result<Vec<u8>, FileError<Injected>> {
    Probe::new(file).open_table()?.annex(<[u8]>::to_vec)
}

fn damage_and_offset<T>(outcome: Result<T, FileError<Injected>>) -> Option<(Damage, u64)> {
    let Err(FileError::Corrupt(corruption)) = outcome else { return None };
    Some((corruption.damage(), corruption.offset()))
}

#[test]
fn an_annex_is_laid_out_as_documented_and_an_empty_one_is_not_stored() {
    for codec in codecs() {
        let without = table_with(codec, &[]);
        assert!(table_with(codec, &[b""]) == without && section(&without, ANNEX).is_none());
        assert_eq!(read(without.clone()), Ok(Vec::new()));

        let mut expected = Frame { version: 2, ..Frame::parse(&without) };
        expected.push_page(ANNEX, 1, 4, b"\x05\0\0\0notes");
        assert!(table_with(codec, &[b"no", b"", b"tes"]) == expected.to_file(), "{codec}");
    }
}

#[test]
fn an_annex_of_any_size_is_read_back_even_from_a_table_with_no_entries() {
    for codec in codecs() {
        for (bytes, pages) in [(1, 1), (4088, 1), (4089, 2), (100_000, 25)] {
            let annex = Vec::from_iter((0..bytes).map(|at| (at % 251) as u8));
            let mut empty = TableBuilder::new(1).compression(codec).unwrap();
            empty.add_to_annex(&annex).unwrap();
            for file in [table_with(codec, &[&annex]), empty.finish()] {
                assert_eq!(section(&file, ANNEX).unwrap().bytes, pages * PAGE_BYTES as u64);
                let table = Probe::new(file.clone()).open_table().unwrap();
                assert_eq!(table.annex(|it| it == annex), Ok(true));
                assert_eq!(table.with_source(&file[..]).annex(|it| it == annex), Ok(true));
                assert_eq!(table.check_blocks(), Ok(()));
            }
        }
    }
}

#[test]
fn a_flipped_bit_in_an_annex_fails_its_read_and_a_check_and_spares_the_entries() {
    for codec in codecs() {
        let intact = table_with(codec, &[&[7; 5000]]);
        let offset = section(&intact, ANNEX).unwrap().offset;
        // In the checksum, the size, each page of the contents, and the padding.
        for at in [0, 4, 8, 5007, 8191] {
            let mut file = intact.clone();
            file[offset as usize + at] ^= 1;
            let table = Probe::new(file.clone()).open_table().unwrap();
            for outcome in [table.annex(|_| ()), table.check_blocks()] {
                assert_eq!(damage_and_offset(outcome), Some((Damage::Checksum, offset)));
            }
            assert_eq!(read_all(file), read_all(intact.clone()));
        }
    }
}

#[test]
fn an_annex_that_claims_more_than_its_section_or_its_file_is_damage() {
    let intact = table_with(Compression::None, &[b"notes"]);
    let Section { offset, .. } = section(&intact, ANNEX).unwrap();
    for size in [4089, u32::MAX] {
        let mut file = intact.clone();
        let block = &mut file[offset as usize..][..PAGE_BYTES];
        block[4..8].copy_from_slice(&size.to_le_bytes());
        seal(1, offset, block);
        assert_eq!(damage_and_offset(read(file)), Some((Damage::DataBlock, offset)));
    }
    for bytes in [2 * PAGE_BYTES as u64, 1 << 32] {
        let mut frame = Frame::parse(&intact);
        frame.sections.last_mut().unwrap().bytes = bytes;
        assert_eq!(damage(frame.to_file()), Damage::Header);
    }
}

#[test]
fn a_failed_read_of_an_annex_is_the_sources_error() {
    let faults = Faults::default();
    let source = Probe::new(table_with(Compression::None, &[b"notes"])).with_faults(&faults);
    let table = source.open_table().unwrap();
    faults.fail_every(1);
    assert_eq!(table.annex(<[u8]>::len), Err(FileError::Source(Injected)));
    faults.fail_every(0);
    assert_eq!(table.annex(<[u8]>::len), Ok(5));
}

#[test]
#[cfg(target_pointer_width = "64")]
fn an_annex_stays_under_2_gib() {
    let mut builder = TableBuilder::new(1);
    builder.add_to_annex(b"a").unwrap();
    // These pages are never touched, and so take no memory.
    assert_eq!(builder.add_to_annex(&vec![0; i32::MAX as usize]), Err(TableError::Full));
    assert_eq!(read(builder.finish()), Ok(b"a".into()));
}
