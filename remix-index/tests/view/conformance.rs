//! `check_run` passes sound runs, through any pointer, and names the rule that another breaks.

use std::rc::Rc;
use std::sync::Arc;

use remix_index::{
    Bytewise, ConformanceError, Entry, Position, Remix, RemixBuilder, Run, Scratch, check_run,
};

use crate::support::case::{codecs, for_cases};
use crate::support::host_run::HostRun;
use crate::support::keys::paper_keys;
use crate::support::model::{RunData, Write};
use crate::support::probe::tables;

#[test]
fn tables_conform() {
    for_cases(20, 120, |case| {
        let mut data = case.runs(&Bytewise);
        data.truncate(2);
        data.iter_mut().for_each(|run| run.writes.truncate(300));
        for codec in codecs() {
            let [runs, reopened] = [(); 2].map(|()| tables(&data, &Bytewise, codec));
            for (run, reopened) in runs.iter().zip(&reopened) {
                assert_eq!(check_run(run, reopened, Bytewise), Ok(()));
            }
        }
    });
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    Id,
    Count,
    Ranges,
    Order,
    Versions,
    Positions,
    OnlyForward,
    NeedsState,
    OneBlockAtATime,
    AdvanceToRead,
    ValueAfterRestart,
    Key,
    KeyOfLastRead,
    ValueFromKey,
    AdvanceNeedsState,
    AdvanceAfterRestart,
    First,
    Neighbours,
    TooFew,
}

/// Blocks of ten entries, in which a position is a block and a place in it.
struct Flawed {
    keys: Vec<Vec<u8>>,
    flaw: Flaw,
    opening: u64,
}

impl Flawed {
    fn has(&self, flaw: Flaw) -> u64 {
        (self.flaw == flaw).into()
    }
}

impl Run for Flawed {
    type Error = &'static str;
    /// The greatest number that has been read.
    type State = Option<u64>;

    fn id(&self) -> u64 {
        self.opening * self.has(Flaw::Id)
    }

    fn entry_count(&self) -> u64 {
        200 - self.opening * self.has(Flaw::Count) + 50 * self.has(Flaw::TooFew)
    }

    fn first(&self) -> Position {
        Position(self.opening * self.has(Flaw::First))
    }

    fn entry<'a>(&'a self, at: Position, last: &mut Option<u64>) -> Result<Entry<'a>, Self::Error> {
        let number =
            (at.0 / 16 * 10 + at.0 % 16).max(last.unwrap_or(0) * self.has(Flaw::OnlyForward));
        let number = match self.flaw {
            Flaw::NeedsState if last.is_none() && number == 49 => 0,
            Flaw::Order if number == 70 => 3,
            Flaw::Versions if number == 70 => 69,
            _ => number + self.opening * self.has(Flaw::Positions),
        };
        *last = Some(number);
        let is_lost = self.flaw == Flaw::ValueAfterRestart && self.opening > 0;
        let key = self.keys.get(number as usize).ok_or("no such entry")?;
        Ok(Entry::new(key, if is_lost { b"" } else { b"value" }))
    }

    fn key<'a>(
        &'a self,
        at: Position,
        last: &'a mut Option<u64>,
    ) -> Result<Entry<'a>, Self::Error> {
        if let (Flaw::KeyOfLastRead, Some(number)) = (self.flaw, *last) {
            return Ok(Entry::new(&self.keys[number as usize], b""));
        }
        let entry = self.entry(at, last)?;
        let value = if self.flaw == Flaw::ValueFromKey { b"other" } else { entry.value };
        Ok(Entry::new(entry.key, value).with_sequence(self.has(Flaw::Key)))
    }

    fn advance(
        &self,
        from: Position,
        by: u32,
        last: &mut Option<u64>,
    ) -> Result<Position, Self::Error> {
        let is_stuck = self.flaw == Flaw::AdvanceNeedsState && last.is_none()
            || self.flaw == Flaw::AdvanceAfterRestart && self.opening > 0;
        let by = if is_stuck { 0 } else { by };
        let place = from.0 % 16 + u64::from(by);
        let blocks =
            if self.flaw == Flaw::OneBlockAtATime { (place / 10).min(1) } else { place / 10 };
        Ok(Position((from.0 / 16 + blocks).wrapping_mul(16) + place % 10))
    }

    fn advance_to_read(
        &self,
        from: Position,
        by: u32,
        last: &mut Option<u64>,
    ) -> Result<Position, Self::Error> {
        self.advance(from, by.saturating_sub(self.has(Flaw::AdvanceToRead) as u32), last)
    }

    fn block_neighbours(&self, at: Position, _: &Option<u64>) -> (u32, u32) {
        let before = at.0 as u32 % 16;
        (before, 9 - before + self.has(Flaw::Neighbours) as u32)
    }

    fn deleted_ranges(
        &self,
        mut each: impl FnMut(&[u8], Option<&[u8]>),
    ) -> Result<(), Self::Error> {
        each(&[(self.opening * self.has(Flaw::Ranges)) as u8], None);
        Ok(())
    }
}

fn check(flaw: Flaw) -> Result<(), ConformanceError<&'static str>> {
    let open = |opening| Flawed { keys: paper_keys(201), flaw, opening };
    check_run(&open(0), &open(1), Bytewise)
}

#[test]
fn each_flaw_is_named() {
    assert_eq!(check(Flaw::None), Ok(()));
    for (flaw, expected) in [
        (Flaw::Id, "the id must outlast"),
        (Flaw::Count, "the count of entries must outlast"),
        (Flaw::Ranges, "the range deletes must outlast"),
        (Flaw::Order, "entry 70: keys must ascend"),
        (Flaw::Versions, "entry 70: a key's sequence numbers must fall"),
        (Flaw::Positions, "positions must outlast"),
        (Flaw::OnlyForward, "in any order"),
        (Flaw::NeedsState, "from a new state"),
        (Flaw::OneBlockAtATime, "`advance` must go as far"),
        (Flaw::AdvanceToRead, "`advance_to_read` must agree"),
        (Flaw::ValueAfterRestart, "positions must outlast"),
        (Flaw::Key, "`key` must give"),
        (Flaw::ValueFromKey, "`key` must give"),
        (Flaw::KeyOfLastRead, "`key` must give"),
        (Flaw::AdvanceNeedsState, "every call must work from a new state"),
        (Flaw::AdvanceAfterRestart, "positions must outlast"),
        (Flaw::First, "`first` must outlast"),
        (Flaw::Neighbours, "`block_neighbours`"),
        (Flaw::TooFew, "entry 201: no such entry"),
    ] {
        let error = check(flaw).expect_err(expected).to_string();
        assert!(error.contains(expected), "{error}");
    }
}

/// The index of `runs`, whose view must keep the old value for an old snapshot.
fn index_through<R: Run<Error: std::fmt::Debug>>(runs: Vec<R>) -> Vec<u8> {
    let index = RemixBuilder::new(9).build(&runs).unwrap();
    let view = Remix::open(&index[..], index.len() as u64, runs).unwrap();
    let mut scratch = Scratch::default();
    assert_eq!(view.get_at(b"k", 4, &mut scratch).unwrap().unwrap().value, b"old");
    assert_eq!(view.live_keys(), 0);
    index.clone()
}

#[test]
fn a_pointer_to_a_run_is_a_run() {
    let writes = vec![Write { key: b"k".into(), value: Some(b"old".into()), sequence: 3 }];
    let data = [RunData { id: 1, writes, ..<_>::default() }.deleting_at(b"a", None, 5)];
    let open = || data.iter().map(|run| HostRun::new(run, true, &<_>::default()));
    let plain: Vec<_> = open().collect();
    #[allow(clippy::arc_with_non_send_sync, reason = "only the pointer is under test")]
    let indexes = [
        index_through(plain.iter().collect()),
        index_through(open().map(Box::new).collect()),
        index_through(open().map(Rc::new).collect()),
        index_through(open().map(Arc::new).collect()),
    ];
    assert!(indexes.iter().all(|index| *index == RemixBuilder::new(9).build(&plain).unwrap()));
}
