//! Blobs: the copies of tables, indexes, value files and unflushed writes that backups share.

use std::fmt;

use crate::codec::{Decoder, put_number};
use crate::files::FileKind;

/// By their codes in a record.
const KINDS: [FileKind; 4] = [FileKind::Log, FileKind::Table, FileKind::Index, FileKind::Values];

/// What a blob holds. Blobs with equal contents can stand in for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Content {
    pub(super) kind: FileKind,
    /// It is known before the file is read: the id of a table or a value file, a hash of those of
    /// an index's tables, or for unflushed writes the store's id.
    pub(super) id: u64,
    /// Of all its bytes.
    pub(super) checksum: u64,
    pub(super) bytes: u64,
}

/// One stored copy of some content. Its name has all these fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Blob {
    pub(super) content: Content,
    /// The [stamp](super::stamp) of the file that it was copied from.
    pub(super) stamp: u64,
    /// Tells the run that wrote it from all others, so that no name is written twice.
    pub(super) writer: u64,
}

impl Blob {
    /// `None` for any name that a backup would not have written. It has no extension.
    pub(super) fn parse(name: &str) -> Option<Self> {
        let mut parts = name.split('-');
        let word = parts.next()?;
        let kind = KINDS.into_iter().find(|kind| kind.word() == word)?;
        let mut number = |radix| u64::from_str_radix(parts.next()?, radix).ok();
        let content = Content { kind, id: number(16)?, checksum: number(16)?, bytes: number(10)? };
        let blob = Self { content, stamp: number(16)?, writer: number(16)? };
        (blob.to_string() == name).then_some(blob)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let Content { kind, id, checksum, bytes } = self.content;
        out.extend(KINDS.iter().position(|it| *it == kind).map(|code| code as u8));
        for number in [id, checksum, bytes, self.stamp, self.writer] {
            put_number(out, number);
        }
    }

    pub(super) fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let kind = *KINDS.get(usize::from(input.byte()?))?;
        let (id, checksum, bytes) = (input.number()?, input.number()?, input.number()?);
        let content = Content { kind, id, checksum, bytes };
        Some(Self { content, stamp: input.number()?, writer: input.number()? })
    }
}

impl fmt::Display for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { content: Content { kind, id, checksum, bytes }, stamp, writer } = self;
        write!(f, "{}-{id:016x}-{checksum:016x}-{bytes}-{stamp:x}-{writer:x}", kind.word())
    }
}
