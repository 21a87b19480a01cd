//! Following a folder's logs: the place in each, and the memtables of all that comes before.
//!
//! New records are first only scanned, and replayed once their catalog is known to be the newest.
//! A scan is much faster than a writer, so that a follower soon gets through one between two commits.

use std::io::Read;
use std::mem;
use std::ops::Range;

use super::scan::logs_of;
use crate::Result;
use crate::catalog::Catalog;
use crate::files::Folder;
use crate::functions::Definitions;
use crate::log::{Ending, LogFile, LogReader};
use crate::storage::Replay;

type Stream = Box<dyn Read + Send>;

#[derive(Default)]
pub(super) struct LogTail {
    /// One for each log of the catalog, in order.
    places: Vec<Place>,
    replay: Replay,
}

/// How far one log has been read.
struct Place {
    file: LogFile,
    ending: Ending,
    /// What its first record says, once it has been started.
    first: Option<u64>,
    /// Where the last whole record ends.
    scanned_end: u64,
    /// The batches that are in no memtable yet. It always ends with the last batch, or at zero.
    pending: Range<u64>,
    /// Which memtables have its other batches, if there are any.
    held_by: Option<Holder>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holder {
    Active,
    Frozen,
}

/// Each log with pending batches, open at the first of those, so that the writer cannot take it away.
pub(super) struct PinnedLogs(Vec<(usize, Stream)>);

impl LogTail {
    pub(super) fn replay(&self) -> &Replay {
        &self.replay
    }

    /// Moves on to the logs of `catalog`. It keeps the memtables if those logs still start with
    /// just what they hold.
    pub(super) fn adopt(&mut self, catalog: &Catalog) {
        let logs = logs_of(catalog);
        let entry = |place: &Place| logs.iter().find(|(file, _)| file.number == place.file.number);
        let is_frozen = |place: &Place| place.held_by == Some(Holder::Frozen);
        if self.places.iter().all(|place| !is_frozen(place) || entry(place).is_none()) {
            self.places.retain(|place| !is_frozen(place));
            self.replay.retire_frozen();
        }
        // A recovery seals a log where it is known to be on disk, and copies or drops the rest.
        let fits = |place: &Place| match entry(place) {
            Some((file, Ending::Sealed)) => place.pending.end <= file.synced_bytes,
            Some(_) => true,
            None => place.held_by.is_none(),
        };
        if !self.places.iter().all(fits) {
            *self = Self::default();
        }
        let mut known = mem::take(&mut self.places);
        for (file, ending) in logs {
            let found = known.iter().position(|place| place.file.number == file.number);
            let place = found.map_or_else(|| Place::new(file), |it| known.swap_remove(it));
            self.places.push(Place { file, ending, ..place });
        }
        self.replay.forget_dropped(catalog);
    }

    /// Finds how far the logs go now.
    pub(super) fn scan(&mut self, folder: &Folder, store_id: u64) -> Result<PinnedLogs> {
        if let Some((last, earlier)) = self.places.split_last_mut() {
            // If the last log was started it seals the one before, which is therefore whole by the
            // time that it is read.
            last.scan(folder, store_id)?;
            if let (Some(before), Some(sealed_at)) = (earlier.last_mut(), last.first) {
                before.file.synced_bytes = before.file.synced_bytes.max(sealed_at);
            }
            earlier.iter_mut().try_for_each(|place| place.scan(folder, store_id))?;
        }
        let behind = self.places.iter().enumerate().filter(|(_, it)| !it.pending.is_empty());
        let pin = |(number, place): (usize, &Place)| {
            Ok((number, folder.stream_from(place.file.name(), place.pending.start)?))
        };
        behind.map(pin).collect::<Result<_>>().map(PinnedLogs)
    }

    /// Replays what the last scan found. A failure can leave a part of a batch in the memtables,
    /// so they must not be shown again.
    pub(super) fn apply(
        &mut self,
        folder: &Folder,
        (catalog, definitions): (&Catalog, &Definitions),
        PinnedLogs(streams): PinnedLogs,
    ) -> Result<()> {
        for (number, stream) in streams {
            if number + 1 == self.places.len() && self.places[number].held_by.is_none() {
                self.switch();
            }
            let Place { file, pending, held_by, .. } = &mut self.places[number];
            let log = (LogFile { synced_bytes: pending.end, ..*file }, Ending::Sealed);
            let mut reader =
                LogReader::resume(folder, catalog.store_id, log, pending.start, stream);
            while let Some(batch) = reader.next_batch()? {
                self.replay.apply(folder, (catalog, definitions), file.name(), batch)?;
            }
            (pending.start, *held_by) = (pending.end, Some(Holder::Active));
        }
        Ok(())
    }

    /// The writer has begun its last log, so its next flush will retire all the others. If some are
    /// frozen already it has crashed and recovered, and that flush will cost a replay of the last.
    fn switch(&mut self) {
        if self.places.iter().all(|place| place.held_by != Some(Holder::Frozen)) {
            self.replay.freeze();
            for holder in self.places.iter_mut().flat_map(|place| &mut place.held_by) {
                *holder = Holder::Frozen;
            }
        }
    }
}

impl Place {
    fn new(file: LogFile) -> Self {
        let (ending, pending) = (Ending::Open, 0..0);
        Self { file, ending, first: None, scanned_end: 0, pending, held_by: None }
    }

    fn scan(&mut self, folder: &Folder, store_id: u64) -> Result<()> {
        let (log, name, offset) = ((self.file, self.ending), self.file.name(), self.scanned_end);
        if self.ending == Ending::Sealed && offset >= self.file.synced_bytes.max(1) {
            return Ok(());
        }
        let mut reader = match self.first {
            Some(_) => {
                LogReader::resume(folder, store_id, log, offset, folder.stream_from(name, offset)?)
            }
            None => LogReader::new(folder, store_id, log, folder.stream(name)?)?,
        };
        let mut pending = self.pending.clone();
        while let Some((offset, _)) = reader.next_batch()? {
            pending = if pending.is_empty() { offset } else { pending.start }..reader.offset();
        }
        (self.first, self.scanned_end) = (self.first.or(reader.first()), reader.offset());
        self.pending = pending;
        Ok(())
    }
}
