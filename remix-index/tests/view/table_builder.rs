//! Writing tables, and reading them with no view.

use remix_index::{
    Bytewise, Compression, Entry, FileError, MAX_KEY_BYTES, MAX_VALUE_BYTES, Run, Table,
    TableBuilder, TableError,
};

use crate::support::case::{codecs, for_cases};
use crate::support::keys::paper_keys;
use crate::support::model::RunData;
use crate::support::order::HostOrder;
use crate::support::probe::Probe;

#[test]
fn a_refused_entry_leaves_the_builder_as_it_was() {
    let mut table = TableBuilder::new(1);
    table.add(Entry::new(b"b", b"value")).unwrap();
    let long = vec![0; MAX_VALUE_BYTES + 1];
    for (entry, error) in [
        (Entry::new(b"a", b""), TableError::Unsorted),
        (Entry::new(b"", b""), TableError::Unsorted),
        (Entry::tombstone(b"b"), TableError::DuplicateKey),
        (Entry::new(&[b'c'; MAX_KEY_BYTES + 1], b""), TableError::KeyTooLong(65_536)),
        (Entry::new(b"c", &long), TableError::ValueTooLong(long.len())),
    ] {
        assert_eq!(table.add(entry), Err(error));
        assert_eq!((table.entry_count(), table.last_key()), (1, &b"b"[..]));
    }
    table.add(Entry::new(b"c", b"value")).unwrap();
    let expected = RunData::of(1, ["b", "c"], Some(b"value"));
    assert!(table.finish() == expected.table_file(Bytewise, Compression::None));
}

#[test]
fn the_empty_key_cannot_be_added_twice() {
    let mut table = TableBuilder::new(1);
    assert_eq!(table.add(Entry::tombstone(b"")), Ok(()));
    assert_eq!(table.add(Entry::tombstone(b"")), Err(TableError::DuplicateKey));
}

#[test]
fn keys_are_checked_in_the_hosts_order() {
    let mut table = TableBuilder::with_order(1, HostOrder::FoldCase);
    table.add(Entry::tombstone(b"a")).unwrap();
    table.add(Entry::tombstone(b"B")).unwrap();
    assert_eq!(table.add(Entry::tombstone(b"b")), Err(TableError::DuplicateKey));
    assert_eq!(table.add(Entry::tombstone(b"a")), Err(TableError::Unsorted));
}

#[test]
fn the_largest_entry_is_read_back() {
    let (key, value) = (vec![1; MAX_KEY_BYTES], vec![0; MAX_VALUE_BYTES]);
    let mut table = TableBuilder::new(1);
    table.add(Entry::new(&key, &value)).unwrap();
    let file = table.finish();
    let table = Table::open(&file[..], file.len() as u64).unwrap();
    assert!(table.entry(table.first(), &mut <_>::default()) == Ok(Entry::new(&key, &value)));
}

#[test]
fn compression_needs_its_feature_and_an_empty_table() {
    for codec in [Compression::None, Compression::Lz4, Compression::Zstd] {
        let refusal = (!codec.is_available()).then_some(TableError::Compression(codec));
        assert_eq!(TableBuilder::new(1).compression(codec).err(), refusal);
        let mut started = TableBuilder::new(1);
        started.add(Entry::tombstone(b"a")).unwrap();
        assert_eq!(started.compression(codec).err(), Some(TableError::Compression(codec)));
    }
}

#[test]
#[cfg_attr(not(any(feature = "lz4", feature = "zstd")), ignore = "needs a codec")]
fn a_compressed_table_is_smaller_and_needs_a_source_that_expands() {
    let run = RunData::of(1, paper_keys(2000), Some(&[7; 100]));
    for &codec in &codecs()[1..] {
        let file = run.table_file(Bytewise, codec);
        assert!(file.len() * 4 < run.table_file(Bytewise, Compression::None).len());
        let table = Table::open(&file[..], file.len() as u64).unwrap();
        assert_eq!(table.compression(), codec);
        assert_eq!(table.entry(table.first(), &mut <_>::default()), Err(FileError::Compressed));
    }
}

#[test]
fn a_streamed_table_is_the_same_file_and_holds_what_was_added() {
    for_cases(40, 60, |case| {
        let mut random = fastrand::Rng::with_seed(case.seed);
        for run in case.runs(&Bytewise) {
            let codec = random.choice(codecs()).unwrap();
            let mut builder = TableBuilder::new(run.id).compression(codec).unwrap();
            for (start, end) in &run.deleted {
                builder.delete_range(start, end.as_deref()).unwrap();
            }
            let mut file = Vec::new();
            for write in &run.writes {
                builder.add(write.entry()).unwrap();
                if random.bool() {
                    file.extend_from_slice(builder.output());
                    builder.clear_output();
                }
            }
            file.extend(builder.finish());
            assert!(file == run.table_file(Bytewise, codec));

            let table = Probe::new(file).open_table().unwrap();
            assert_eq!((table.id(), table.entry_count()), (run.id, run.writes.len() as u64));
            let (mut next, mut state) = (Ok(table.first()), Default::default());
            for write in &run.writes {
                assert_eq!(table.entry(next.unwrap(), &mut state), Ok(write.entry()));
                next = table.advance(next.unwrap(), 1, &mut state);
            }
            assert!(next.and_then(|past| table.entry(past, &mut state).map(drop)).is_err());

            let (mut found, mut expected) = (RunData::default(), run.deleted);
            let each = |start: &[u8], end: Option<&[u8]>| {
                found.deleted.push((start.into(), end.map(Vec::from)));
            };
            table.deleted_ranges(each).unwrap();
            expected.retain(|(start, end)| end.as_ref().is_none_or(|end| start < end));
            assert_eq!(found.deleted, expected);
        }
    });
}
