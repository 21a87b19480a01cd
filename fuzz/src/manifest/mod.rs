//! The manifests of a store that is otherwise sound: opening, reads, writes, a flush, a compaction,
//! repair and salvage. They may fail or be wrong, since a manifest can misdescribe its tables.
//!
//! An input is a series of manifests. Each is a byte of flags, its number, and its packed file.

mod records;
mod seeds;

use remix_db::SimDisk;

pub use self::seeds::seeds;
use crate::exercise;
use crate::files::manifest::unpack;
use crate::input::{FILE, Fields};
use crate::store;

/// The flag of a manifest that has a commit marker.
const MARKED: u8 = 1;
/// The flag of a manifest that lacks its last byte.
const TORN: u8 = 2;
/// The flag of a manifest whose file is not there. Its marker may be.
const LOST: u8 = 4;

pub fn run(input: &[u8]) -> Option<()> {
    let disk = store::disk();
    replace(&disk, input);
    if store::is_to_be_salvaged(input) {
        let _ = store::salvage(&disk);
        let _ = store::options().repair_store(disk.after_process_death());
    }
    exercise::use_in_every_way(&disk)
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
