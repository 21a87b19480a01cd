//! A run as another engine might have it, which holds a view to the contract of `Run`.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use remix_index::{Entry, Position, Run};

use super::model::RunData;
use super::probe::{Faults, Injected};

const BLOCK_ENTRIES: usize = 5;

/// Its keys are lent from a buffer, and its positions may be sparse, unordered and wide.
/// It panics if it is asked for an entry that does not exist, or given another run's state.
pub(crate) struct HostRun {
    pub(crate) data: RunData,
    is_sparse: bool,
    faults: Faults,
    /// How many keys and entries have been read.
    pub(crate) reads: Cell<u64>,
    /// The numbers of the entries that have been hinted.
    pub(crate) hinted: RefCell<Vec<usize>>,
}

#[derive(Default)]
pub(crate) struct Decoder {
    run: Option<u64>,
    key: Vec<u8>,
}

/// An odd number and its inverse modulo 2⁶⁴, which scatter entry numbers and gather them again.
const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;
const GATHER: u64 = 0xF1DE_83E1_9937_733D;
const _: () = assert!(SCATTER.wrapping_mul(GATHER) == 1);

impl HostRun {
    pub(crate) fn dense(runs: &[RunData]) -> Vec<Self> {
        runs.iter().map(|data| Self::new(data, false, &Faults::default())).collect()
    }

    pub(crate) fn new(data: &RunData, is_sparse: bool, faults: &Faults) -> Self {
        let (reads, hinted) = Default::default();
        Self { data: data.clone(), is_sparse, faults: faults.clone(), reads, hinted }
    }

    fn position(&self, number: usize) -> Position {
        let number = number as u64;
        Position(if self.is_sparse { (number + 1).wrapping_mul(SCATTER) } else { number })
    }

    fn number(&self, from: Position, distance: u32) -> usize {
        let from = if self.is_sparse { from.0.wrapping_mul(GATHER) - 1 } else { from.0 };
        let number = from as usize + distance as usize;
        assert!(number < self.data.writes.len(), "run {} has no entry {number}", self.data.id);
        number
    }

    fn claim(&self, state: &mut Decoder) {
        assert_eq!(*state.run.get_or_insert(self.data.id), self.data.id, "another run's state");
    }
}

/// The reads of all the runs since this was last called.
pub(crate) fn take_reads<'a>(runs: impl IntoIterator<Item = &'a HostRun>) -> u64 {
    runs.into_iter().map(|run| run.reads.take()).sum()
}

impl Run for HostRun {
    type Error = Injected;
    type State = Decoder;

    fn id(&self) -> u64 {
        self.data.id
    }

    fn entry_count(&self) -> u64 {
        self.data.writes.len() as u64
    }

    #[inline(never)]
    fn entry<'a>(&'a self, at: Position, state: &'a mut Decoder) -> Result<Entry<'a>, Injected> {
        self.claim(state);
        self.faults.read()?;
        self.reads.set(self.reads.get() + 1);
        let mut entry = self.data.writes[self.number(at, 0)].entry();
        entry.key.clone_into(&mut state.key);
        entry.key = &state.key;
        Ok(entry)
    }

    fn key<'a>(&'a self, at: Position, state: &'a mut Decoder) -> Result<Entry<'a>, Injected> {
        let mut entry = self.entry(at, state)?;
        entry.value = &[];
        Ok(entry)
    }

    fn first(&self) -> Position {
        self.position(0)
    }

    #[inline(never)]
    fn advance(&self, from: Position, by: u32, state: &mut Decoder) -> Result<Position, Injected> {
        assert!(by <= 64);
        self.claim(state);
        self.faults.read()?;
        Ok(self.position(self.number(from, by)))
    }

    fn block_neighbours(&self, at: Position, _: &Decoder) -> (u32, u32) {
        let number = self.number(at, 0);
        let before = number % BLOCK_ENTRIES;
        let after = (BLOCK_ENTRIES - before).min(self.data.writes.len() - number) - 1;
        (before as u32, after as u32)
    }

    #[inline(never)]
    fn prefetch(&self, from: Position, entries: Range<u32>, state: &mut Decoder) {
        self.claim(state);
        self.hinted.borrow_mut().extend(entries.map(|distance| self.number(from, distance)));
    }

    fn deleted_ranges_with_sequence(
        &self,
        mut each: impl FnMut(&[u8], Option<&[u8]>, u64),
    ) -> Result<(), Injected> {
        self.faults.read()?;
        self.data.ranges().for_each(|(start, end, sequence)| each(start, end, sequence));
        Ok(())
    }
}
