//! Opening the file that is to be loaded.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;

use crate::output::BUFFER_BYTES;
use crate::progress;

pub(super) struct Input {
    pub(super) bytes: Box<dyn Read>,
    /// The file's name without any `.gz`.
    pub(super) plain_name: PathBuf,
    pub(super) bar: ProgressBar,
}

pub(super) fn describe(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { path.display().to_string() }
}

impl Input {
    pub(super) fn open(path: &Path) -> Result<Self> {
        if path == "-" {
            // A bar would be drawn over what is being typed.
            let is_typed = io::stdin().is_terminal();
            let bar =
                if is_typed { ProgressBar::hidden() } else { progress::of_bytes("loading", None) };
            let bytes =
                Box::new(BufReader::with_capacity(BUFFER_BYTES, bar.wrap_read(io::stdin())));
            return Ok(Self { bytes, plain_name: path.into(), bar });
        }
        let mut file = File::open(path)?;
        let metadata = file.metadata()?;
        ensure!(
            !metadata.is_dir(),
            "it is a folder; a database's pairs come from `mdb_dump`, `ldb scan --hex` or \
             `remixdb dump`"
        );
        let is_gzip = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("gz"));
        // The checksum of gzip comes last, after the pairs that damage would have garbled.
        if is_gzip && metadata.is_file() {
            let bar = progress::of_bytes("checking", Some(metadata.len()));
            io::copy(&mut MultiGzDecoder::new(bar.wrap_read(&file)), &mut io::sink())
                .context("it is not whole gzip")?;
            file.rewind()?;
        }
        let bar = progress::of_bytes("loading", metadata.is_file().then_some(metadata.len()));
        let bytes = BufReader::with_capacity(BUFFER_BYTES, bar.wrap_read(file));
        Ok(if is_gzip {
            let bytes = Box::new(MultiGzDecoder::new(bytes));
            Self { bytes, plain_name: path.with_extension(""), bar }
        } else {
            Self { bytes: Box::new(bytes), plain_name: path.into(), bar }
        })
    }
}
