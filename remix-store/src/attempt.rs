//! Reads that stop at a missing block, and start again once it has come.
//!
//! A search costs far less than a round trip. So during an *attempt* no [`File`](crate::File) waits:
//! a read of bytes that are not at hand fails, and is noted. When the attempt ends, all that it missed
//! or hinted is fetched at once. So searches in many levels, or for many keys, share their round
//! trips, and an async call needs no thread.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use crate::cache::FileNumber;
use crate::{Fetch, ReadAt};

const PAGE: u64 = remix_index::PAGE_BYTES as u64;

thread_local! {
    static CURRENT: RefCell<Option<Notes>> = const { RefCell::new(None) };
}

/// The attempts at one piece of work.
#[derive(Debug, Default)]
pub struct Attempts {
    notes: Notes,
    /// What the last attempt missed.
    awaited: Vec<Fetch>,
}

/// How an attempt ended.
#[derive(Debug)]
pub enum Attempted<T> {
    /// With this result, which no missing block has caused.
    Done(T),
    /// At blocks that are now on their way.
    Waiting,
    /// At a read of a local disk, which only a thread can wait for.
    NeedsThread,
}

#[derive(Debug, Default)]
struct Notes {
    files: HashMap<FileNumber, FileNotes>,
    misses: usize,
    needs_thread: bool,
}

#[derive(Debug)]
struct FileNotes {
    reader: Arc<dyn ReadAt>,
    missed: Vec<Range<u64>>,
    hinted: Vec<Range<u64>>,
    /// All that earlier attempts fetched. A cache may drop it, and the work would then never end.
    fetches: Vec<Fetch>,
}

impl Attempts {
    /// Makes one attempt. `work` must have no effect that a failed read leaves half done.
    pub fn run<T, E>(&mut self, work: impl FnOnce() -> Result<T, E>) -> Attempted<Result<T, E>> {
        let (outcome, notes) = with_current(Some(mem::take(&mut self.notes)), work);
        let Notes { mut files, misses, needs_thread } = notes.unwrap_or_default();
        if outcome.is_ok() || (misses == 0 && !needs_thread) {
            files.values().for_each(FileNotes::pass_on_hints);
            return Attempted::Done(outcome);
        }
        self.awaited.clear();
        files.values_mut().for_each(|file| file.fetch(&mut self.awaited));
        if needs_thread || self.awaited.is_empty() {
            return Attempted::NeedsThread;
        }
        self.notes.files = files;
        Attempted::Waiting
    }

    /// Ready once the next attempt can get further than the last.
    pub fn poll_wait(&mut self, context: &Context<'_>) -> Poll<()> {
        while let Some(fetch) = self.awaited.last() {
            ready!(fetch.poll_end(context));
            self.awaited.pop();
        }
        Poll::Ready(())
    }
}

impl FileNotes {
    fn pass_on_hints(&self) {
        if !self.hinted.is_empty() {
            self.reader.will_need(&self.hinted);
        }
    }

    fn fetch(&mut self, awaited: &mut Vec<Fetch>) {
        let missed = mem::take(&mut self.missed);
        // A hint is of whole pages, and so may be wider than the block that has been fetched for it.
        let covers = |Range { start, end }: Range<u64>, hint: &Range<u64>| {
            start - start % PAGE <= hint.start && hint.end <= end.next_multiple_of(PAGE)
        };
        self.hinted.retain(|hint| !self.fetches.iter().any(|fetch| covers(fetch.range(), hint)));
        let mut ranges = Vec::from_iter(missed.iter().cloned().chain(self.hinted.drain(..)));
        ranges.sort_unstable_by_key(|range| range.start);
        if !ranges.is_empty() {
            self.fetches.append(&mut self.reader.fetch(&ranges));
        }
        let is_missed = |fetch: &&Fetch| {
            let Range { start, end } = fetch.range();
            missed.iter().any(|range| range.start < end && start < range.end)
        };
        awaited.extend(self.fetches.iter().filter(is_missed).cloned());
    }
}

/// Makes attempts at `work`, and waits between them, until one is done. Within another attempt it
/// runs `work` once, and leaves the waiting to that.
pub fn until_done<T, E>(mut work: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    if is_under_way() {
        return work();
    }
    let mut attempts = Attempts::default();
    loop {
        match attempts.run(&mut work) {
            Attempted::Done(outcome) => return outcome,
            Attempted::Waiting => attempts.awaited.iter().for_each(Fetch::wait_for_end),
            Attempted::NeedsThread => return work(),
        }
    }
}

/// Runs a caller's own function, whose reads must wait as they would anywhere else.
pub fn outside<T>(work: impl FnOnce() -> T) -> T {
    if is_under_way() { with_current(None, work).0 } else { work() }
}

/// Call it before I/O that only a thread can wait for. It fails during an attempt.
pub fn check_may_block() -> io::Result<()> {
    with_notes(|notes| notes.needs_thread = true).map_or(Ok(()), |()| Err(missing()))
}

/// As [`ReadAt::read_at`], but during an attempt it does not wait.
pub(crate) fn read_at(
    (number, reader): (FileNumber, &Arc<dyn ReadAt>),
    offset: u64,
    buffer: &mut [u8],
) -> io::Result<usize> {
    let fetched = with_notes(|notes| {
        let mut fetches = notes.files.get(&number)?.fetches.iter().rev();
        fetches.find(|fetch| fetch.range().contains(&offset) && fetch.has_ended()).cloned()
    });
    let Some(fetched) = fetched else { return reader.read_at(offset, buffer) };
    // The reader goes first, so that it can let go of what has been read.
    if let Some(outcome) = reader.read_at_hand(offset, buffer) {
        return outcome;
    }
    if let Some(fetch) = fetched {
        return fetch.read_at(offset, buffer);
    }
    with_notes(|notes| {
        notes.misses += 1;
        notes.of(number, reader).missed.push(offset..offset + buffer.len() as u64);
    });
    Err(missing())
}

/// As [`ReadAt::will_need`]. During an attempt the hints wait for its end.
pub(crate) fn will_need((number, reader): (FileNumber, &Arc<dyn ReadAt>), ranges: &[Range<u64>]) {
    if with_notes(|notes| notes.of(number, reader).hinted.extend_from_slice(ranges)).is_none() {
        reader.will_need(ranges);
    }
}

impl Notes {
    fn of(&mut self, number: FileNumber, reader: &Arc<dyn ReadAt>) -> &mut FileNotes {
        self.files.entry(number).or_insert_with(|| FileNotes {
            reader: Arc::clone(reader),
            missed: Vec::new(),
            hinted: Vec::new(),
            fetches: Vec::new(),
        })
    }
}

fn is_under_way() -> bool {
    with_notes(|_| ()).is_some()
}

fn missing() -> io::Error {
    ErrorKind::WouldBlock.into()
}

/// `None` unless this thread is in an attempt.
fn with_notes<T>(use_notes: impl FnOnce(&mut Notes) -> T) -> Option<T> {
    CURRENT.try_with(|current| current.borrow_mut().as_mut().map(use_notes)).ok()?
}

/// Runs `work` with `notes` as this thread's, and gives them back.
fn with_current<T>(notes: Option<Notes>, work: impl FnOnce() -> T) -> (T, Option<Notes>) {
    /// Puts the earlier notes back, after a panic too.
    struct Restore(Option<Notes>);

    impl Drop for Restore {
        fn drop(&mut self) {
            swap(self.0.take());
        }
    }

    fn swap(notes: Option<Notes>) -> Option<Notes> {
        CURRENT.try_with(|current| current.replace(notes)).ok()?
    }

    let _restore = Restore(swap(notes));
    (work(), swap(None))
}
