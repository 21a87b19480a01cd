//! A tree, and the view that is kept in step with its tables.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use lsm_tree::{AbstractTree, Memtable, SeqNo, Tree};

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

/// An `lsm-tree` that is read through a REMIX. Threads can share it.
pub struct IndexedTree {
    tree: Tree,
    index_path: PathBuf,
    layers: RwLock<Arc<Layers>>,
    /// It keeps each change of the tables together with its rebuild.
    changing: Mutex<()>,
}

/// All that lies beneath the active memtable.
pub(crate) struct Layers {
    /// The memtables that the view may lack, the oldest first.
    pub(crate) memtables: Vec<Arc<Memtable>>,
    pub(crate) view: Arc<View>,
}

impl IndexedTree {
    /// Takes a tree that has just been opened, and brings the index at `index_path` up to date.
    pub fn open(tree: Tree, index_path: PathBuf) -> Result<(Self, Recovery), Error> {
        let (runs, id) = (runs_of(&tree, &[])?, tree.current_version().id());
        let (view, recovery) = match index_file::find(&index_path, &runs) {
            Some(view) if view.runs().len() == runs.len() => (view, Recovery::Loaded),
            Some(old) => (index_file::write(&index_path, id, Some(&old), runs)?, Recovery::Rebuilt),
            None => (index_file::write(&index_path, id, None, runs)?, Recovery::Built),
        };
        let layers = RwLock::new(Arc::new(Layers { memtables: Vec::new(), view: view.into() }));
        Ok((Self { tree, index_path, layers, changing: Mutex::new(()) }, recovery))
    }

    /// The tree, to write to. Anything that changes its tables goes through [`change`](Self::change).
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// The view of the tables.
    pub fn view(&self) -> Arc<View> {
        self.layers().view.clone()
    }

    /// Makes one flush, compaction or ingestion, and then rebuilds the index.
    ///
    /// Until that is done, and after a failure, reads use the old view and the flushed memtable.
    pub fn change<T>(&self, change: impl FnOnce(&Tree) -> lsm_tree::Result<T>) -> Result<T, Error> {
        let _changing = self.changing.lock().unwrap_or_else(PoisonError::into_inner);
        let (old, active) = (self.layers(), self.tree.active_memtable());
        let earlier = old.memtables.iter().filter(|it| !Arc::ptr_eq(it, &active));
        let mut memtables: Vec<_> = earlier.chain([&active]).cloned().collect();
        self.publish(Layers { memtables: memtables.clone(), view: old.view.clone() });

        let outcome = change(&self.tree)?;
        let (runs, id) = (runs_of(&self.tree, old.view.runs())?, self.tree.current_version().id());
        let view = match runs == old.view.runs() {
            true => old.view.clone(),
            false => index_file::write(&self.index_path, id, Some(&old.view), runs)?.into(),
        };
        if self.tree.sealed_memtable_count() == 0 {
            memtables.clear();
        }
        self.publish(Layers { memtables, view });
        Ok(outcome)
    }

    /// Reads the writes whose sequence numbers are below `seqno`, as the tree's own calls do. It keeps
    /// the present tables, so no later compaction disturbs it.
    pub fn snapshot(&self, seqno: SeqNo) -> Snapshot {
        // In this order, since a memtable is in the layers before the next one becomes active.
        let active = self.tree.active_memtable();
        Snapshot::new(active, self.layers(), seqno)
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
