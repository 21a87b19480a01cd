//! Fills an `lsm-tree`, indexes its tables, reads through the index, and rebuilds after a flush.

#![forbid(unsafe_code)]

use std::error::Error;

use lsm_tree::{AbstractTree, AnyTree, Config, SequenceNumberCounter};
use remix_index::{Cursor, RemixBuilder, Visit};
use remix_lsm_tree_example::{SnapshotCursor, View, load, runs_of, save};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const KEYS: u32 = 20_000;
const START: &[u8] = b"user/01000";

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let seqno = SequenceNumberCounter::default();
    let config = Config::new(folder.path().join("tree"), seqno.clone(), Default::default());
    let AnyTree::Standard(tree) = config.open()? else { return Err("a blob tree".into()) };
    // Writes or deletes every `step`th key, and flushes a table that overlaps all the others.
    let flush = |step: usize, value: Option<&str>| {
        for key in (0..KEYS).step_by(step).map(|number| format!("user/{number:05}")) {
            match value {
                Some(value) => tree.insert(key, value, seqno.next()),
                None => tree.remove(key, seqno.next()),
            };
        }
        tree.flush_active_memtable(0)
    };

    flush(1, Some("first"))?;
    let snapshot = seqno.get();
    flush(3, Some("second"))?;
    flush(4, None)?;
    let path = folder.path().join("index.remix");
    let runs = runs_of(&tree, &[])?;
    save(&path, &RemixBuilder::new(1).build(&runs)?)?;
    let view = load(&path, runs)?;
    show("built", &view)?;

    flush(5, Some("third"))?;
    let runs = runs_of(&tree, view.runs())?;
    save(&path, &RemixBuilder::new(2).rebuild(&view, &runs)?)?;
    let view = load(&path, runs)?;
    show("rebuilt", &view)?;

    if let Some(entry) = SnapshotCursor::new(&view, snapshot).seek(START)? {
        let (key, value) = (entry.key.escape_ascii(), entry.value.escape_ascii());
        println!("as of the first flush: {key} = {value}");
    }
    Ok(())
}

fn show(title: &str, view: &View) -> Result<()> {
    println!("{title}: {} runs, {} live keys", view.runs().len(), view.live_keys());
    let mut cursor = Cursor::new(Visit::Live);
    cursor.seek(view, START)?;
    for _ in 0..3 {
        let Some(entry) = cursor.entry(view)? else { break };
        println!("  {} = {}", entry.key.escape_ascii(), entry.value.escape_ascii());
        cursor.next(view)?;
    }
    Ok(())
}
