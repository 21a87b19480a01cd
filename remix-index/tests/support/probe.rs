//! A block source that behaves as a cache does, records what is asked of it, and can fail.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;

use remix_index::{Block, BlockSource, Compression, FileError, KeyOrder, Remix, Run, Table};

use super::model::RunData;

/// The error of a read that a test made fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Injected;

/// Decides which reads fail. Its clones share one count.
#[derive(Clone, Debug, Default)]
pub(crate) struct Faults(Rc<Schedule>);

#[derive(Debug, Default)]
struct Schedule {
    reads: Cell<u64>,
    period: Cell<u64>,
}

impl Faults {
    /// From now on, every `period`-th read fails; none if it is zero.
    pub(crate) fn fail_every(&self, period: u64) {
        self.0.reads.set(0);
        self.0.period.set(period);
    }

    pub(crate) fn reads(&self) -> u64 {
        self.0.reads.get()
    }

    pub(crate) fn read(&self) -> Result<(), Injected> {
        self.0.reads.set(self.reads() + 1);
        if self.reads().is_multiple_of(self.0.period.get()) { Err(Injected) } else { Ok(()) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// A read that its pin could not serve.
    Load(Range<u64>),
    Hint(Range<u64>),
    ReadAhead(Range<u64>),
}

#[derive(Debug)]
pub(crate) struct Probe {
    bytes: Vec<u8>,
    faults: Faults,
    checked: RefCell<HashSet<Range<u64>>>,
    events: RefCell<Vec<Event>>,
}

/// It knows its range and not its file, so a pin that strays to another file gives wrong bytes.
#[derive(Default)]
pub(crate) struct Pin {
    range: Option<Range<u64>>,
    bytes: Vec<u8>,
}

type ProbedView<'a, R, O> = Remix<Probe, &'a [R], O>;

impl Probe {
    pub(crate) fn new(bytes: Vec<u8>) -> Self {
        let (faults, checked, events) = Default::default();
        Self { bytes, faults, checked, events }
    }

    pub(crate) fn with_faults(self, faults: &Faults) -> Self {
        Self { faults: faults.clone(), ..self }
    }

    pub(crate) fn open_table(self) -> Result<Table<Self>, FileError<Injected>> {
        let file_bytes = self.bytes.len() as u64;
        Table::open(self, file_bytes)
    }

    pub(crate) fn open_view<R: Run, O: KeyOrder>(
        self,
        runs: &[R],
        order: O,
    ) -> Result<ProbedView<'_, R, O>, remix_index::Error<Injected, R::Error>> {
        let file_bytes = self.bytes.len() as u64;
        Remix::open_with_order(self, file_bytes, runs, order)
    }

    pub(crate) fn take_events(&self) -> Vec<Event> {
        self.events.take()
    }

    /// How many loads started below `end` since the events were last taken.
    pub(crate) fn take_loads(&self, end: u64) -> usize {
        let is_counted = |event: &&Event| matches!(event, Event::Load(at) if at.start < end);
        self.take_events().iter().filter(is_counted).count()
    }

    fn lend_block<'a>(
        &self,
        block: Block,
        pin: &'a mut Pin,
        expand: impl FnOnce(&[u8]) -> Result<Vec<u8>, FileError>,
    ) -> Result<&'a [u8], FileError<Injected>> {
        if pin.range != Some(block.range()) {
            *pin = Pin::default();
            let mut bytes = self.load(block.range()).map_err(FileError::Source)?;
            if block.is_compressed() || !self.checked.borrow().contains(&block.range()) {
                bytes = expand(&bytes).map_err(FileError::widen)?;
                self.checked.borrow_mut().insert(block.range());
            }
            *pin = Pin { range: Some(block.range()), bytes };
        }
        Ok(&pin.bytes)
    }

    fn load(&self, at: Range<u64>) -> Result<Vec<u8>, Injected> {
        self.faults.read()?;
        self.events.borrow_mut().push(Event::Load(at.clone()));
        Ok(self.bytes[..].read(at, &mut ()).unwrap().to_vec())
    }
}

impl BlockSource for Probe {
    type Error = Injected;
    type Pin = Pin;

    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut Pin) -> Result<&'a [u8], Injected> {
        *pin = Pin { range: None, bytes: self.load(at)? };
        Ok(&pin.bytes)
    }

    fn prefetch(&self, ranges: &[Range<u64>]) {
        self.events.borrow_mut().extend(ranges.iter().cloned().map(Event::Hint));
    }

    fn read_ahead(&self, at: Range<u64>) {
        self.events.borrow_mut().push(Event::ReadAhead(at));
    }

    #[inline(never)]
    fn read_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut Pin,
    ) -> Result<&'a [u8], FileError<Injected>> {
        self.lend_block(block, pin, |stored| block.expand(stored))
    }

    fn read_block_with<'a>(
        &'a self,
        block: Block,
        dictionary: &remix_index::Dictionary,
        pin: &'a mut Pin,
    ) -> Result<&'a [u8], FileError<Injected>> {
        self.lend_block(block, pin, |stored| block.expand_with(stored, dictionary))
    }
}

pub(crate) fn tables(
    runs: &[RunData],
    order: &impl KeyOrder,
    compression: Compression,
) -> Vec<Table<Probe>> {
    let open = |run: &RunData| Probe::new(run.table_file(order, compression)).open_table().unwrap();
    runs.iter().map(open).collect()
}

/// How many data blocks the tables have loaded since their events were last taken.
pub(crate) fn take_data_loads(tables: &[Table<Probe>]) -> usize {
    tables.iter().map(|table| table.source().take_loads(table.data_bytes())).sum()
}
