//! A manifest's checksum, version and sections.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{CLAIM_BYTES, MAGIC, MAX_EDITS, REQUIRED, Tenure, VERSION, section};
use crate::codec::{Decoder, put_bytes, put_number};
use crate::files::{FileKind, FileName, Folder};
use crate::{Error, Result};

/// A manifest that has passed its checksum.
pub(crate) struct Manifest {
    pub(super) number: u64,
    pub(super) version: u32,
    /// The numbers of the manifests that it builds on, the snapshot first. None for a snapshot.
    pub(crate) earlier: Vec<u64>,
    pub(crate) tenure: Option<Tenure>,
    bytes: Vec<u8>,
    /// Each other section that this release knows: its kind, and where its body is.
    sections: Vec<(u64, Range<usize>)>,
}

/// Tells a manifest from any other that could come to have its number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    pub(crate) number: u64,
    /// Where the checksum lies, which ends the file.
    pub(crate) offset: u64,
    pub(crate) checksum: [u8; 8],
}

impl Manifest {
    /// `None` if the file fails its checksum, as one that was being written does.
    pub(crate) fn parse(folder: &Folder, number: u64, bytes: Vec<u8>) -> Result<Option<Self>> {
        let covered = match bytes.split_last_chunk() {
            Some((covered, &sum)) if sum == checksum(covered, number) => covered,
            _ => return Ok(None),
        };
        let (name, invalid) = (FileKind::Manifest.numbered(number), || invalid(folder, number));
        let (version, rest) =
            covered.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(invalid)?;
        let version = u32::from_le_bytes(*version);
        if version > VERSION {
            return Err(folder.newer_format(name));
        }
        let last_known = if version < 2 { section::BUCKET } else { section::TENURE };
        let mut tenure = None;
        let (mut input, mut earlier, mut sections) = (Decoder::new(rest), Vec::new(), Vec::new());
        while !input.is_empty() {
            let section = (|| Some((input.number()?, input.byte()?, input.bytes()?)))();
            let (kind, flags, body) = section.ok_or_else(invalid)?;
            let end = covered.len() - input.len();
            if !(section::FOLDER..=last_known).contains(&kind) {
                if flags & REQUIRED != 0 {
                    return Err(folder.newer_format(name));
                }
            } else if kind == section::CHAIN {
                earlier = decode_chain(Decoder::new(body), number).ok_or_else(invalid)?;
            } else if kind == section::TENURE {
                tenure = Some(Tenure::decode(Decoder::new(body), number).ok_or_else(invalid)?);
            } else {
                sections.push((kind, end - body.len()..end));
            }
        }
        Ok(Some(Self { number, version, earlier, tenure, bytes, sections }))
    }

    /// As [`parse`](Self::parse), for a manifest that is known to have been written whole.
    pub(crate) fn parse_whole(folder: &Folder, number: u64, bytes: Vec<u8>) -> Result<Self> {
        let damaged = || folder.damaged(FileKind::Manifest.numbered(number), 0, "bad checksum");
        Self::parse(folder, number, bytes)?.ok_or_else(damaged)
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        let (covered, &checksum) = self.bytes.split_last_chunk().unwrap_or((&[], &[0; 8]));
        Fingerprint { number: self.number, offset: covered.len() as u64, checksum }
    }

    pub(super) fn sections(&self) -> impl Iterator<Item = (u64, Decoder<'_>)> {
        self.sections.iter().map(|(kind, body)| (*kind, Decoder::new(&self.bytes[body.clone()])))
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.len() as u64
    }
}

pub(super) fn invalid(folder: &Folder, number: u64) -> Error {
    let name = FileKind::Manifest.numbered(number);
    folder.damaged(name, 0, "its checksum is good, but its contents are invalid")
}

fn checksum(covered: &[u8], number: u64) -> [u8; 8] {
    xxh3_64_with_seed(covered, number).to_le_bytes()
}

/// The chain is stored as stretches of consecutive numbers. Only a bucket's claims break it.
fn decode_chain(mut input: Decoder<'_>, number: u64) -> Option<Vec<u64>> {
    let mut earlier = Vec::new();
    while !input.is_empty() {
        let (first, count) = (input.number()?, input.number()?);
        let end = first.checked_add(count)?;
        let is_sound = earlier.last().is_none_or(|&last| last < first)
            && end <= number.min(FileName::MAX_NUMBER)
            && count <= (MAX_EDITS - earlier.len()) as u64;
        earlier.extend(is_sound.then_some(first..end)?);
    }
    Some(earlier)
}

/// Builds the bytes of one manifest.
pub(super) struct ManifestBuilder(Vec<u8>);

impl ManifestBuilder {
    pub(super) fn new() -> Self {
        Self([&MAGIC[..], &VERSION.to_le_bytes()].concat())
    }

    pub(super) fn section(&mut self, kind: u64, encode: impl FnOnce(&mut Vec<u8>)) {
        let mut body = Vec::new();
        encode(&mut body);
        put_number(&mut self.0, kind);
        self.0.push(REQUIRED);
        put_bytes(&mut self.0, &body);
    }

    /// Makes it an edit on top of the manifests numbered `earlier`.
    pub(super) fn chain(&mut self, earlier: &[u64]) {
        self.section(section::CHAIN, |out| {
            for stretch in earlier.chunk_by(|a, b| a + 1 == *b) {
                put_number(out, stretch[0]);
                put_number(out, stretch.len() as u64);
            }
        });
    }

    pub(super) fn finish(mut self, number: u64) -> Vec<u8> {
        // In a bucket, a manifest is told from a claim by its length. A small store id is all that
        // could make one so short.
        while self.0.len() + size_of::<u64>() <= CLAIM_BYTES {
            self.0.extend([section::PADDING as u8, 0, 0]);
        }
        self.0.extend_from_slice(&checksum(&self.0, number));
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::{Decoder, decode_chain, put_number};

    #[test]
    fn a_stretch_whose_end_overflows_is_refused() {
        let decode = |numbers: [u64; 4]| {
            let mut bytes = Vec::new();
            numbers.into_iter().for_each(|number| put_number(&mut bytes, number));
            decode_chain(Decoder::new(&bytes), 9)
        };
        assert_eq!(decode([5, 1, 7, 2]), Some(vec![5, 7, 8]));
        assert_eq!(decode([5, 1, 7, u64::MAX]), None);
        assert_eq!(decode([5, 1, 5, u64::MAX]), None);
    }
}
