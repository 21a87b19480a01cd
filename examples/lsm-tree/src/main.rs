//! Writes to an `lsm-tree`, reads it through a REMIX, and recovers an index that a crash left stale.

#![forbid(unsafe_code)]

use std::error::Error;
use std::ops::Bound::{Included, Unbounded};
use std::path::Path;

use lsm_tree::{AbstractTree, AnyTree, Config, SequenceNumberCounter};
use remix_lsm_tree_example::{Direction, IndexedTree, Snapshot};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const KEYS: u32 = 20_000;
const START: &[u8] = b"user/01000";

fn main() -> Result<()> {
    let (folder, seqno) = (tempfile::tempdir()?, SequenceNumberCounter::default());
    // Writes or deletes every `step`th key, so that each table overlaps all the others.
    let write = |db: &IndexedTree, step: usize, value: Option<&str>| {
        for key in (0..KEYS).step_by(step).map(|number| format!("user/{number:05}")) {
            db.write(|tree, seqno| match value {
                Some(value) => tree.insert(key, value, seqno),
                None => tree.remove(key, seqno),
            });
        }
    };

    let db = open(folder.path(), &seqno)?;
    write(&db, 1, Some("first"));
    db.change(|tree| tree.flush_active_memtable(0))?;
    let after_first = db.snapshot();
    write(&db, 3, Some("second"));
    db.change(|tree| tree.flush_active_memtable(0))?;
    write(&db, 4, None);
    show("two runs, and deletes in the memtable", &db.snapshot())?;
    show("as of the first flush", &after_first)?;

    // A flush that no rebuild follows, as if the process had died between the two.
    write(&db, 5, Some("third"));
    db.tree().flush_active_memtable(0)?;
    drop((db, after_first));
    let db = open(folder.path(), &seqno)?;
    show("three runs", &db.snapshot())?;
    db.change(|tree| tree.major_compact(64 << 20, seqno.get()))?;
    println!("compacted: {} run, {} live keys", db.view().runs().len(), db.view().live_keys());
    Ok(())
}

fn open(folder: &Path, seqno: &SequenceNumberCounter) -> Result<IndexedTree> {
    let config = Config::new(folder.join("tree"), seqno.clone(), Default::default());
    let AnyTree::Standard(tree) = config.open()? else { return Err("a blob tree".into()) };
    let (db, recovery) = IndexedTree::open(tree, seqno.clone(), folder.join("index.remix"))?;
    println!("opened: {recovery:?}");
    Ok(db)
}

fn show(title: &str, snapshot: &Snapshot) -> Result<()> {
    println!("{title}:");
    let mut scan = snapshot.range((Included(START), Unbounded), Direction::Forward);
    for _ in 0..3 {
        let Some((key, value)) = scan.next_pair()? else { break };
        println!("  {} = {}", key.escape_ascii(), value.escape_ascii());
    }
    Ok(())
}
