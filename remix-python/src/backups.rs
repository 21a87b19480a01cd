//! The backups in a folder or a bucket.

use std::path::PathBuf;
use std::time::SystemTime;

use pyo3::prelude::*;
use remix_db::store::Process;

use crate::error::forked;
use crate::location::Location;
use crate::store::interruptible;
use crate::target::Target;

/// What `remixdb.Backups` wraps.
#[pyclass(frozen, module = "remixdb._native")]
pub(crate) struct Backups {
    backups: remix_db::Backups,
    process: Process,
}

impl Backups {
    fn call<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&remix_db::Backups) -> remix_db::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let backups = self.process.is_current().then(|| self.backups.clone()).ok_or_else(forked)?;
        interruptible(py, move || work(&backups))
    }
}

#[pymethods]
impl Backups {
    #[new]
    fn new(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        let location = Location::new(py, path)?;
        let backups = interruptible(py, move || match location {
            Location::Folder(path) => remix_db::Backups::open(path),
            Location::Bucket(bucket) => remix_db::Backups::open_store(*bucket),
        })?;
        Ok(Self { backups, process: Process::current() })
    }

    fn add(&self, py: Python<'_>, target: &Target) -> PyResult<u64> {
        target.store.check_open()?;
        let db = target.store.db.clone();
        self.call(py, move |backups| backups.add(&db))
    }

    fn list(&self, py: Python<'_>) -> PyResult<Vec<(u64, SystemTime, u64, u64)>> {
        let backups = self.call(py, remix_db::Backups::list)?;
        Ok(backups.iter().map(|it| (it.id, it.time, it.bytes, it.copied_bytes)).collect())
    }

    fn restore(&self, py: Python<'_>, id: u64, path: PathBuf) -> PyResult<()> {
        let location = Location::new(py, path)?;
        self.call(py, move |backups| match location {
            Location::Folder(path) => backups.restore(id, path),
            Location::Bucket(bucket) => backups.restore_to_store(id, *bucket),
        })
    }

    fn keep_last(&self, py: Python<'_>, count: usize) -> PyResult<(u64, u64)> {
        self.call(py, move |backups| backups.keep_last(count)).map(|it| (it.backups, it.bytes))
    }
}
