//! A tree, and the view that is kept in step with its tables.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use lsm_tree::{AbstractTree, Memtable, SeqNo, SequenceNumberCounter, Tree};

use crate::index_file::{self, Error, View};
use crate::{Snapshot, runs_of};

/// What an opening made of the index file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// It was up to date.
    Loaded,
    /// It lacked the newest runs, which were added.
    Rebuilt,
    /// It was missing, damaged or of other runs.
    Built,
}

/// An `lsm-tree` that is read through a REMIX. Threads can share it: writes and changes take turns,
/// and reads wait for neither.
pub struct IndexedTree {
    tree: Tree,
    seqno: SequenceNumberCounter,
    index_path: PathBuf,
    layers: RwLock<Arc<Layers>>,
    /// A write that overtook a flush or an ingestion could put a key's later version in an earlier
    /// run, which no index accepts.
    turn: Mutex<()>,
}

/// All that a read looks in.
pub(crate) struct Layers {
    /// The memtables that the view may lack, from the oldest to the active one.
    pub(crate) memtables: Vec<Arc<Memtable>>,
    pub(crate) view: Arc<View>,
}

impl IndexedTree {
    /// Takes a tree that has just been opened, with the counter in its `Config`, and brings the
    /// index at `index_path` up to date.
    pub fn open(
        tree: Tree,
        seqno: SequenceNumberCounter,
        index_path: PathBuf,
    ) -> Result<(Self, Recovery), Error> {
        let (runs, id) = (runs_of(&tree, &[])?, tree.current_version().id());
        let (view, recovery) = match index_file::find(&index_path, &runs) {
            Some(view) if view.runs().len() == runs.len() => (view, Recovery::Loaded),
            Some(old) => (index_file::write(&index_path, id, Some(&old), runs)?, Recovery::Rebuilt),
            None => (index_file::write(&index_path, id, None, runs)?, Recovery::Built),
        };
        let layers = Layers { memtables: vec![tree.active_memtable()], view: view.into() };
        let layers = RwLock::new(Arc::new(layers));
        Ok((Self { tree, seqno, index_path, layers, turn: Mutex::new(()) }, recovery))
    }

    /// The tree, for its own reads. It is altered through [`write`](Self::write) and
    /// [`change`](Self::change).
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// The view of the tables.
    pub fn view(&self) -> Arc<View> {
        self.layers().view.clone()
    }

    /// Makes inserts and removals with the sequence number that it gives. Snapshots see all or none.
    pub fn write<T>(&self, write: impl FnOnce(&Tree, SeqNo) -> T) -> T {
        let _turn = self.take_turn();
        let outcome = write(&self.tree, self.seqno.get());
        let _ = self.seqno.next();
        outcome
    }

    /// Makes one flush, compaction or ingestion, and then rebuilds the index.
    ///
    /// Until that is done, and after a failure, reads use the old view and the flushed memtable.
    pub fn change<T>(&self, change: impl FnOnce(&Tree) -> lsm_tree::Result<T>) -> Result<T, Error> {
        let _turn = self.take_turn();
        let outcome = change(&self.tree);
        let (old, active) = (self.layers(), self.tree.active_memtable());
        let earlier = old.memtables.iter().filter(|it| !Arc::ptr_eq(it, &active));
        let mut memtables: Vec<_> = earlier.chain([&active]).cloned().collect();
        self.publish(Layers { memtables: memtables.clone(), view: old.view.clone() });
        let outcome = outcome?;

        let (runs, id) = (runs_of(&self.tree, old.view.runs())?, self.tree.current_version().id());
        let view = match runs == old.view.runs() {
            true => old.view.clone(),
            false => index_file::write(&self.index_path, id, Some(&old.view), runs)?.into(),
        };
        if self.tree.sealed_memtable_count() == 0 {
            memtables = vec![active];
        }
        self.publish(Layers { memtables, view });
        Ok(outcome)
    }

    /// The tree as it is now. It keeps the present tables, so no later compaction disturbs it.
    pub fn snapshot(&self) -> Snapshot {
        // In this order: a view that is later than the number may have lost versions that it needs.
        let layers = self.layers();
        Snapshot::new(layers, self.seqno.get())
    }

    fn take_turn(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().expect("a write or a change has panicked halfway")
    }

    fn layers(&self) -> Arc<Layers> {
        self.layers.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn publish(&self, layers: Layers) {
        *self.layers.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(layers);
    }
}

impl fmt::Debug for IndexedTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IndexedTree").field("index_path", &self.index_path).finish_non_exhaustive()
    }
}
