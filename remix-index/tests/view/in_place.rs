//! Reads of tables whose source lends blocks in place, against the naive merge.

use std::cell::Cell;
use std::convert::Infallible;
use std::ops::Range;

use fastrand::Rng;
use remix_index::{
    Block, BlockSource, Bytewise, CheckOnce, Compression, Entry, FileError, InMemory, Kind,
    LendingCursor, Remix, RemixBuilder, Table, TableBuilder, Visit,
};

use crate::support::agree::{VISITS, assert_agrees};
use crate::support::case::{Case, for_cases};
use crate::support::model::Model;
use crate::support::shapes::{BLOCK_STARTS, LIVE_KINDS, section, sized};

/// As a map is, it is checked on first use. It counts the blocks that it is asked for.
struct Mapped {
    bytes: Vec<u8>,
    checked: CheckOnce<InMemory<Vec<u8>>>,
    reads: Cell<u64>,
}

impl Mapped {
    fn new(bytes: Vec<u8>) -> (Self, u64) {
        let len = bytes.len() as u64;
        let checked = CheckOnce::new(InMemory::new(bytes.clone()), len);
        (Self { bytes, checked, reads: Cell::new(0) }, len)
    }

    fn table(bytes: Vec<u8>) -> Table<Self> {
        let (source, len) = Self::new(bytes);
        Table::open(source, len).unwrap()
    }
}

impl BlockSource for Mapped {
    type Error = Infallible;
    type Pin = ();

    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut ()) -> Result<&'a [u8], Infallible> {
        self.checked.read(at, pin)
    }

    fn read_block<'a>(&'a self, block: Block, pin: &'a mut ()) -> Result<&'a [u8], FileError> {
        self.reads.set(self.reads.get() + 1);
        self.checked.read_block(block, pin)
    }

    fn block_in_place(&self, block: Block) -> Option<&[u8]> {
        self.reads.set(self.reads.get() + 1);
        let Range { start, end } = block.range();
        self.checked.checked().contains(block).then(|| &self.bytes[start as usize..end as usize])
    }
}

type View<'a> = Remix<Mapped, &'a [Table<Mapped>]>;

fn with_view(case: &Case, test: impl FnOnce(View<'_>, &Model<Bytewise>)) {
    let data = case.runs(&Bytewise);
    let files = data.iter().map(|run| run.table_file(Bytewise, Compression::None));
    let runs = Vec::from_iter(files.map(Mapped::table));
    let (index, len) = Mapped::new(case.options.builder(Bytewise).build(&runs).unwrap());
    test(Remix::open(index, len, &runs[..]).unwrap(), &Model::merge(&data, Bytewise));
}

#[test]
fn every_move_and_query_agrees_with_a_naive_merge() {
    for_cases(60, 21, |case| {
        with_view(&case, |view, model| assert_agrees(view, model, case.seed, 4));
    });
}

/// Seeks, and then steps forward in each of the four ways.
fn scan<const LANES: usize>(view: &View<'_>, model: &Model<Bytewise>, random: &mut Rng) {
    let visit = random.choice(VISITS).unwrap();
    let (stops, mut cursor) = (model.stops(visit), LendingCursor::<_, _, LANES>::with_lanes(visit));
    cursor.release().set_read_ahead(random.choice([0, 1, 6, 32, u32::MAX]).unwrap());
    for _ in 0..4 {
        let key = model.nearby_key(random);
        cursor.move_and_read(view, true, |cursor, view| cursor.seek(view, &key)).unwrap();
        let first = stops.partition_point(|&stop| stop < model.below(&key));
        for at in first..=stops.len().min(first + 400) {
            let expected = stops.get(at).map(|&stop| model.versions[stop].write.entry());
            assert_eq!(cursor.pair(), expected.map(|entry| (entry.key, entry.value)));
            match random.u8(..100) {
                0 => drop(cursor.move_and_read(view, true, |it, view| it.next(view)).unwrap()),
                _ if cursor.next_if(|_| random.u8(..10) > 0) => {}
                _ if cursor.next_entry_if(|_| random.bool()) => {}
                _ => drop(cursor.next_in_place(view, true).unwrap()),
            }
        }
    }
}

#[test]
fn steps_in_place_agree_with_a_naive_merge() {
    for_cases(200, 22, |case| {
        let random = &mut Rng::with_seed(case.seed);
        with_view(&case, |view, model| {
            scan::<2>(&view, model, random);
            scan::<64>(&view, model, random);
        });
    });
}

#[test]
fn unpadded_tables_are_read_in_place_too() {
    for (seed, sizes) in (0..).zip([300..2000, 2100..2101, 0..9000]) {
        let data = [1, 2].map(|id| sized(id, 300, sizes.clone()));
        let files = data.each_ref().map(|run| run.table_file(Bytewise, Compression::None));
        assert!(files.iter().all(|file| section(file, BLOCK_STARTS).is_some()));
        let (runs, model) = (files.map(Mapped::table), Model::merge(&data, Bytewise));
        let (index, len) = Mapped::new(RemixBuilder::new(3).build(&runs).unwrap());
        let view = Remix::open(index, len, &runs[..]).unwrap();
        scan::<2>(&view, &model, &mut Rng::with_seed(seed));
        assert_agrees(view, &model, seed, 4);
    }
}

#[test]
fn a_scan_in_place_asks_for_each_block_and_not_for_each_entry() {
    let runs = [1, 2, 3].map(|id| {
        let mut table = TableBuilder::new(id);
        for number in 0..4000 {
            table.add(Entry::new(&(3 * number + id).to_be_bytes(), &[7; 30])).unwrap();
        }
        Mapped::table(table.finish())
    });
    let (index, len) = Mapped::new(RemixBuilder::new(4).build(&runs).unwrap());
    let view = Remix::open(index, len, &runs[..]).unwrap();
    runs.iter().for_each(|run| run.source().reads.set(0));

    let (mut cursor, mut entries) = (LendingCursor::<_, _>::with_lanes(Visit::Live), 0);
    while cursor.next_if(|_| true) || cursor.next_in_place(&view, true).unwrap() {
        entries += 1;
    }
    let reads: u64 = runs.iter().map(|run| run.source().reads.get()).sum();
    let blocks: u64 = runs.iter().map(|run| run.data_bytes() / 4096).sum();
    assert!(entries == 12_000 && reads <= 3 * blocks, "{reads} reads of {blocks} blocks");
}

#[test]
fn a_quick_step_takes_any_kind_only_by_next_entry_if_and_only_if_it_is_wanted() {
    let keys = Vec::from_iter((0..600_u32).map(|it| it.to_be_bytes().repeat(1 + it as usize % 70)));
    let entries = Vec::from_iter(keys.iter().enumerate().map(|(number, key)| {
        let live = |&kind| Entry::new(key, b"a time, and more").with_kind(kind);
        LIVE_KINDS.get(number % 7).map_or(Entry::tombstone(key), live)
    }));
    let mut table = TableBuilder::new(1);
    entries.iter().for_each(|&entry| table.add(entry).unwrap());
    let runs = [Mapped::table(table.finish())];
    let (index, len) = Mapped::new(RemixBuilder::new(2).build(&runs).unwrap());
    let view = Remix::open(index, len, &runs[..]).unwrap();

    let mut cursor = LendingCursor::<_, _>::with_lanes(Visit::Newest);
    let mut quick_kinds = Vec::new();
    for entry in entries {
        let before = cursor.slot();
        assert!(!cursor.next_entry_if(|_| false) && cursor.slot() == before);
        if cursor.next_if(|_| true) {
            assert!(entry.kind == Kind::Value && entry.key.len() < 240);
        } else if cursor.next_entry_if(|&offered| offered == entry) {
            quick_kinds.push(entry.kind);
        } else {
            assert_eq!(cursor.next_in_place(&view, true), Ok(true));
        }
        assert_eq!(cursor.kind().zip(cursor.pair()), Some((entry.kind, (entry.key, entry.value))));
    }
    assert!(LIVE_KINDS.iter().all(|kind| quick_kinds.contains(kind)));
    assert!(!quick_kinds.contains(&Kind::Tombstone) && !cursor.next_entry_if(|_| true));
}
