//! What a Python object stands for: one keyspace, in the present, a snapshot or a transaction.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyDict;
use remix_db::{Health, Keyspace, KeyspaceOptions, Snapshot, Transaction, View};

use crate::error::{NoSuchKeyspaceError, OrRaise, exception};
use crate::location::Location;
use crate::options::{DurabilityName, Keywords};
use crate::range::{Edge, Range};
use crate::slot::Slot;
use crate::stats;
use crate::store::{Store, interruptible};

/// A keyspace and its scope. It has the calls that the Python classes wrap, where a call's cost is small.
#[pyclass(frozen, module = "remixdb._native")]
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) scope: Scope,
    pub(crate) keyspace: Keyspace,
    pub(crate) store: Arc<Store>,
}

#[derive(Clone)]
pub(crate) enum Scope {
    Present,
    Snapshot(Arc<Slot<Snapshot>>),
    Transaction(Arc<Slot<Transaction>>),
}

/// Opens a store, and gives its default keyspace.
#[pyfunction]
pub(crate) fn open(py: Python<'_>, path: PathBuf, options: &Bound<'_, PyDict>) -> PyResult<Target> {
    let keywords = Keywords::new(options)?;
    let (options, set_up_bucket) = (keywords.store()?, keywords.bucket()?);
    // A mistyped option must not create a store, or take one over.
    drop(keywords.copy()?.keyspace(KeyspaceOptions::new())?);
    let (db, is_in_bucket) = match Location::new(py, path)? {
        Location::Folder(path) => (py.detach(|| options.open(path)), false),
        Location::Bucket(bucket) => {
            let bucket = set_up_bucket(*bucket);
            (py.detach(|| options.open_store(bucket)), true)
        }
    };
    let store = Arc::new(Store::new(py, db.or_raise()?, is_in_bucket));
    let default = Target { scope: Scope::Present, keyspace: Keyspace::clone(&store.db), store };
    default.configured(py, default.keyspace.name(), keywords)
}

impl Target {
    /// The keyspace as this scope shows it now.
    #[inline]
    pub(crate) fn view(&self, py: Python<'_>) -> PyResult<View> {
        self.store.check_open()?;
        match &self.scope {
            Scope::Present => Ok(self.keyspace.view()),
            Scope::Snapshot(slot) => slot.with(py, |snapshot| self.keyspace.at(snapshot)),
            Scope::Transaction(slot) => slot.with(py, |it| it.view(&self.keyspace)),
        }
    }

    /// Opens or creates a keyspace, and changes just the options that are named.
    fn configured(&self, py: Python<'_>, name: &str, keywords: Keywords<'_>) -> PyResult<Self> {
        let db = &self.store.db;
        let keyspace = if keywords.is_empty() {
            py.detach(|| db.keyspace(name))
        } else {
            let stored =
                db.existing_keyspace(name).map(|it| it.options()).transpose().or_raise()?;
            let options = keywords.keyspace(stored.unwrap_or_default())?;
            py.detach(|| db.keyspace_with(name, options))
        };
        Ok(Self { keyspace: keyspace.or_raise()?, ..self.clone() })
    }

    fn db(&self) -> PyResult<&remix_db::Db> {
        self.store.check_open().map(|()| &self.store.db)
    }
}

#[pymethods]
impl Target {
    #[getter]
    fn name(&self) -> &str {
        self.keyspace.name()
    }

    fn open_keyspace(&self, name: &str, options: &Bound<'_, PyDict>) -> PyResult<Self> {
        self.store.check_open()?;
        self.configured(options.py(), name, Keywords::new(options)?)
    }

    /// The same scope, on a keyspace that exists.
    fn existing_keyspace(&self, name: &str) -> PyResult<Self> {
        let missing = || NoSuchKeyspaceError::new_err(format!("there is no keyspace {name:?}"));
        let keyspace = self.db()?.existing_keyspace(name).ok_or_else(missing)?;
        Ok(Self { keyspace, ..self.clone() })
    }

    /// The same scope, on the keyspace of `other`.
    fn on_keyspace_of(&self, other: &Self) -> PyResult<Self> {
        if !Arc::ptr_eq(&self.store, &other.store) {
            return Err(exception(&remix_db::Error::WrongStore));
        }
        Ok(Self { keyspace: other.keyspace.clone(), ..self.clone() })
    }

    fn keyspace_names(&self) -> PyResult<Vec<String>> {
        Ok(self.db()?.keyspace_names())
    }

    fn drop_keyspace(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        py.detach(|| self.store.db.drop_keyspace(name)).or_raise()
    }

    fn snapshot(&self) -> PyResult<Self> {
        let slot = Slot::new("snapshot", self.db()?.snapshot());
        Ok(Self { scope: Scope::Snapshot(Arc::new(slot)), ..self.clone() })
    }

    fn transaction(&self, py: Python<'_>) -> PyResult<Self> {
        let db = self.db()?;
        let slot = Slot::new("transaction", py.detach(|| db.transaction()));
        Ok(Self { scope: Scope::Transaction(Arc::new(slot)), ..self.clone() })
    }

    /// Commits a transaction. Other scopes have nothing to commit.
    fn commit(&self, py: Python<'_>, durability: Option<DurabilityName>) -> PyResult<()> {
        self.store.check_open()?;
        let Scope::Transaction(slot) = &self.scope else { return Ok(()) };
        self.store.write(py, || match durability {
            Some(DurabilityName(level)) => slot.take()?.commit_with(level).or_raise(),
            None => slot.take()?.commit().or_raise(),
        })
    }

    /// Lets go of a snapshot or a transaction, if it has not ended.
    fn discard(&self, py: Python<'_>) {
        match &self.scope {
            _ if self.store.is_inherited() => {}
            Scope::Present => {}
            Scope::Snapshot(slot) => py.detach(|| drop(slot.take())),
            Scope::Transaction(slot) => py.detach(|| drop(slot.take())),
        }
    }

    /// Whether it is a transaction that has been committed or discarded.
    fn has_ended(&self, py: Python<'_>) -> bool {
        !self.store.is_inherited()
            && matches!(&self.scope, Scope::Transaction(slot) if slot.has_ended(py))
    }

    fn compact(
        &self,
        py: Python<'_>,
        start: Edge<'_>,
        stop: Edge<'_>,
        prefix: Edge<'_>,
    ) -> PyResult<()> {
        let (keyspace, range) = (self.keyspace.clone(), Range::new(start, stop, prefix));
        interruptible(py, move || keyspace.compact(range))
    }

    fn flush(&self, py: Python<'_>) -> PyResult<()> {
        let db = self.db()?.clone();
        interruptible(py, move || db.flush())
    }

    fn checkpoint(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        let (db, location) = (self.db()?.clone(), Location::new(py, path)?);
        interruptible(py, move || match location {
            Location::Folder(path) => db.checkpoint(path),
            Location::Bucket(bucket) => db.checkpoint_to_store(*bucket),
        })
    }

    fn sync(&self, py: Python<'_>) -> PyResult<()> {
        py.detach(|| self.store.db.sync()).or_raise()
    }

    fn refresh(&self, py: Python<'_>) -> PyResult<()> {
        py.detach(|| self.store.db.refresh()).or_raise()
    }

    fn stats<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let db = self.db()?;
        stats::to_dict(py, &py.detach(|| db.stats()))
    }

    /// The name of the store's state, and the failure that caused it.
    fn health(&self, py: Python<'_>) -> (&'static str, Option<PyErr>) {
        let (state, cause) = match py.detach(|| self.store.db.health()) {
            Health::Writing => ("writing", None),
            Health::ReadOnly => ("read-only", None),
            Health::Degraded { cause, .. } => ("degraded", Some(cause)),
            Health::ShortOfSpace => ("short-of-space", None),
            Health::OutOfSpace { cause, .. } => ("out-of-space", Some(cause)),
            Health::Failed { cause, .. } => ("failed", Some(cause)),
            Health::Closed => ("closed", None),
            _ => ("unknown", None),
        };
        (state, cause.as_ref().map(exception))
    }

    fn is_open(&self) -> bool {
        self.store.check_open().is_ok()
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.store.close(py)
    }
}
