//! Manifests: the catalog on disk. `docs/store-format.md` gives every byte.
//!
//! Each commit writes one numbered manifest. Most hold only the commit's edit, and name the chain
//! of earlier manifests that it builds on. Now and then one is a snapshot, which starts a new chain.

mod chain;
mod decode;
mod encode;
mod envelope;
mod tenure;

pub(crate) use chain::{Chain, Stored};
pub(crate) use envelope::{Fingerprint, Manifest};
pub(crate) use tenure::{Close, Tenure};

const MAGIC: [u8; 8] = *b"REMIXMAN";
const VERSION: u32 = 2;

/// The size of a bucket's claims, which share the manifests' numbers. Every manifest is longer.
pub(crate) const CLAIM_BYTES: usize = 36;

/// The most edits after a snapshot. An opening reads each of them.
pub(crate) const MAX_EDITS: usize = 256;

/// The kinds of section.
mod section {
    /// It is empty, and not required.
    pub(super) const PADDING: u64 = 0;
    pub(super) const FOLDER: u64 = 1;
    /// A whole keyspace, in version 1 only.
    pub(super) const KEYSPACE_V1: u64 = 2;
    pub(super) const BUCKET: u64 = 3;
    pub(super) const CHAIN: u64 = 4;
    pub(super) const KEYSPACE: u64 = 5;
    pub(super) const SPLICE: u64 = 6;
    pub(super) const DROP: u64 = 7;
    pub(super) const VALUES: u64 = 8;
    pub(super) const TENURE: u64 = 9;
}

/// How long a table's entries are live.
mod lifetime {
    /// None expires.
    pub(super) const LASTING: u8 = 0;
    /// Some expire, and their times follow.
    pub(super) const EXPIRING: u8 = 1;
    /// None is live.
    pub(super) const TOMBSTONES: u8 = 2;
}

/// The flag of a section that a reader must refuse if it does not know its kind.
const REQUIRED: u8 = 1;

/// In the place of a table's size: the rest is as in a partition that the splice replaces.
const KEPT_TABLE: u64 = 0;
