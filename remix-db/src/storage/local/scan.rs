//! One pass through a folder's logs, which finds how far each goes and how much of it is on disk.

use std::io::Read;
use std::ops::Range;

use crate::Result;
use crate::catalog::Catalog;
use crate::files::{FileName, Folder};
use crate::log::{Ending, LogFile, LogReader};

/// What a scan found of one log.
pub(super) struct Scanned {
    /// With as much as is known to be on disk.
    pub(super) file: LogFile,
    /// From the start of the first batch's record to the end of the last one's.
    pub(super) batches: Range<u64>,
    /// Whether the file has more than a mark after the log's end.
    pub(super) has_leftovers: bool,
}

/// Takes a log's name, and the offset and the bytes of one of its batches.
pub(super) type Visit<'a> = &'a mut dyn FnMut(FileName, (u64, &[u8])) -> Result<()>;

/// The catalog's logs, in order.
pub(super) fn logs_of(catalog: &Catalog) -> Vec<(LogFile, Ending)> {
    let files = catalog.logs.files();
    let ending = |number| if number + 2 < files.len() { Ending::Sealed } else { Ending::Open };
    files.iter().enumerate().map(|(number, &file)| (file, ending(number))).collect()
}

/// Visits every batch of the catalog's logs, in order.
pub(super) fn scan(folder: &Folder, catalog: &Catalog, visit: Visit<'_>) -> Result<Vec<Scanned>> {
    let open = |log: (LogFile, Ending)| {
        LogReader::new(folder, catalog.store_id, log, folder.stream(log.0.name())?)
    };
    let mut logs = logs_of(catalog);
    // The last log is opened first. If it was started it seals the one before, which is therefore
    // whole by the time that it is read, even beside a writer.
    let last = logs.pop().map(open).transpose()?;
    if let (Some((before, _)), Some(last)) = (logs.last_mut(), &last) {
        before.synced_bytes = before.synced_bytes.max(last.first().unwrap_or(0));
    }
    logs.into_iter().map(open).chain(last.map(Ok)).map(|it| scan_one(it?, visit)).collect()
}

fn scan_one(mut reader: LogReader<'_, impl Read>, visit: Visit<'_>) -> Result<Scanned> {
    let (name, mut start, mut end) = (reader.file().name(), None, 0);
    while let Some(batch @ (offset, _)) = reader.next_batch()? {
        visit(name, batch)?;
        (start, end) = (start.or(Some(offset)), reader.offset());
    }
    let has_leftovers = reader.has_leftovers()?;
    Ok(Scanned { file: reader.file(), batches: start.unwrap_or(0)..end, has_leftovers })
}

impl Scanned {
    /// Visits the same batches again, from a new `stream` of the file. It fails if any has gone.
    pub(super) fn revisit(
        &self,
        folder: &Folder,
        store_id: u64,
        stream: impl Read,
        visit: Visit<'_>,
    ) -> Result<()> {
        let log = (LogFile { synced_bytes: self.batches.end, ..self.file }, Ending::Sealed);
        scan_one(LogReader::new(folder, store_id, log, stream)?, visit).map(drop)
    }
}
