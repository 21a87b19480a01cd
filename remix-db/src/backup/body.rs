//! A blob's bytes on their way into a place, or out of one.

use std::io::{self, ErrorKind, Read};

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::blob::Content;
use super::envelope::damaged;
use crate::files::{Contents, StoredFile, stream_of};
use crate::{Error, Result};

const PIECE_BYTES: u64 = 256 << 10;

/// What is to become a blob.
pub(super) enum Body<'a> {
    /// Bytes whose blocks, if they have any, have been checked.
    Checked(Vec<u8>),
    /// A local file, which need not fit in memory. Whoever copies it must check the copy.
    Streamed(&'a StoredFile, &'a Contents),
}

impl Body<'_> {
    pub(super) fn checksum(&self) -> Result<u64> {
        match self {
            Self::Checked(bytes) => Ok(xxh3_64(bytes)),
            Self::Streamed(file, _) => read_in_pieces(file, |_| Ok(())),
        }
    }
}

/// Gives `take` all of `file`, and returns its checksum.
pub(super) fn read_in_pieces(
    file: &StoredFile,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<u64> {
    let unreadable = |error| file.folder.unreadable(file.name, error);
    let (mut stream, mut hasher) = (stream_of(file).map_err(unreadable)?, Xxh3::new());
    let mut piece = Vec::with_capacity(file.bytes.min(PIECE_BYTES) as usize);
    while stream.by_ref().take(PIECE_BYTES).read_to_end(&mut piece).map_err(unreadable)? > 0 {
        hasher.update(&piece);
        take(&piece)?;
        piece.clear();
    }
    Ok(hasher.digest())
}

/// Reads a blob, and fails at its end unless it had its content. Each error holds an [`Error`].
pub(super) struct CheckedStream {
    stream: Box<dyn Read + Send>,
    path: String,
    content: Content,
    hasher: Xxh3,
    bytes: u64,
}

impl CheckedStream {
    pub(super) fn new(stream: Box<dyn Read + Send>, path: String, content: Content) -> Self {
        Self { stream, path, content, hasher: Xxh3::new(), bytes: 0 }
    }

    pub(super) fn into_bytes(mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = self.read_to_end(&mut bytes).map(|_| bytes);
        read.map_err(|error| error.downcast().unwrap_or_else(|it| Error::io("read", self.path, it)))
    }
}

impl Read for CheckedStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::Interrupted => error,
            _ => Error::io("read", self.path.clone(), error).into(),
        })?;
        self.hasher.update(&buffer[..count]);
        self.bytes += count as u64;
        let Content { checksum, bytes, .. } = self.content;
        let is_at_end = count == 0 && !buffer.is_empty();
        if is_at_end && (self.hasher.digest() != checksum || self.bytes != bytes) {
            return Err(damaged(self.path.clone(), "bad checksum").into());
        }
        Ok(count)
    }
}
