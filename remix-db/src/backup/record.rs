//! A backup's record: all that says what it holds. `docs/backups.md` gives every byte.

use super::blob::Blob;
use super::envelope::Envelope;
use crate::Result;
use crate::clock::Time;
use crate::codec::{Decoder, put_bytes, put_number};
use crate::files::{FileKind, FileName};

const ENVELOPE: Envelope = Envelope(*b"REMIXBAK");

/// The number that seeds the checksum of a record's manifest.
pub(super) const MANIFEST_NUMBER: u64 = 1;

pub(super) struct Record {
    pub(super) time: Time,
    /// Tells the store that was backed up from others.
    pub(super) source: u64,
    /// The size of the blobs that this backup wrote itself.
    pub(super) copied_bytes: u64,
    /// A snapshot of the store's catalog.
    pub(super) manifest: Vec<u8>,
    pub(super) files: Vec<SavedFile>,
    /// The batches of unflushed writes, in the order of replay.
    pub(super) log: Vec<Blob>,
}

/// A table, an index or a value file.
#[derive(Clone, Copy)]
pub(super) struct SavedFile {
    /// Its number in the store.
    pub(super) number: u64,
    /// Its [stamp](super::stamp) there. That of the blob differs if another file had the same content.
    pub(super) stamp: u64,
    pub(super) blob: Blob,
}

impl SavedFile {
    pub(super) fn name(&self) -> FileName {
        self.blob.content.kind.numbered(self.number)
    }
}

impl Record {
    pub(super) fn blobs(&self) -> impl Iterator<Item = Blob> {
        self.files.iter().map(|file| file.blob).chain(self.log.iter().copied())
    }

    pub(super) fn encode(&self, id: u64) -> Vec<u8> {
        ENVELOPE.seal(id, |out| {
            for number in [self.time.0, self.source, self.copied_bytes] {
                put_number(out, number);
            }
            put_bytes(out, &self.manifest);
            put_number(out, self.files.len() as u64);
            for file in &self.files {
                put_number(out, file.number);
                put_number(out, file.stamp);
                file.blob.encode(out);
            }
            put_number(out, self.log.len() as u64);
            self.log.iter().for_each(|blob| blob.encode(out));
        })
    }

    /// `file` is for errors.
    pub(super) fn decode(file: String, id: u64, bytes: &[u8]) -> Result<Self> {
        let is_batch = |blob: &Blob| blob.content.kind == FileKind::Log && blob.content.bytes > 0;
        let saved_file = |input: &mut Decoder<'_>| {
            let (number, stamp) = (input.number()?, input.number()?);
            let blob = Blob::decode(input).filter(|blob| blob.content.kind != FileKind::Log)?;
            Some(SavedFile { number, stamp, blob })
        };
        ENVELOPE.open(file, id, bytes, |input| {
            Some(Self {
                time: Time(input.number()?),
                source: input.number()?,
                copied_bytes: input.number()?,
                manifest: input.bytes()?.into(),
                files: input.list(saved_file)?,
                log: input.list(|input| Blob::decode(input).filter(is_batch))?,
            })
        })
    }
}
