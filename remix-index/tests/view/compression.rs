//! The options of compressed tables: block size, level and dictionary.

use std::convert::Infallible;
use std::ops::Range;

use fastrand::Rng;
use remix_index::{
    Block, BlockSource, Bytewise, Compression, Entry, FileError, Kind, PAGE_BYTES, RemixBuilder,
    Run, Table, TableBuilder,
};

use crate::support::agree::assert_agrees;
use crate::support::case::{codecs, for_cases};
use crate::support::frame::Frame;
use crate::support::model::{Model, RunData};
use crate::support::probe::{Event, Probe};
use crate::support::shapes::{
    DICTIONARY, LIVE_KINDS, build, records, section, sized, tables_of_version_2,
};

fn zstd() -> TableBuilder {
    TableBuilder::new(1).compression(Compression::Zstd).unwrap()
}

/// Reads all of `table`, and asserts that what it gets is `run`.
fn read_back<S: BlockSource>(table: &Table<S>, run: &RunData) -> Result<(), FileError<S::Error>> {
    let (mut at, mut state) = (table.first(), Default::default());
    for (number, write) in run.writes.iter().enumerate() {
        at = table.advance(at, u32::from(number > 0), &mut state)?;
        assert!(table.entry(at, &mut state)? == write.entry(), "entry {number}");
    }
    Ok(())
}

#[test]
fn views_over_tables_of_any_options_agree_with_a_naive_merge() {
    for_cases(40, 61, |case| {
        let (data, mut random) = (case.runs(&Bytewise), Rng::with_seed(case.seed));
        let open = |run: &RunData| {
            let mut builder = TableBuilder::new(run.id)
                .block_bytes(random.choice([0, 3000, 4097, 20_000, usize::MAX]).unwrap())
                .compression_level(random.choice([i32::MIN, -1, 0, 6]).unwrap())
                .dictionary_bytes(random.choice([0, 1, 256, 5000, usize::MAX]).unwrap())
                .compression(random.choice(codecs()).unwrap())
                .unwrap();
            for (start, end) in &run.deleted {
                builder.delete_range(start, end.as_deref()).unwrap();
            }
            Probe::new(build(builder, run)).open_table().unwrap()
        };
        let runs: Vec<_> = data.iter().map(open).collect();
        let index = Probe::new(RemixBuilder::new(99).build(&runs).unwrap());
        let view = index.open_view(&runs, Bytewise).unwrap();
        assert_agrees(view, &Model::merge(&data, Bytewise), case.seed, 2);
    });
}

#[test]
fn entries_of_every_kind_and_size_are_read_back_at_any_block_size() {
    let mut random = Rng::with_seed(3);
    for codec in codecs() {
        for block_bytes in [1024, 4096, 4100, 30_000, 64 << 10] {
            let keys = (0..150).map(|number| [vec![b'k'; number * 3], vec![b'a']].concat());
            let keys: Vec<_> = keys.collect();
            let filler = [vec![b'v'; 70_000], vec![0; 70_000]];
            let entries = Vec::from_iter(keys.iter().map(|key| {
                let near = random.choice([0, 0, 20, 1024, 4096, 8192, block_bytes]).unwrap();
                let bytes = (near + random.usize(..24)).saturating_sub(key.len() + 20);
                let value = &filler[usize::from(random.u8(..5) == 0)][..bytes];
                match random.usize(..10) {
                    0 => Entry::tombstone(key),
                    kind @ 1..6 if kind < 4 || bytes >= Kind::EXPIRY_BYTES => {
                        Entry::new(key, value).with_kind(LIVE_KINDS[kind])
                    }
                    _ => Entry::new(key, value),
                }
            }));
            let mut builder =
                TableBuilder::new(1).compression(codec).unwrap().block_bytes(block_bytes);
            entries.iter().for_each(|&entry| builder.add(entry).unwrap());
            let table = Probe::new(builder.finish()).open_table().unwrap();
            let (mut at, mut state) = (table.first(), Default::default());
            for (number, &entry) in entries.iter().enumerate() {
                at = table.advance(at, u32::from(number > 0), &mut state).unwrap();
                assert!(
                    table.entry(at, &mut state) == Ok(entry),
                    "{codec}, {block_bytes}, {number}"
                );
            }
        }
    }
}

#[test]
#[cfg_attr(not(feature = "zstd"), ignore = "needs Zstandard")]
fn larger_blocks_a_higher_level_and_a_dictionary_each_save_room() {
    let run = records(1, 3000);
    let bytes = |builder| build(builder, &run).len();
    let usual = bytes(zstd());
    assert!(bytes(zstd().block_bytes(16 << 10)) * 3 < usual * 2);
    assert!(bytes(zstd().dictionary_bytes(16 << 10)) * 2 < usual);
    assert!(bytes(zstd().compression_level(-50)) > usual * 5 / 4);
}

#[test]
#[cfg_attr(not(feature = "zstd"), ignore = "needs Zstandard")]
fn a_dictionary_never_makes_a_table_larger() {
    let mut one_large = sized(1, 3, 0..9);
    one_large.writes[0].value = Some(vec![1; 500_000]);
    let unpaying =
        [records(1, 0), records(1, 1), records(1, 300), sized(1, 2000, 200..300), one_large];
    for run in unpaying {
        assert!(build(zstd().dictionary_bytes(64 << 10), &run) == build(zstd(), &run));
    }
    for entries in [800, 1500, 4000] {
        let run = records(1, entries);
        let file = build(zstd().dictionary_bytes(64 << 10), &run);
        assert!(section(&file, DICTIONARY).is_some_and(|it| it.bytes < 8 * entries as u64));
        assert!(file.len() < build(zstd(), &run).len());
    }
}

#[test]
#[cfg_attr(not(feature = "zstd"), ignore = "needs Zstandard")]
fn a_dictionary_serves_later_keys_that_are_unlike_the_first() {
    let (mut run, later) = (sized(1, 8000, 0..1), records(1, 8000));
    for (number, (write, record)) in run.writes.iter_mut().zip(later.writes).enumerate() {
        write.value = if number < 6000 { Some(vec![b'a'; 200]) } else { record.value };
    }
    let with = build(zstd().dictionary_bytes(8192), &run).len();
    let without = build(zstd(), &run).len();
    // One that was trained on the first blocks alone would save nothing.
    assert!(with * 4 < without * 3, "{with} against {without}");
}

#[test]
#[cfg_attr(not(feature = "zstd"), ignore = "needs Zstandard")]
fn a_dictionary_lies_after_the_data_and_is_read_once_on_first_use() {
    let run = records(1, 1000);
    let file = build(zstd().dictionary_bytes(4096), &run);
    let offset = section(&file, DICTIONARY).unwrap().offset;
    let loads = |probe: &Probe| {
        let events = probe.take_events();
        events.iter().filter(|it| matches!(it, Event::Load(at) if at.start == offset)).count()
    };
    let table = Probe::new(file.clone()).open_table().unwrap();
    assert!(offset >= table.data_bytes() && table.source().take_events().len() == 1);
    let copy = table.with_source(Probe::new(file));
    for (table, expected) in [(&table, 1), (&table, 0), (&copy, 0)] {
        assert_eq!((read_back(table, &run), loads(table.source())), (Ok(()), expected));
    }
}

/// A cache as one was written before there were dictionaries.
struct Expanding(Vec<u8>);

impl BlockSource for Expanding {
    type Error = Infallible;
    type Pin = Vec<u8>;

    fn read<'a>(&'a self, at: Range<u64>, _: &'a mut Vec<u8>) -> Result<&'a [u8], Infallible> {
        Ok(&self.0[at.start as usize..at.end as usize])
    }

    fn read_block<'a>(&'a self, block: Block, pin: &'a mut Vec<u8>) -> Result<&'a [u8], FileError> {
        let Ok(stored) = self.read(block.range(), pin);
        *pin = block.expand(stored)?;
        Ok(pin)
    }
}

#[test]
fn a_source_that_only_expands_reads_every_table_without_a_dictionary() {
    for (run, file) in tables_of_version_2() {
        let expected =
            section(&file, DICTIONARY).map_or(Ok(()), |_| Err(FileError::NeedsDictionary));
        let table = Table::open(Expanding(file.clone()), file.len() as u64).unwrap();
        assert_eq!(read_back(&table, &run), expected);
    }
}

#[test]
fn a_flipped_bit_in_any_page_of_the_later_forms_is_noticed() {
    let mut random = Rng::with_seed(4);
    for (run, intact) in tables_of_version_2() {
        assert_eq!(Probe::new(intact.clone()).open_table().unwrap().check_blocks(), Ok(()));
        for section in Frame::parse(&intact).sections {
            let end = (section.offset + section.bytes) as usize;
            for page in (section.offset as usize..end).step_by(PAGE_BYTES) {
                let mut file = intact.clone();
                file[random.usize(page..end.min(page + PAGE_BYTES))] ^= 1 << random.u8(..8);
                let table = Probe::new(file).open_table().unwrap();
                for outcome in [table.check_blocks(), read_back(&table, &run)] {
                    assert!(matches!(outcome, Err(FileError::Corrupt(_))), "page at {page}");
                }
            }
        }
    }
}

#[test]
fn data_bytes_is_near_while_blocks_are_held_back_and_exact_at_the_end() {
    for (codec, run) in codecs().into_iter().flat_map(|codec| {
        [records(1, 0), records(1, 2000), sized(1, 300, 0..5000)].map(|run| (codec, run))
    }) {
        let builder = || TableBuilder::new(1).compression(codec).unwrap();
        let (mut held, mut direct) = (builder().dictionary_bytes(8192), builder());
        for write in &run.writes {
            held.add(write.entry()).unwrap();
            direct.add(write.entry()).unwrap();
            assert!(held.data_bytes().abs_diff(direct.data_bytes()) <= direct.data_bytes() / 8);
        }
        held.end_data();
        let data_bytes = held.data_bytes();
        assert_eq!(held.output().len() as u64, data_bytes);
        let file = held.finish();
        assert!(file == build(builder().dictionary_bytes(8192), &run));
        assert_eq!(Probe::new(file).open_table().unwrap().data_bytes(), data_bytes);
    }
}

#[test]
fn entries_may_follow_the_end_of_the_data() {
    for (codec, run) in codecs()
        .into_iter()
        .flat_map(|codec| [records(1, 2000), sized(1, 2000, 0..3000)].map(|run| (codec, run)))
    {
        let mut builder = TableBuilder::new(1).compression(codec).unwrap().dictionary_bytes(4096);
        for writes in run.writes.chunks(900) {
            writes.iter().for_each(|write| builder.add(write.entry()).unwrap());
            builder.end_data();
        }
        assert_eq!(read_back(&Probe::new(builder.finish()).open_table().unwrap(), &run), Ok(()));
    }
}
