//! Plain tables waste little room at any size of value, and are still read a few pages at a time.

use std::ops::Range;

use remix_index::{
    Bytewise, CheckOnce, Compression, FileError, PAGE_BYTES, Position, RemixBuilder, Run, Table,
};

use crate::support::frame::Frame;
use crate::support::model::RunData;
use crate::support::probe::{Event, Probe};
use crate::support::shapes::{BLOCK_STARTS, section, sized};

const PAGE: u64 = PAGE_BYTES as u64;

fn plain(run: &RunData) -> Vec<u8> {
    run.table_file(Bytewise, Compression::None)
}

fn positions(table: &impl Run<Error: std::fmt::Debug>) -> Vec<Position> {
    let (mut at, mut state) = (table.first(), Default::default());
    let next = |number| {
        at = table.advance(at, u32::from(number > 0), &mut state).unwrap();
        at
    };
    (0..table.entry_count()).map(next).collect()
}

fn assert_tight(run: &RunData, name: impl std::fmt::Debug) {
    let file = plain(run);
    let table = Table::open(&file[..], file.len() as u64).unwrap();
    let source = CheckOnce::new(&file[..], file.len() as u64);
    let index = RemixBuilder::new(9).build(&[table.with_source(source)]).unwrap();
    let stored: usize = run.writes.iter().map(|it| it.key.len() + it.entry().value.len()).sum();
    let ratio = (file.len() + index.len()) as f64 / stored as f64;
    assert!(ratio <= 1.12, "{name:?}: {ratio}");
}

#[test]
fn a_table_and_its_index_take_little_more_than_their_pairs_at_any_size() {
    // The worst sizes are those at which one entry fewer fits a page, or a page more is needed.
    let fewer = (1..=36).map(|entries| 4090 / entries - 18);
    let more = (1..=14).chain([255]).map(|pages| pages * PAGE_BYTES - 28);
    for bytes in fewer.chain(more).chain([100, 1400, 2100, 4100, 1_000_000]) {
        assert_tight(&sized(1, 4_000_000 / bytes, bytes..bytes + 1), bytes);
    }
}

#[test]
fn mixed_sizes_are_as_tight() {
    for most in [300, 700, 1500, 4000, 9000, 40_000, 200_000] {
        assert_tight(&sized(1, 8_000_000 / most, 100..most), most);
    }
    for large in [4100, 20_000, 47_000, 50_000] {
        let mut run = sized(1, 8_000_000 / large, large..large + 1);
        run.writes.iter_mut().step_by(2).for_each(|write| write.value = Some(vec![1; 100]));
        assert_tight(&run, [100, large]);
    }
}

#[test]
fn small_entries_stay_padded_though_a_few_are_large() {
    let mut run = sized(1, 20_000, 120..121);
    run.writes.iter_mut().step_by(1000).for_each(|write| write.value = Some(vec![1; 4100]));
    let file = plain(&run);
    assert!(Frame::parse(&file).version == 1 && section(&file, BLOCK_STARTS).is_none());
}

/// The most pages of data that one read of a key, or of a whole entry, loads.
fn most_pages(run: &RunData, needs_value: bool) -> u64 {
    let file = plain(run);
    assert!(section(&file, BLOCK_STARTS).is_some());
    let table = Probe::new(file).open_table().unwrap();
    let read = |(at, write): (Position, &crate::support::model::Write)| {
        table.source().take_events();
        match needs_value {
            true => assert_eq!(table.entry(at, &mut <_>::default()), Ok(write.entry())),
            false => assert_eq!(table.key(at, &mut <_>::default()).unwrap().key, write.key),
        }
        let pages = table.source().take_events().into_iter().map(|event| match event {
            Event::Load(Range { start, end }) if start < table.data_bytes() => {
                end.div_ceil(PAGE) - start / PAGE
            }
            _ => 0,
        });
        pages.sum::<u64>()
    };
    positions(&table).into_iter().zip(&run.writes).map(read).max().unwrap()
}

#[test]
fn a_read_in_an_unpadded_table_loads_few_pages() {
    for sizes in [700..701, 1400..1401, 2100..2101, 100..4000] {
        assert_eq!(most_pages(&sized(1, 1000, sizes), true), 2);
    }
    assert_eq!(most_pages(&sized(1, 1000, 4100..4101), true), 3);
}

#[test]
fn the_key_of_a_large_value_is_read_without_it_in_an_unpadded_table() {
    let mut run = sized(1, 400, 100..3000);
    for write in run.writes.iter_mut().skip(200).step_by(7) {
        write.value = Some(vec![1; 50_000]);
    }
    assert_eq!(most_pages(&run, false), 2);
}

/// Unaligned blocks share pages, and the set of checked blocks has one bit for each page.
#[test]
fn no_check_of_another_block_or_of_a_key_vouches_for_a_damaged_value() {
    let run = sized(1, 120, 100..9000);
    let intact = plain(&run);
    assert!(section(&intact, BLOCK_STARTS).is_some());
    let clean = Table::open(&intact[..], intact.len() as u64).unwrap();
    let all = positions(&clean);
    for &victim in &all {
        let mut state = Default::default();
        let last_byte = clean.entry(victim, &mut state).unwrap().value.last().unwrap();
        let mut file = intact.clone();
        file[(&raw const *last_byte).addr() - intact.as_ptr().addr()] ^= 1;
        let table = clean.with_source(CheckOnce::new(&file[..], file.len() as u64));
        for &at in &all {
            let _ = table.key(at, &mut state);
            let _ = (at != victim).then(|| table.entry(at, &mut state).is_ok());
        }
        assert!(matches!(table.entry(victim, &mut state), Err(FileError::Corrupt(_))));
    }
}
