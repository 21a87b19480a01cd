//! The frame of a backup's record and of a bucket's notices: a magic number, a version, a checksum.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::codec::Decoder;
use crate::{Error, Result};

const VERSION: u32 = 1;

/// One kind of file, by its magic number.
#[derive(Clone, Copy)]
pub(super) struct Envelope(pub(super) [u8; 8]);

impl Envelope {
    /// `number` is that in the file's name.
    pub(super) fn seal(self, number: u64, encode: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut out = [&self.0[..], &VERSION.to_le_bytes()].concat();
        encode(&mut out);
        out.extend(xxh3_64_with_seed(&out, number).to_le_bytes());
        out
    }

    /// `file` is for errors. The checksum is tested first, so a flipped bit is never taken for a new
    /// format.
    pub(super) fn open<T>(
        self,
        file: String,
        number: u64,
        bytes: &[u8],
        decode: impl FnOnce(&mut Decoder<'_>) -> Option<T>,
    ) -> Result<T> {
        let covered = match bytes.split_last_chunk() {
            Some((covered, &sum)) if sum == xxh3_64_with_seed(covered, number).to_le_bytes() => {
                covered
            }
            _ => return Err(damaged(file, "bad checksum")),
        };
        let decoded = match covered.strip_prefix(&self.0).and_then(<[u8]>::split_first_chunk) {
            Some((&version, _)) if u32::from_le_bytes(version) > VERSION => {
                return Err(Error::NewerFormat { file });
            }
            Some((_, body)) => {
                let mut input = Decoder::new(body);
                decode(&mut input).filter(|_| input.is_empty())
            }
            None => None,
        };
        decoded.ok_or_else(|| damaged(file, "its checksum is good, but its contents are invalid"))
    }
}

pub(super) fn damaged(file: String, problem: impl Into<String>) -> Error {
    Error::Corruption { file, offset: 0, problem: problem.into() }
}
