//! The manifests of a store that is otherwise sound: opening, reads, writes, a flush, a compaction,
//! repair and salvage. They may fail or be wrong, since a manifest can misdescribe its tables.
//!
//! An input is a series of manifests. Each is a byte of flags, its number, the start of the file,
//! and then a part for each section: its kind, its flags and its body. The lengths of the sections,
//! and the checksum, are added.

mod records;
mod seeds;

use remix_db::SimDisk;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use self::seeds::seeds;
use crate::input::{FILE, Fields, PART, put_varint};
use crate::store::{self, STORE_ID};

const HEADER_BYTES: usize = 12;
pub(crate) const CHECKSUM_BYTES: usize = 8;

/// The flag of a manifest that has a commit marker.
const MARKED: u8 = 1;
/// The flag of a manifest that lacks its last byte.
const TORN: u8 = 2;
/// The flag of a manifest whose file is not there. Its marker may be.
const LOST: u8 = 4;

/// The kinds of section.
pub(crate) mod section {
    pub(crate) const FOLDER: u8 = 1;
    pub(crate) const KEYSPACE_V1: u8 = 2;
    pub(crate) const CHAIN: u8 = 4;
    pub(crate) const KEYSPACE: u8 = 5;
    pub(crate) const SPLICE: u8 = 6;
    pub(crate) const DROP: u8 = 7;
    pub(crate) const VALUES: u8 = 8;
    pub(crate) const TENURE: u8 = 9;
}

pub fn run(input: &[u8]) -> Option<()> {
    let disk = store::disk();
    replace(&disk, input);
    if store::is_to_be_salvaged(input) {
        let _ = store::salvage(&disk);
        let _ = store::options().repair_store(disk.after_process_death());
    }
    store::use_in_every_way(&disk)
}

/// Puts the input's manifests and commit markers in the place of the store's own.
fn replace(disk: &SimDisk, input: &[u8]) {
    for (name, _) in ["manifest", "commit"].into_iter().flat_map(|kind| store::files(disk, kind)) {
        disk.remove(&name);
    }
    for mut manifest in FILE.split(input).map(Fields) {
        let (flags, number) = (manifest.byte(), manifest.varint());
        let mut file = unpack(manifest.0, number);
        if flags & TORN != 0 {
            file.pop();
        }
        if flags & LOST == 0 {
            disk.overwrite(&format!("manifest-{number:06}.remix"), file);
        }
        if flags & MARKED != 0 {
            disk.overwrite(&format!("commit-{number:06}.remix"), []);
        }
    }
}

/// The bytes of manifest `number`, from its start and its sections.
pub(crate) fn unpack(input: &[u8], number: u64) -> Vec<u8> {
    let mut parts = PART.split(input);
    let mut file = parts.next().unwrap_or_default().to_vec();
    for mut part in parts.map(Fields) {
        file.extend_from_slice(part.bytes(2));
        put_varint(&mut file, part.0.len() as u64);
        file.extend_from_slice(part.0);
    }
    file.extend(xxh3_64_with_seed(&file, number).to_le_bytes());
    file
}

/// The parts of the input that [`unpack`] makes `file` of.
pub(crate) fn parts(file: &[u8]) -> Vec<Vec<u8>> {
    let mut file = Fields(&file[..file.len() - CHECKSUM_BYTES]);
    let mut parts = vec![file.bytes(HEADER_BYTES).to_vec()];
    while !file.0.is_empty() {
        let (kind_and_flags, length) = (file.bytes(2), file.varint());
        parts.push([kind_and_flags, file.bytes(length as usize)].concat());
    }
    parts
}

pub(crate) fn set_store_id(disk: &SimDisk) {
    for (name, number) in store::files(disk, "manifest") {
        let mut parts = parts(&disk.contents(&name).unwrap());
        let mut old = Fields(&parts[1]);
        let mut new = old.bytes(2).to_vec();
        old.varint();
        put_varint(&mut new, STORE_ID);
        parts[1] = [&new, old.0].concat();
        disk.overwrite(&name, unpack(&PART.join(&parts), number));
    }
}
