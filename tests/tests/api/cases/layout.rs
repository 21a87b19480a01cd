//! Laying out a case's layers, and finding out where their boundaries really are.

use remix_db::{Bytes, Db, Keyspace, KeyspaceOptions, Result, SegmentSize, SimDisk};
use remix_index::{Cursor, Remix, Table, Visit};

use super::notation;
use crate::support::{by_hand, open};

const MEMTABLE_BYTES: usize = 64 << 10;

/// With keys of three bytes, ten pairs fill a table.
const VALUE_BYTES: usize = 100;
const TABLE_BYTES: u64 = 1 << 10;

pub(super) struct Layers {
    pub(super) db: Db,
    disk: SimDisk,
    /// Writes to it fill the memtables that all keyspaces share.
    filler: Keyspace,
}

impl Layers {
    pub(super) fn new() -> Result<Self> {
        let options = by_hand()
            .memtable_bytes(MEMTABLE_BYTES as u64)
            .table_bytes(TABLE_BYTES)
            .new_keyspaces(KeyspaceOptions::new().segment_size(SegmentSize::D16));
        let (db, disk) = open(options)?;
        Ok(Self { filler: db.keyspace("filler")?, db, disk })
    }

    pub(super) fn change(&mut self, verb: &str, arguments: &str) -> Result<()> {
        let db = &self.db;
        match verb {
            "put" => notation::labelled_keys(arguments).into_iter().try_for_each(|(key, label)| {
                db.put(key, format!("{:VALUE_BYTES$}", label.unwrap_or_default()))
            }),
            "delete" => notation::keys(arguments).into_iter().try_for_each(|key| db.delete(key)),
            "delete-range" => db.delete_range(notation::range(arguments)),
            "freeze" => {
                self.filler.put("", vec![0; MEMTABLE_BYTES])?;
                self.filler.delete("")
            }
            "flush" => db.flush(),
            "compact" => db.compact(..),
            _ => panic!("{verb:?} is not a command"),
        }
    }

    /// It ends the case: only a flush can show that a memtable was frozen.
    pub(super) fn check_layout(self, claim: &str) -> Result<()> {
        self.db.drop_keyspace("filler")?;
        // Opening a copy clears away the files that the store no longer uses.
        let disk = self.disk.after_process_death();
        by_hand().open_store(disk.clone())?;
        let in_memory = || self.db.stats().keyspaces[0].memtable_bytes;
        let before = in_memory();
        let mut found = boundaries(&disk);
        assert_eq!(found.len() as u64, self.db.stats().keyspaces[0].partitions);
        self.db.wait_idle()?;
        found.sort();
        let memtables = (in_memory() > 0, in_memory() < before);

        let (mut claimed_memtables, mut claimed) = ((false, false), Vec::new());
        for part in claim.split('|').map(str::trim) {
            match part {
                "empty" => {}
                "active" => claimed_memtables.0 = true,
                "frozen" => claimed_memtables.1 = true,
                segments => claimed.push(notation::keys(segments)),
            }
        }
        assert_eq!(memtables, claimed_memtables, "(active, frozen)");
        assert_eq!(found, claimed, "the first key of each segment of each partition");
        Ok(())
    }
}

/// For each index on the disk, the first key of each segment, whether it is live or not.
fn boundaries(disk: &SimDisk) -> Vec<Vec<Bytes>> {
    let files = |kind| {
        let names = disk.names().into_iter().filter(move |name| name.starts_with(kind));
        Vec::from_iter(names.map(|name| disk.contents(&name).unwrap()))
    };
    let (tables, indexes) = (files("table-"), files("index-"));
    let tables = tables.iter().map(|bytes| Table::open(&bytes[..], bytes.len() as u64).unwrap());
    let tables: Vec<_> = tables.collect();
    let segments = |index: &Vec<u8>| {
        // An index refuses all runs but its own, and few enough are there to try every subset.
        let mut views = (1..1_u32 << tables.len()).map(|subset| {
            let runs = tables.iter().enumerate().filter(|(number, _)| subset >> number & 1 != 0);
            Remix::open(&index[..], index.len() as u64, Vec::from_iter(runs.map(|(_, run)| run)))
        });
        let view = views.find_map(Result::ok).expect("an index has lost its tables");
        let (mut cursor, mut starts) = (Cursor::new(Visit::Newest), Vec::new());
        while cursor.next(&view).unwrap() {
            if cursor.slot().unwrap().segment() == starts.len() as u64 {
                starts.push(cursor.key(&view).unwrap().unwrap().key.into());
            }
        }
        starts
    };
    indexes.iter().map(segments).collect()
}
