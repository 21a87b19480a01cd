//! Where a store or its backups are: in a folder, or in a bucket.

use std::path::PathBuf;

use pyo3::prelude::*;
use remix_db::Bucket;
use remix_store_fs::FsStore;

use crate::error::{InvalidArgumentError, bucket_error};

pub(crate) enum Location {
    Folder(PathBuf),
    Bucket(Box<Bucket>),
}

impl Location {
    /// It sends no request. It reads the environment, which other threads change only with the GIL.
    pub(crate) fn new(_: Python<'_>, path: PathBuf) -> PyResult<Self> {
        let name = path.to_string_lossy();
        if name.starts_with("s3://") {
            let bucket = Bucket::from_url(&name).map_err(|error| bucket_error(&error))?;
            return Ok(Self::Bucket(Box::new(bucket)));
        }
        // `pathlib` turns `s3://bucket` into `s3:/bucket`.
        FsStore::check_path(&path).map_err(|it| InvalidArgumentError::new_err(it.to_string()))?;
        Ok(Self::Folder(path))
    }
}
