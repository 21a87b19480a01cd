//! Comparing a view with the tree's own `range` and `get`.

use std::ops::Bound::{self, Included, Unbounded};

use lsm_tree::{AbstractTree, Guard, SeqNo, Tree};
use remix_index::{Cursor, Entry, Kind, Scratch, SnapshotCursor, Visit};
use remix_lsm_tree_example::View;

use crate::Result;
use crate::host::{KEYS, key};

type Pair = (Vec<u8>, Vec<u8>);

/// How many entries are compared from each seek.
const STEPS: usize = 3;

fn pair(entry: Entry<'_>) -> Pair {
    (entry.key.to_vec(), entry.value.to_vec())
}

/// Every key that may be stored, a key between each two, and keys beyond both ends.
fn probes() -> impl Iterator<Item = Vec<u8>> {
    (0..KEYS).map(key).chain([&b"\0"[..], b"tenant/3", b"\xFF"].map(Vec::from))
}

fn range(
    tree: &Tree,
    bounds: (Bound<&[u8]>, Bound<&[u8]>),
    snapshot: SeqNo,
) -> impl DoubleEndedIterator<Item = Pair> + use<> {
    tree.range::<&[u8], _>(bounds, snapshot, None).map(|guard| {
        let (key, value) = guard.into_inner().expect("the tree reads its own tables");
        (key.to_vec(), value.to_vec())
    })
}

/// Checks every seek, get and count, and both scans, of the present state.
pub(crate) fn now(tree: &Tree, view: &View) -> Result<()> {
    let all: Vec<Pair> = range(tree, (Unbounded, Unbounded), SeqNo::MAX).collect();
    assert!(!all.is_empty());
    assert_eq!(view.live_keys(), all.len() as u64);

    let mut cursor = Cursor::new(Visit::Live);
    for expected in &all {
        assert!(cursor.next(view)?);
        assert_eq!(cursor.entry(view)?.map(pair).as_ref(), Some(expected));
    }
    assert!(!cursor.next(view)?);
    for expected in all.iter().rev() {
        assert!(cursor.prev(view)?);
        assert_eq!(cursor.entry(view)?.map(pair).as_ref(), Some(expected));
    }
    assert!(!cursor.prev(view)?);

    let mut scratch = Scratch::default();
    for probe in probes() {
        let name = probe.escape_ascii();
        let mut after = range(tree, (Included(&probe), Unbounded), SeqNo::MAX).fuse();
        cursor.seek(view, &probe)?;
        for _ in 0..STEPS {
            assert_eq!(cursor.entry(view)?.map(pair), after.next(), "from {name}");
            cursor.next(view)?;
        }
        let mut before = range(tree, (Unbounded, Included(&probe)), SeqNo::MAX).rev().fuse();
        cursor.seek_for_prev(view, &probe)?;
        for _ in 0..STEPS {
            assert_eq!(cursor.entry(view)?.map(pair), before.next(), "back from {name}");
            cursor.prev(view)?;
        }
        let found = view.get(&probe, &mut scratch)?.filter(|entry| entry.kind == Kind::Value);
        let expected = tree.get(&probe, SeqNo::MAX)?;
        assert_eq!(found.map(|entry| entry.value), expected.as_deref(), "get {name}");
        let up_to = all.partition_point(|(key, _)| *key <= probe);
        assert_eq!(view.count(Unbounded, Included(&probe))?, up_to as u64, "count to {name}");
    }
    Ok(())
}

/// Checks both scans at a snapshot, every get, and every seek with a step each way after it.
pub(crate) fn at(tree: &Tree, view: &View, snapshot: SeqNo) -> Result<()> {
    let all: Vec<Pair> = range(tree, (Unbounded, Unbounded), snapshot).collect();
    let (mut cursor, mut scratch) =
        (SnapshotCursor::new(Visit::Live, snapshot), Scratch::default());
    let check = |cursor: &mut SnapshotCursor<_, _>, place: Option<usize>| -> Result<()> {
        let expected = place.and_then(|place| all.get(place));
        assert_eq!(cursor.entry(view)?.map(pair).as_ref(), expected, "at {snapshot}");
        Ok(())
    };
    for place in 0..=all.len() {
        cursor.next(view)?;
        check(&mut cursor, Some(place))?;
    }
    for place in (0..=all.len()).rev() {
        cursor.prev(view)?;
        check(&mut cursor, place.checked_sub(1))?;
    }

    for probe in probes() {
        let below = all.partition_point(|(key, _)| *key < probe);
        cursor.seek(view, &probe)?;
        check(&mut cursor, Some(below))?;
        cursor.prev(view)?;
        check(&mut cursor, below.checked_sub(1))?;
        let up_to = all.partition_point(|(key, _)| *key <= probe);
        cursor.seek_for_prev(view, &probe)?;
        check(&mut cursor, up_to.checked_sub(1))?;
        cursor.next(view)?;
        check(&mut cursor, Some(up_to))?;
        let found = view.get_at(&probe, snapshot, &mut scratch)?;
        assert_eq!(
            found.filter(|it| it.kind == Kind::Value).map(pair).as_ref(),
            all[below..up_to].first()
        );
    }
    Ok(())
}

/// Checks that the view holds each stored version, with its sequence number and type.
pub(crate) fn on_every_version(tree: &Tree, view: &View) -> Result<()> {
    let version = tree.current_version();
    let stored = version.iter_tables().flat_map(|table| table.iter());
    let mut stored = stored.collect::<lsm_tree::Result<Vec<_>>>()?;
    stored.sort_by(|a, b| a.key.cmp(&b.key));

    let mut cursor = Cursor::new(Visit::Every);
    for item in &stored {
        let (key, kind) = (&item.key.user_key, item.key.value_type);
        let expected =
            if kind.is_tombstone() { Entry::tombstone(key) } else { Entry::new(key, &item.value) };
        let expected = expected.with_sequence(item.key.seqno + 1).with_host_kind(kind.into());
        cursor.next(view)?;
        assert_eq!(cursor.entry(view)?, Some(expected));
    }
    assert!(!cursor.next(view)?);
    Ok(())
}
