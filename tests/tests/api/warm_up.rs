//! What is loaded of mapped files ahead of the reads that need it.

use std::io;
use std::sync::{Arc, Mutex};

use remix_db::{Result, SimDisk};
use remix_store::File;

use crate::support::{by_hand, ingest, key};
use crate::with_open::WithOpen;

const PAIRS: u64 = 20_000;

/// A store that maps every file, and records the name of each that is loaded in bulk.
fn watched(loads: Arc<Mutex<Vec<String>>>) -> WithOpen {
    WithOpen::new(SimDisk::new(), move |disk, name, _, cache| {
        let file = File::mapped(disk.contents(name).ok_or(io::ErrorKind::NotFound)?, cache);
        let (name, loads) = (name.to_owned(), Arc::clone(&loads));
        Ok(file.with_bulk_load(move |_| loads.lock().unwrap().push(name.clone())))
    })
}

#[test]
fn only_an_index_that_was_found_at_the_opening_and_is_read_often_is_loaded() -> Result<()> {
    let loads = Arc::default();
    let store = watched(Arc::clone(&loads));
    let loads_after = |db: &remix_db::Db, gets: u64| {
        for number in (0..gets).map(|get| get * PAIRS / gets) {
            assert!(db.get(key(number)).unwrap().is_some());
        }
        loads.lock().unwrap().clone()
    };
    let db = by_hand().open_store(store.clone())?;
    ingest(&db, &db, 0..PAIRS, [7; 100])?;
    assert_eq!(loads_after(&db, 100), [""; 0]);
    drop(db);

    let db = by_hand().open_store(store.clone())?;
    assert_eq!(loads_after(&db, 1), [""; 0]);
    let loads = loads_after(&db, 100);
    assert!(matches!(&loads[..], [name] if name.starts_with("index-")), "{loads:?}");
    Ok(())
}
