//! Keeping the log short. Every opening, a reader's too, fetches each of its objects.

use super::Collector;
use crate::engine::Engine;
use crate::engine::recovery::LOG_BYTES_TO_KEEP;
use crate::{Error, Result};

/// A running writer flushes at this many objects, however little they hold.
const MOST_LOG_OBJECTS: u64 = 1024;

/// A writer that opens or closes flushes a log of more objects.
const LOG_OBJECTS_TO_KEEP: u64 = 64;

impl Engine {
    /// If a flush is under way, a later call will do it.
    pub(in crate::engine) fn end_long_log(&self) -> Result<()> {
        let objects = self.writer.lock().logs()?.active.objects();
        if objects.end - objects.start >= MOST_LOG_OBJECTS {
            self.try_switch(objects.start)?;
        }
        Ok(())
    }

    pub(super) fn is_log_worth_flushing(&self) -> Result<bool> {
        let mut writer = self.writer.lock();
        let recorded = writer.version.catalog.logs;
        let logs = writer.logs()?;
        let objects = logs.extent(recorded, None).objects();
        Ok(logs.bytes() > LOG_BYTES_TO_KEEP || objects.end - objects.start > LOG_OBJECTS_TO_KEEP)
    }

    /// Closes a writer whose log is all up. A writer that has taken over meanwhile has all of it,
    /// so that is no failure.
    pub(in crate::engine) fn hand_over(&self, collector: &Collector) -> Result<()> {
        let flushed = if self.is_log_worth_flushing()? { self.flush() } else { Ok(()) };
        match flushed.and_then(|()| self.record_logs()) {
            Err(Error::Fenced) => return Ok(()),
            outcome => outcome?,
        }
        self.empty_trash();
        collector.close(&self.folder);
        Ok(())
    }
}
