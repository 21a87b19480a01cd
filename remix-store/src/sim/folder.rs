//! The entries of a simulated folder: those that are visible, and those that are durable.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use fastrand::Rng;

use super::contents::Contents;
use crate::mutex::Mutex;

/// A file apart from its name, so that handles outlive a deletion. It changes only under the
/// disk's mutex, which is taken first: a copy of the disk is of one moment.
pub(super) type Inode = Arc<Mutex<Contents>>;

type Entries = BTreeMap<String, Inode>;

/// A creation, or without an inode a deletion, that has not been synced.
struct Change {
    number: u64,
    name: String,
    inode: Option<Inode>,
}

impl Change {
    fn apply(&self, entries: &mut Entries) {
        match &self.inode {
            Some(inode) => entries.insert(self.name.clone(), Arc::clone(inode)),
            None => entries.remove(&self.name),
        };
    }
}

#[derive(Default)]
pub(super) struct Folder {
    visible: Entries,
    durable: Entries,
    unsynced: VecDeque<Change>,
    change_count: u64,
}

impl Folder {
    pub(super) fn names(&self) -> Vec<String> {
        self.visible.keys().cloned().collect()
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.visible.values().map(|inode| inode.lock().used_bytes()).sum()
    }

    pub(super) fn find(&self, name: &str) -> io::Result<Inode> {
        self.visible.get(name).cloned().ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub(super) fn create(&mut self, name: &str) -> io::Result<Inode> {
        if self.visible.contains_key(name) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let inode = Inode::default();
        self.change(name, Some(Arc::clone(&inode)));
        Ok(inode)
    }

    pub(super) fn delete(&mut self, name: &str) -> io::Result<()> {
        self.find(name)?;
        self.change(name, None);
        Ok(())
    }

    fn change(&mut self, name: &str, inode: Option<Inode>) {
        let change = Change { number: self.change_count, name: name.to_owned(), inode };
        change.apply(&mut self.visible);
        self.unsynced.push_back(change);
        self.change_count += 1;
    }

    /// Sets or removes one entry, durably and at once.
    pub(super) fn force(&mut self, name: &str, inode: Option<Inode>) {
        self.unsynced.retain(|change| change.name != name);
        let change = Change { number: 0, name: name.to_owned(), inode };
        change.apply(&mut self.visible);
        change.apply(&mut self.durable);
    }

    pub(super) fn change_count(&self) -> u64 {
        self.change_count
    }

    /// Makes the first `change_count` changes durable.
    pub(super) fn sync(&mut self, change_count: u64) {
        while let Some(change) = self.unsynced.pop_front_if(|change| change.number < change_count) {
            change.apply(&mut self.durable);
        }
    }

    pub(super) fn after_power_cut(&self) -> Self {
        Self::settled(&self.durable, Contents::after_power_cut)
    }

    pub(super) fn after_torn_power_cut(&self, rng: &mut Rng) -> Self {
        let mut entries = self.durable.clone();
        for change in self.unsynced.iter().filter(|_| rng.bool()) {
            change.apply(&mut entries);
        }
        Self::settled(&entries, |contents| contents.after_torn_power_cut(rng))
    }

    /// A folder with nothing unsynced, which holds what `survive` leaves of each file.
    fn settled(entries: &Entries, mut survive: impl FnMut(&Contents) -> Contents) -> Self {
        let durable: Entries = entries
            .iter()
            .map(|(name, inode)| (name.clone(), Arc::new(Mutex::new(survive(&inode.lock())))))
            .collect();
        Self { visible: durable.clone(), durable, ..Self::default() }
    }

    pub(super) fn after_process_death(&self) -> Self {
        let mut copy = Self::settled(&self.durable, Contents::clone);
        for change in &self.unsynced {
            let inode =
                change.inode.as_ref().map(|inode| Arc::new(Mutex::new(inode.lock().clone())));
            copy.change(&change.name, inode);
        }
        copy
    }
}
