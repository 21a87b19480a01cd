//! One forged table, index or value file under a store that is otherwise sound: reads, writes, a
//! flush, compactions, repair and salvage. They may fail or be wrong, unless `verify` passes the store.
//!
//! An input is a byte that chooses the file, and then its new contents. These are cut or padded to
//! the length that the manifest records, and each page and the trailer gets its checksum.

use remix_db::SimDisk;

use crate::exercise;
use crate::forged::{forge_in_place_of, pack};
use crate::store;

pub fn run(input: &[u8]) -> Option<()> {
    let (&choice, contents) = input.split_first()?;
    let disk = store::disk();
    let files = forgeable_files(&disk);
    let name = &files[usize::from(choice) % files.len()];
    disk.overwrite(name, forge_in_place_of(&disk.contents(name).unwrap(), contents));

    if store::is_to_be_salvaged(input) {
        let report = store::options().verify_store(disk.clone());
        if report.is_ok_and(|it| it.problems.is_empty()) {
            let db = store::open(&disk, true).expect("a verified store does not open");
            exercise::read_consistently(&db).expect("a verified store cannot be read");
        }
        let _ = store::salvage(&disk).map(|db| exercise::read_consistently(&db).unwrap());
        let _ = store::options().repair_store(disk.after_process_death());
    }
    exercise::use_in_every_way(&disk)
}

fn forgeable_files(disk: &SimDisk) -> Vec<String> {
    let files = ["table", "index", "values"].into_iter().flat_map(|kind| store::files(disk, kind));
    files.map(|(name, _)| name).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let disk = store::disk();
    let seed = |(choice, name): (u8, String)| [vec![choice], pack(&disk.contents(&name).unwrap())];
    (0..).zip(forgeable_files(&disk)).map(|file| seed(file).concat()).collect()
}
