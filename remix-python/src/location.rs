//! Where a store or its backups are: in a folder, or in a bucket.

use std::path::PathBuf;

use pyo3::prelude::*;
use remix_db::Bucket;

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
        // `pathlib` turns `s3://bucket` into `s3:/bucket`. The name is not quoted, since a URL may
        // have a password in it.
        if name.contains("://") || name.get(..3).is_some_and(|it| it.eq_ignore_ascii_case("s3:")) {
            let message = "give a folder, or a str of the form s3://BUCKET/PREFIX";
            return Err(InvalidArgumentError::new_err(message));
        }
        Ok(Self::Folder(path))
    }
}
