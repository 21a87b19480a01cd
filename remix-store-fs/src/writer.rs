//! A file that is being appended to.

use std::fs;
use std::io::{self, Write};

use remix_store::NewFile;

#[derive(Debug)]
pub(crate) struct Writer(fs::File);

impl Writer {
    pub(crate) fn new(file: fs::File) -> Self {
        Self(file)
    }
}

impl NewFile for Writer {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.0).write_all(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
