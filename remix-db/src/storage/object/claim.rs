//! Claims: the manifests with which a writer opens its epoch.
//!
//! A claim is never deleted, so it does not repeat the catalog, but names the manifest that has it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::client::{Client, Numbered};
use crate::Result;
use crate::catalog::manifest::CLAIM_BYTES;
use crate::files::{FileKind, FileName};
use crate::random::random_id;

const MAGIC: [u8; 8] = *b"REMIXCLM";
const VERSION: u32 = 1;

/// A writer uses at most this many file numbers between two commits, and each claim skips as many.
/// So a file's number tells its epoch, and no two writers use the same.
const EPOCH_NUMBERS: u64 = 1_000_000_000;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Claim {
    magic: [u8; 8],
    version: U32,
    base: U64,
    /// A random id, so that two writers which race for a number send different bytes.
    writer: U64,
    checksum: U64,
}

const _: () = assert!(size_of::<Claim>() == CLAIM_BYTES);

impl Claim {
    fn expected_checksum(&self, number: u64) -> u64 {
        xxh3_64_with_seed(&self.as_bytes()[..size_of::<Self>() - size_of::<U64>()], number)
    }
}

pub(super) fn is_claim(manifest: &Numbered) -> bool {
    manifest.bytes == CLAIM_BYTES as u64
}

/// The number of the last manifest that is no claim, as of `manifest`.
pub(super) fn base_of(client: &Client, manifest: Numbered) -> Result<u64> {
    if !is_claim(&manifest) {
        return Ok(manifest.number);
    }
    let name = FileKind::Manifest.numbered(manifest.number);
    parse_base(client, name, &client.get(name)?)
}

/// The number of the manifest that the claim `name` names.
pub(super) fn parse_base(client: &Client, name: FileName, bytes: &[u8]) -> Result<u64> {
    let is_intact = |claim: &Claim| {
        claim.magic == MAGIC && claim.checksum.get() == claim.expected_checksum(name.number)
    };
    match Claim::read_from_bytes(bytes).ok().filter(is_intact) {
        Some(claim) if claim.version.get() > VERSION => Err(client.folder.newer_format(name)),
        Some(claim) if claim.base.get() < name.number => Ok(claim.base.get()),
        _ => Err(client.folder.damaged(name, 0, "bad checksum")),
    }
}

/// Where the file numbers of claim `number` start, if manifest `base` records `next_file`.
pub(super) fn first_file(number: u64, base: u64, next_file: u64) -> u64 {
    (number - base).saturating_mul(EPOCH_NUMBERS).saturating_add(next_file)
}

/// A writer's claim on the store, and on a range of file numbers.
pub(super) struct Epoch {
    /// The number of the claim, or zero before there is one.
    number: AtomicU64,
    /// The file numbers from this one on may be a later writer's.
    file_limit: AtomicU64,
}

impl Default for Epoch {
    fn default() -> Self {
        Self { number: AtomicU64::new(0), file_limit: AtomicU64::new(u64::MAX) }
    }
}

impl Epoch {
    pub(super) fn number(&self) -> u64 {
        self.number.load(Relaxed)
    }

    /// Creates manifest `number` as a claim, which ends the commits of every earlier writer. The
    /// catalog is that of manifest `base`, whose files are numbered below `next_file`.
    pub(super) fn claim(
        &self,
        client: &Client,
        number: u64,
        base: u64,
        next_file: u64,
    ) -> Result<()> {
        let name = FileKind::Manifest.numbered(number);
        let first = first_file(number, base, next_file);
        if first > FileName::MAX_NUMBER {
            return Err(client.folder.damaged(name, 0, "the numbers for files have run out"));
        }
        let (version, base, writer) = (VERSION.into(), base.into(), random_id().into());
        let mut claim = Claim { magic: MAGIC, version, base, writer, checksum: 0.into() };
        claim.checksum = claim.expected_checksum(number).into();
        client.put(name, claim.as_bytes().into())?;
        self.number.store(number, Relaxed);
        client.folder.set_next_number(first);
        self.allow_files_from(first);
        Ok(())
    }

    /// Call it once every later writer is sure to count from `next_file`, or from further on.
    pub(super) fn allow_files_from(&self, next_file: u64) {
        self.file_limit.store(next_file + EPOCH_NUMBERS, Relaxed);
    }

    /// Whether no later writer can have a file of this name.
    pub(super) fn owns(&self, name: FileName) -> bool {
        name.number < self.file_limit.load(Relaxed)
    }
}
