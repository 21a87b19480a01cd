//! The keyword arguments of `open` and `keyspace`.

use std::path::PathBuf;
use std::time::Duration;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use remix_db::{Access, Bucket, Compression, Durability, KeyspaceOptions, Options};

use crate::error::InvalidArgumentError;

const DEFAULT_DISK_CACHE_BYTES: u64 = 1 << 30;

/// The arguments that are yet to be taken.
pub(crate) struct Keywords<'py>(Bound<'py, PyDict>);

impl<'py> Keywords<'py> {
    pub(crate) fn new(given: &Bound<'py, PyDict>) -> PyResult<Self> {
        given.copy().map(Self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the options of a store.
    pub(crate) fn store(&self) -> PyResult<Options> {
        let mut it = Options::new();
        it = self.set(it, "read_only", Options::read_only)?;
        it = self.set(it, "create", Options::create)?;
        it = self.set(it, "durability", |it, DurabilityName(level)| it.durability(level))?;
        it = self.set(it, "memtable_bytes", Options::memtable_bytes)?;
        it = self.set(it, "table_bytes", Options::table_bytes)?;
        it = self.set(it, "cache_bytes", Options::cache_bytes)?;
        it = self.set(it, "access", |it, Reading(access)| it.access(access))?;
        it = self.set(it, "background_threads", Options::background_threads)?;
        it = self.set(it, "sync_interval", Options::sync_interval)?;
        it = self.set_unless_none(it, "refresh_interval", Options::refresh_interval)?;
        it = self.set(it, "take_over", Options::take_over)?;
        it = self.set(it, "upload_interval", Options::upload_interval)?;
        self.set_unless_none(it, "grace_period", Options::grace_period)
    }

    /// Takes the options of a bucket, and returns what applies them.
    pub(crate) fn bucket(&self) -> PyResult<impl FnOnce(Bucket) -> Bucket + use<>> {
        let cache = self.take::<Option<PathBuf>>("disk_cache")?.flatten();
        let cache_bytes = self.take("disk_cache_bytes")?.unwrap_or(DEFAULT_DISK_CACHE_BYTES);
        let index_bytes = self.take("index_bytes")?;
        let (timeout, patience) = (self.take("timeout")?, self.take("patience")?);
        Ok(move |mut it: Bucket| {
            it = cache.into_iter().fold(it, |it, path| it.disk_cache(path, cache_bytes));
            it = index_bytes.into_iter().fold(it, Bucket::index_bytes);
            it = timeout.into_iter().fold(it, Bucket::timeout);
            patience.into_iter().fold(it, Bucket::patience)
        })
    }

    /// Takes the rest, which must be options of a keyspace, and lays them over `it`.
    pub(crate) fn keyspace(self, mut it: KeyspaceOptions) -> PyResult<KeyspaceOptions> {
        it = self.set(it, "compression", |it, codec: Option<Codec>| {
            it.compression(codec.map_or(Compression::None, |codec| codec.0))
        })?;
        it = self.set(it, "compression_level", KeyspaceOptions::compression_level)?;
        it = self.set(it, "block_bytes", KeyspaceOptions::block_bytes)?;
        it = self.set(it, "large_value_bytes", KeyspaceOptions::large_value_bytes)?;
        it = self.set(it, "merge_operator", |it, name: String| it.merge_operator(name))?;
        it = self.set(it, "time_to_live", |it, time: Option<Duration>| match time {
            Some(time) => it.time_to_live(time),
            None => it.without_time_to_live(),
        })?;
        match self.0.iter().next() {
            Some((name, _)) => Err(PyTypeError::new_err(format!("unknown option '{name}'"))),
            None => Ok(it),
        }
    }

    pub(crate) fn copy(&self) -> PyResult<Self> {
        Self::new(&self.0)
    }

    fn set<O, T: FromPyObjectOwned<'py>>(
        &self,
        options: O,
        name: &str,
        set: impl FnMut(O, T) -> O,
    ) -> PyResult<O> {
        Ok(self.take(name)?.into_iter().fold(options, set))
    }

    fn set_unless_none<O, T: FromPyObjectOwned<'py>>(
        &self,
        options: O,
        name: &str,
        set: impl FnMut(O, T) -> O,
    ) -> PyResult<O> {
        Ok(self.take::<Option<T>>(name)?.flatten().into_iter().fold(options, set))
    }

    fn take<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<Option<T>> {
        let Some(value) = self.0.get_item(name)? else { return Ok(None) };
        self.0.del_item(name)?;
        value.extract::<T>().map(Some).map_err(|error| {
            let (py, error): (_, PyErr) = (value.py(), error.into());
            let message = format!("invalid option `{name}`: {}", error.value(py));
            match error.is_instance_of::<PyTypeError>(py) {
                true => PyTypeError::new_err(message),
                false => InvalidArgumentError::new_err(message),
            }
        })
    }
}

/// Defines an argument that is one of a few words.
macro_rules! choice {
    ($name:ident($type:ty): $($word:literal => $value:expr),*) => {
        pub(crate) struct $name(pub(crate) $type);

        impl FromPyObject<'_, '_> for $name {
            type Error = PyErr;

            fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
                match object.extract::<&str>()? {
                    $($word => Ok(Self($value)),)*
                    other => {
                        let message = format!("{other:?} is not one of {:?}", [$($word),*]);
                        Err(InvalidArgumentError::new_err(message))
                    }
                }
            }
        }
    };
}

choice!(DurabilityName(Durability): "buffered" => Durability::Buffered, "os" => Durability::Os, "sync" => Durability::Sync);
choice!(Reading(Access): "map" => Access::Map, "pread" => Access::Pread);
choice!(Codec(Compression): "lz4" => Compression::Lz4, "zstd" => Compression::Zstd);
