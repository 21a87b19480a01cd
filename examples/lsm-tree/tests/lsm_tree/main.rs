//! A REMIX over real `lsm-tree` tables must read as the tree itself does.

mod agree;
mod host;
mod integration;

use std::cell::Cell;
use std::fs;
use std::process::Command;

use lsm_tree::AbstractTree;
use remix_index::{
    Bytewise, Cursor, Entry, MAX_RUNS, Position, Remix, RemixBuilder, Run, SegmentSearch, Visit,
    check_run,
};
use remix_lsm_tree_example::{IndexedTree, Recovery, RunError, TreeRun, View, runs_of};

use host::{Format, Host, view_of};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn agree_always(host: &Host, view: &View) -> Result<()> {
    agree::on_every_version(&host.tree, view)?;
    agree::now(&host.tree, view)?;
    [0].iter().chain(&host.snapshots).try_for_each(|&at| agree::at(&host.tree, view, at))
}

fn rebuild(host: &Host, old: &View) -> Result<View> {
    let runs = runs_of(&host.tree, old.runs())?;
    view_of(RemixBuilder::new(2).rebuild(old, &runs)?, runs)
}

fn agrees_when_built_reopened_and_rebuilt(format: Format) -> Result<()> {
    let mut host = Host::new(format)?;
    host.flush(1000)?;
    host.flush(500)?;
    host.ingest()?;
    host.flush(300)?;
    assert!(host.tree.weak_tombstone_count() > 0);
    assert!(host.tree.current_version().iter_tables().any(|table| table.global_seqno() > 0));
    let (runs, reopened) = (runs_of(&host.tree, &[])?, runs_of(&host.tree, &[])?);
    assert_eq!(runs.len(), 4);
    runs.iter().zip(&reopened).try_for_each(|(run, again)| check_run(run, again, Bytewise))?;
    let index = RemixBuilder::new(1).build(&runs)?;
    drop((runs, reopened));

    let mut host = host.reopen()?;
    let view = view_of(index, runs_of(&host.tree, &[])?)?;
    agree_always(&host, &view)?;

    host.flush(200)?;
    host.ingest()?;
    let view = rebuild(&host, &view)?;
    assert_eq!(view.runs().len(), 6);
    agree_always(&host, &view)
}

#[test]
fn agrees_with_the_tree_on_default_tables() -> Result<()> {
    agrees_when_built_reopened_and_rebuilt(host::DEFAULT)
}

#[test]
fn agrees_with_the_tree_on_tiny_compressed_blocks_under_a_partitioned_index() -> Result<()> {
    agrees_when_built_reopened_and_rebuilt(host::TINY_COMPRESSED)
}

#[test]
fn agrees_with_the_tree_on_large_blocks() -> Result<()> {
    agrees_when_built_reopened_and_rebuilt(host::LARGE)
}

#[test]
fn agrees_with_the_tree_under_the_papers_search() -> Result<()> {
    let mut host = Host::new(host::DEFAULT)?;
    (0..3).try_for_each(|_| host.flush(500))?;
    for search in [SegmentSearch::Full, SegmentSearch::Partial, SegmentSearch::SameBlock] {
        agree::now(&host.tree, &host.index()?.with_search(search))?;
    }
    Ok(())
}

#[test]
fn a_level_of_many_tables_is_one_run() -> Result<()> {
    let mut host = Host::new(host::TINY_COMPRESSED)?;
    (0..2).try_for_each(|_| host.flush(700))?;
    let view = host.index()?;
    host.tree.major_compact(200, 0)?;
    assert!(host.tree.table_count() > MAX_RUNS);
    let view = rebuild(&host, &view)?;
    assert_eq!(view.runs().len(), 1);

    host.flush(300)?;
    agree_always(&host, &rebuild(&host, &view)?)
}

/// Counts the entries that are read from a run.
struct Counted<'a>(&'a TreeRun, &'a Cell<u64>);

impl Run for Counted<'_> {
    type Error = RunError;
    type State = <TreeRun as Run>::State;

    fn id(&self) -> u64 {
        self.0.id()
    }

    fn entry_count(&self) -> u64 {
        self.0.entry_count()
    }

    fn entry<'a>(
        &'a self,
        at: Position,
        state: &'a mut Self::State,
    ) -> std::result::Result<Entry<'a>, RunError> {
        self.1.set(self.1.get() + 1);
        self.0.entry(at, state)
    }

    fn advance(
        &self,
        from: Position,
        entries: u32,
        state: &mut Self::State,
    ) -> std::result::Result<Position, RunError> {
        self.0.advance(from, entries, state)
    }
}

#[test]
fn a_rebuild_reads_few_of_the_old_keys() -> Result<()> {
    let mut host = Host::new(host::DEFAULT)?;
    (0..3).try_for_each(|_| host.flush(1000))?;
    let old = RemixBuilder::new(1).build(&runs_of(&host.tree, &[])?)?;
    let added = 20;
    host.flush(added)?;

    let reads = Cell::new(0);
    let runs = runs_of(&host.tree, &[])?;
    let runs: Vec<_> = runs.iter().map(|run| Counted(run, &reads)).collect();
    let old = Remix::open(&old[..], old.len() as u64, &runs[..3])?;
    RemixBuilder::new(2).rebuild(&old, &runs)?;
    // Each added key, old keys at its merge point, and a few anchors.
    let most = 5 * u64::from(added);
    assert!(reads.get() <= most, "{} reads; the bound is {most}", reads.get());
    Ok(())
}

#[test]
fn an_empty_tree_has_an_empty_view() -> Result<()> {
    let view = Host::new(host::DEFAULT)?.index()?;
    assert!(!Cursor::new(Visit::Every).next(&view)?);
    Ok(())
}

#[test]
fn the_index_of_another_tree_is_not_used() -> Result<()> {
    let (mut host, mut other) = (Host::new(host::DEFAULT)?, Host::new(host::LARGE)?);
    host.flush(300)?;
    other.flush(300)?;
    for Host { tree, seqno, .. } in [&host, &other] {
        let (_, recovery) = IndexedTree::open(tree.clone(), seqno.clone(), host.index_path())?;
        assert_eq!(recovery, Recovery::Built);
    }
    Ok(())
}

#[test]
fn a_damaged_table_is_an_error_that_names_its_file() -> Result<()> {
    let mut host = Host::new(host::DEFAULT)?;
    host.flush(300)?;
    let index = RemixBuilder::new(1).build(&runs_of(&host.tree, &[])?)?;
    let path = host.tree.current_version().iter_tables().next().ok_or("no table")?.path.clone();
    let mut bytes = fs::read(&*path)?;
    bytes[100] ^= 1;
    fs::write(&*path, bytes)?;

    // The block cache still holds the block as it was.
    let host = host.reopen()?;
    let view = view_of(index, runs_of(&host.tree, &[])?)?;
    let mut cursor = Cursor::new(Visit::Every);
    cursor.first(&view)?;
    let error = cursor.entry(&view).expect_err("the first block is damaged").to_string();
    assert!(error.contains(&*path.to_string_lossy()) && error.contains("Checksum"), "{error}");
    Ok(())
}

#[test]
fn a_position_outside_a_run_is_an_error() -> Result<()> {
    let mut host = Host::new(host::DEFAULT)?;
    host.flush(300)?;
    let (run, mut state) = (&runs_of(&host.tree, &[])?[0], Default::default());
    for at in [Position(1 << 32), Position(u64::MAX)] {
        assert!(matches!(run.entry(at, &mut state), Err(RunError::Position)));
        assert!(matches!(run.advance(at, 64, &mut state), Err(RunError::Position)));
    }
    Ok(())
}

#[test]
fn the_example_prints_what_it_wrote() -> Result<()> {
    let output = Command::new(env!("CARGO_BIN_EXE_remix-lsm-tree-example")).output()?;
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let expected = "\
opened: Built
two runs, and deletes in the memtable:
  user/01001 = first
  user/01002 = second
  user/01003 = first
as of the first flush:
  user/01000 = first
  user/01001 = first
  user/01002 = first
opened: Rebuilt
three runs:
  user/01000 = third
  user/01001 = first
  user/01002 = second
compacted: 1 run, 16000 live keys
";
    assert_eq!(String::from_utf8(output.stdout)?, expected);
    Ok(())
}
