//! `multi_get` overlaps its reads: the store hears of many before it is asked for the first.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use remix_db::{Result, SimDisk, Store};
use remix_store::{File, ReadAt};

use crate::support::{by_hand, ingest, key, open};
use crate::with_open::WithOpen;

#[derive(Debug)]
enum Call {
    Hint(Range<u64>),
    Read(u64),
}

type Calls = Arc<Mutex<Vec<Call>>>;

#[derive(Debug)]
struct WatchedTable(Vec<u8>, Calls);

impl ReadAt for WatchedTable {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.lock().unwrap().push(Call::Read(offset));
        (&self.0[offset as usize..]).read(buffer)
    }

    fn will_need(&self, ranges: &[Range<u64>]) {
        self.1.lock().unwrap().extend(ranges.iter().cloned().map(Call::Hint));
    }
}

/// A store that records how its tables are read.
fn watched(disk: SimDisk, calls: Calls) -> impl Store {
    WithOpen::new(disk, move |disk, name, access, cache| {
        let Some(bytes) = disk.contents(name).filter(|_| name.starts_with("table-")) else {
            return disk.open(name, access, cache);
        };
        let len = bytes.len() as u64;
        Ok(File::cached(Box::new(WatchedTable(bytes, Arc::clone(&calls))), len, cache))
    })
}

#[test]
fn every_block_is_announced_before_the_first_is_read() -> Result<()> {
    let ((db, disk), calls) = (open(by_hand())?, Calls::default());
    ingest(&db, &db, 0..20_000, [7; 100])?;
    let db = by_hand().read_only(true).open_store(watched(disk, Arc::clone(&calls)))?;
    let keys = Vec::from_iter((500..20_000).step_by(1000).map(key));
    // The table's counts of pairs are read once, and say where each key's block is.
    db.multi_get([key(0), key(19_999)])?;
    calls.lock().unwrap().clear();

    assert_eq!(db.multi_get(&keys)?, vec![Some([7; 100][..].into()); keys.len()]);
    let calls = calls.lock().unwrap();
    let (hints, reads) =
        calls.split_at(calls.iter().take_while(|c| matches!(c, Call::Hint(_))).count());
    assert_eq!(reads.len(), keys.len(), "{calls:?}");
    for read in reads {
        let announces = |hint: &Call| matches!((hint, read), (Call::Hint(range), Call::Read(at)) if range.contains(at));
        assert!(hints.iter().any(announces), "{calls:?}");
    }
    Ok(())
}
