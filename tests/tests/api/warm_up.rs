//! What is loaded of mapped files ahead of the reads that need it.

use std::io::{self, Read};
use std::sync::{Arc, Mutex};

use remix_db::{Access, Result, SimDisk, Store};
use remix_store::{Cache, File, Lock, NewFile};

use crate::support::{by_hand, ingest, key};

const PAIRS: u64 = 20_000;

/// Maps every file, and records the name of each that is loaded in bulk.
#[derive(Clone, Debug, Default)]
struct Watched(SimDisk, Arc<Mutex<Vec<String>>>);

impl Store for Watched {
    fn open(&self, name: &str, _: Access, cache: &Cache) -> io::Result<File> {
        let file = File::mapped(self.0.contents(name).ok_or(io::ErrorKind::NotFound)?, cache);
        let (name, loads) = (name.to_owned(), Arc::clone(&self.1));
        Ok(file.with_bulk_load(move |_| loads.lock().unwrap().push(name.clone())))
    }

    fn describe(&self, name: &str) -> String {
        self.0.describe(name)
    }

    fn lock(&self) -> io::Result<Lock> {
        self.0.lock()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        self.0.create(name)
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        self.0.stream(name)
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.0.delete(name)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.0.sync_folder()
    }
}

#[test]
fn only_an_index_that_was_found_at_the_opening_and_is_read_often_is_loaded() -> Result<()> {
    let store = Watched::default();
    let loads_after = |db: &remix_db::Db, gets: u64| {
        for number in (0..gets).map(|get| get * PAIRS / gets) {
            assert!(db.get(key(number)).unwrap().is_some());
        }
        store.1.lock().unwrap().clone()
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
