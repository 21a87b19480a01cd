//! The whole integration: memtables, rebuilds, crashes and a writer beside the reads.

use std::fs;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use lsm_tree::compaction::Leveled;
use lsm_tree::{AbstractTree, AnyTree, Guard, SeqNo, Tree};
use remix_lsm_tree_example::{Direction, Error, IndexedTree, Recovery, Snapshot};

use crate::Result;
use crate::host::{self, Format, Host, KEYS, key};

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

fn scan(
    snapshot: &Snapshot,
    bounds: (Bound<&[u8]>, Bound<&[u8]>),
    direction: Direction,
    most: usize,
) -> Result<Pairs> {
    let (mut scan, mut pairs) = (snapshot.range(bounds, direction), Pairs::new());
    while pairs.len() < most
        && let Some((key, value)) = scan.next_pair()?
    {
        pairs.push((key.into(), value.into()));
    }
    Ok(pairs)
}

/// Random gets and scans, against the tree's own.
fn assert_agrees(tree: &Tree, snapshot: &Snapshot, seqno: SeqNo, random: &mut Rng) -> Result<()> {
    for round in 0..12 {
        let mut keys = [key(random.u32(..KEYS)), key(random.u32(..KEYS))];
        keys.sort();
        for key in keys.iter().chain([&key(500)]) {
            assert_eq!(snapshot.get(key)?, tree.get(key, seqno)?, "{}", key.escape_ascii());
        }
        let [start, end] = keys
            .each_ref()
            .map(|key| [Included(&key[..]), Excluded(&key[..]), Unbounded][random.usize(..3)]);
        let most = if round == 0 { usize::MAX } else { 20 };
        for direction in [Direction::Forward, Direction::Back] {
            let mut range = tree.range::<&[u8], _>((start, end), seqno, None);
            if direction == Direction::Back {
                range = Box::new(range.rev());
            }
            let pair = |it: lsm_tree::IterGuardImpl| {
                it.into_inner().map(|(k, v)| (k.to_vec(), v.to_vec()))
            };
            let expected = range.take(most).map(pair).collect::<lsm_tree::Result<Pairs>>()?;
            let found = scan(snapshot, (start, end), direction, most)?;
            assert!(found == expected, "{direction:?} in {start:?}, {end:?} at {seqno}");
        }
    }
    Ok(())
}

fn open(host: &Host) -> Result<(IndexedTree, Recovery)> {
    Ok(IndexedTree::open(host.tree.clone(), host.seqno.clone(), host.index_path())?)
}

/// Crashes, does this to the index file, and opens again.
fn crash(host: Host, db: IndexedTree, harm: impl FnOnce(&mut Vec<u8>)) -> Result<Host> {
    drop(db);
    let mut index = fs::read(host.index_path())?;
    harm(&mut index);
    match index.is_empty() {
        true => fs::remove_file(host.index_path())?,
        false => fs::write(host.index_path(), index)?,
    }
    host.reopen()
}

fn agrees_throughout(format: Format, seed: u64) -> Result<()> {
    let (mut host, random) = (Host::new(format)?, &mut Rng::with_seed(seed));
    let mut db = open(&host)?.0;
    let mut held: Vec<(SeqNo, Snapshot)> = Vec::new();
    let (mut recoveries, mut most_runs, mut compactions) = (Vec::new(), 0, 0);
    for _ in 0..90 {
        host.write(random.u32(..120));
        let (oldest, runs) = (held.first().map_or(host.now(), |it| it.0), db.view().runs().len());
        match random.u8(..20) {
            0..=8 => db.change(|tree| tree.flush_active_memtable(oldest))?,
            9..=11 => db.change(|tree| tree.compact(Arc::new(Leveled::default()), oldest))?,
            12 => db.change(|tree| tree.major_compact(4000, oldest))?,
            13 => db.change(|_| host.ingest())?,
            14 | 15 => {
                host.tree.flush_active_memtable(oldest)?;
                held.clear();
                let is_lost = recoveries.len() % 2 == 1;
                host = crash(host, db, |index| index.retain(|_| !is_lost))?;
                let recovery;
                (db, recovery) = open(&host)?;
                recoveries.push(recovery);
            }
            _ => held.push((host.now(), db.snapshot())),
        }
        compactions += usize::from(db.view().runs().len() < runs);
        most_runs = most_runs.max(runs);
        if held.len() > 2 {
            held.remove(0);
        }
        assert_agrees(&host.tree, &db.snapshot(), host.now(), random)?;
        for (seqno, snapshot) in &held {
            assert_agrees(&host.tree, snapshot, *seqno, random)?;
        }
    }
    assert!(most_runs >= 5 && compactions >= 3, "{most_runs} runs, {compactions} compactions");
    assert!(recoveries.contains(&Recovery::Rebuilt) && recoveries.contains(&Recovery::Built));
    Ok(())
}

#[test]
fn a_seeded_run_agrees_with_the_tree_throughout() -> Result<()> {
    agrees_throughout(host::DEFAULT, 1)?;
    agrees_throughout(host::TINY_COMPRESSED, 2)
}

#[test]
fn an_index_that_is_stale_missing_or_damaged_is_made_good_at_the_opening() -> Result<()> {
    let mut host = Host::new(host::DEFAULT)?;
    let (mut db, recovery) = open(&host)?;
    assert_eq!(recovery, Recovery::Built);
    let unindexed_flush: fn(&Tree) -> _ = |tree| tree.flush_active_memtable(0);
    let unindexed_compaction: fn(&Tree) -> _ = |tree| tree.major_compact(1 << 20, 0);
    let unharmed: fn(&mut Vec<u8>) = |_| {};
    for (change, harm, expected) in [
        (None, unharmed, Recovery::Loaded),
        (Some(unindexed_flush), unharmed, Recovery::Rebuilt),
        (Some(unindexed_compaction), unharmed, Recovery::Built),
        (None, Vec::clear, Recovery::Built),
        (None, |index| index[2000] ^= 1, Recovery::Built),
        (None, |index| index.truncate(5000), Recovery::Built),
    ] {
        host.write(300);
        db.change(|tree| tree.flush_active_memtable(0))?;
        host.write(300);
        change.map_or(Ok(()), |change| change(&host.tree))?;
        host = crash(host, db, harm)?;
        let recovery;
        (db, recovery) = open(&host)?;
        assert_eq!(recovery, expected);
        assert_agrees(&host.tree, &db.snapshot(), host.now(), &mut Rng::with_seed(1))?;
    }
    Ok(())
}

#[test]
fn after_a_failed_rebuild_reads_are_right_and_the_next_one_catches_up() -> Result<()> {
    let (mut host, random) = (Host::new(host::DEFAULT)?, &mut Rng::with_seed(1));
    let db = open(&host)?.0;
    let obstacle = host.index_path().with_added_extension("partial");
    fs::create_dir(&obstacle)?;
    for _ in 0..2 {
        host.write(300);
        assert!(matches!(db.change(|tree| tree.flush_active_memtable(0)), Err(Error::Io(..))));
        assert_agrees(&host.tree, &db.snapshot(), host.now(), random)?;
    }
    fs::remove_dir(obstacle)?;
    db.change(|_| Ok(()))?;
    assert_eq!(db.view().runs().len(), 2);
    assert_agrees(&host.tree, &db.snapshot(), host.now(), random)
}

#[test]
fn empty_and_crossed_bounds_are_ordinary_ones() -> Result<()> {
    let mut host = Host::new(host::DEFAULT)?;
    host.flush(100)?;
    host.write(100);
    let snapshot = open(&host)?.0.snapshot();
    for direction in [Direction::Forward, Direction::Back] {
        let count = |bounds| scan(&snapshot, bounds, direction, usize::MAX).map(|it| it.len());
        assert_eq!(count((Included(b""), Unbounded))?, host.tree.len(host.now(), None)?);
        assert_eq!(count((Unbounded, Included(b"")))?, 0);
        assert_eq!(count((Included(b"tenant/5"), Excluded(b"tenant/2")))?, 0);
    }
    assert_eq!(snapshot.get(b"")?, None);
    Ok(())
}

#[test]
fn a_reader_beside_flushes_and_compactions_misses_no_write() -> Result<()> {
    let host = Host::new(host::DEFAULT)?;
    let (db, written) = (open(&host)?.0, AtomicU64::new(0));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for number in 1..=600_u64 {
                db.write(|tree, seqno| tree.insert(number.to_be_bytes(), "", seqno));
                written.store(number, SeqCst);
                match number % 150 {
                    0 => db.change(|tree| tree.major_compact(1 << 20, 0))?,
                    step if step % 20 == 0 => db.change(|tree| tree.flush_active_memtable(0))?,
                    _ => {}
                }
            }
            Ok::<(), Error>(())
        });
        while !writer.is_finished() {
            let least = written.load(SeqCst);
            let snapshot = db.snapshot();
            let pairs = scan(&snapshot, (Unbounded, Unbounded), Direction::Forward, usize::MAX)?;
            assert!(pairs.len() as u64 >= least);
            assert!(pairs.iter().zip(1_u64..).all(|(pair, number)| pair.0 == number.to_be_bytes()));
        }
        Ok(writer.join().expect("the writer panicked")?)
    })
}

#[test]
fn writers_of_one_key_beside_flushes_and_ingestions_leave_runs_in_order() -> Result<()> {
    let host = Host::new(host::DEFAULT)?;
    let (db, tree) = (open(&host)?.0, AnyTree::Standard(host.tree.clone()));
    let ingest = |_: &Tree| {
        let mut ingestion = tree.ingestion()?;
        ingestion.write("key", "ingested").and_then(|()| ingestion.finish())
    };
    std::thread::scope(|scope| {
        let changer = scope.spawn(|| {
            (0..10).try_for_each(|_| {
                db.change(ingest).and_then(|()| db.change(|tree| tree.flush_active_memtable(0)))
            })
        });
        while !changer.is_finished() {
            db.write(|tree, seqno| tree.insert("key", seqno.to_be_bytes(), seqno));
        }
        changer.join().expect("the changer panicked")
    })?;
    assert_eq!(db.snapshot().get(b"key")?, host.tree.get("key", host.now())?);
    host.index().map(drop)
}

#[test]
fn a_scan_that_has_failed_gives_no_more() -> Result<()> {
    let mut host = Host::new(host::DEFAULT)?;
    host.flush(300)?;
    let db = open(&host)?.0;
    let path = host.tree.current_version().iter_tables().next().ok_or("no table")?.path.clone();
    let mut bytes = fs::read(&*path)?;
    bytes[100] ^= 1;
    fs::write(&*path, bytes)?;
    let mut host = crash(host, db, |_| {})?;
    host.write(100);

    let snapshot = open(&host)?.0.snapshot();
    let mut scan = snapshot.range((Unbounded, Unbounded), Direction::Forward);
    assert!(matches!(scan.next_pair(), Err(Error::View(_))));
    assert!(matches!(scan.next_pair(), Err(Error::ScanFailed)));
    Ok(())
}
