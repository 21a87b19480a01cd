//! Claims: the manifests that open an epoch on an object store.
//!
//! A claim is never deleted, so it does not repeat the catalog, but names the manifest that has it.

use std::sync::atomic::Ordering;

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{FileKind, FileName, Folder, Numbered};
use crate::random::random_id;
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"REMIXCLM";
const VERSION: u32 = 1;

/// A writer uses at most this many file numbers between two commits, and each claim skips as many.
/// So a file's number tells its epoch, and no two writers use the same.
pub(crate) const EPOCH_NUMBERS: u64 = 1_000_000_000;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Claim {
    magic: [u8; 8],
    version: U32,
    base: U64,
    /// Or two writers that race for a number would each take the object for their own.
    writer: U64,
    checksum: U64,
}

// Less than any whole manifest has, so that a listing tells them apart.
const _: () = assert!(size_of::<Claim>() == 36);

impl Claim {
    fn expected_checksum(&self, number: u64) -> u64 {
        xxh3_64_with_seed(&self.as_bytes()[..size_of::<Self>() - size_of::<U64>()], number)
    }
}

impl Numbered {
    /// For a manifest.
    pub(crate) fn is_claim(&self) -> bool {
        self.bytes == size_of::<Claim>() as u64
    }
}

impl Folder {
    /// Zero unless this is a writer on an object store.
    pub(crate) fn epoch(&self) -> u64 {
        self.object_state.epoch.load(Ordering::Relaxed)
    }

    /// Creates manifest `epoch`, which ends the commits of every earlier writer. The catalog is in
    /// manifest `base`, whose files are numbered below `next_file`.
    pub(crate) fn claim(&self, epoch: u64, base: u64, next_file: u64) -> Result<()> {
        let name = FileKind::Manifest.numbered(epoch);
        let first = (epoch - base).saturating_mul(EPOCH_NUMBERS).saturating_add(next_file);
        if first > FileName::MAX_NUMBER {
            return Err(self.damaged(name, 0, "the numbers for files have run out"));
        }
        let (version, base, writer) = (VERSION.into(), base.into(), random_id().into());
        let mut claim = Claim { magic: MAGIC, version, base, writer, checksum: 0.into() };
        claim.checksum = claim.expected_checksum(epoch).into();
        self.put(name, claim.as_bytes().into())?;
        self.object_state.epoch.store(epoch, Ordering::Relaxed);
        self.next_number.store(first, Ordering::Relaxed);
        self.allow_numbers_from(first);
        Ok(())
    }

    /// Call it once every later writer is sure to count from `next_file`, or from further on.
    pub(crate) fn allow_numbers_from(&self, next_file: u64) {
        self.object_state.number_limit.store(next_file + EPOCH_NUMBERS, Ordering::Relaxed);
    }

    pub(super) fn check_number(&self, name: FileName) -> Result<()> {
        if self.is_ours(name) { Ok(()) } else { Err(Error::Fenced) }
    }

    /// Whether no later writer can have a file of this name.
    pub(crate) fn is_ours(&self, name: FileName) -> bool {
        name.number < self.object_state.number_limit.load(Ordering::Relaxed)
    }

    /// The number of the manifest that holds the catalog as of `manifest`.
    pub(crate) fn base_of(&self, manifest: Numbered) -> Result<u64> {
        if !manifest.is_claim() {
            return Ok(manifest.number);
        }
        let name = FileKind::Manifest.numbered(manifest.number);
        let is_intact = |claim: &Claim| {
            claim.magic == MAGIC && claim.checksum.get() == claim.expected_checksum(name.number)
        };
        match Claim::read_from_bytes(&self.read(name, u64::MAX)?).ok().filter(is_intact) {
            Some(claim) if claim.version.get() > VERSION => Err(self.newer_format(name)),
            Some(claim) if claim.base.get() < name.number => Ok(claim.base.get()),
            _ => Err(self.damaged(name, 0, "bad checksum")),
        }
    }

    /// Whether a later writer is waiting to take over. A failure to find out is no answer, and
    /// does no harm: safety rests on that writer's fence.
    pub(crate) fn has_successor(&self) -> bool {
        let later = self.list_from(FileKind::Manifest, self.epoch() + 1).unwrap_or_default();
        later.last().is_some_and(Numbered::is_claim)
    }
}
