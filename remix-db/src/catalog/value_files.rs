//! One keyspace's value files, with the live bytes of each.

use std::sync::Arc;

use super::ValueFile;
use crate::operation::KeyspaceId;

#[derive(Default)]
pub(crate) struct ValueFiles {
    /// Each file's first origin. They are kept apart, since every read searches them.
    firsts: Vec<u64>,
    files: Vec<Counted>,
    totals: ValueTotals,
}

/// A value file, and how much of it is in use.
#[derive(Clone)]
pub(crate) struct Counted {
    pub(crate) file: Arc<ValueFile>,
    /// The part of its `value_bytes` that some partition's live keys refer to. It says which files
    /// are worth a look, and no value is dropped on its word alone.
    pub(crate) live_bytes: u64,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct ValueTotals {
    pub(crate) file_bytes: u64,
    pub(crate) dead_bytes: u64,
    /// The largest file that could ever need a rewrite, as one with a single value cannot.
    pub(crate) largest_shared_bytes: u64,
}

/// A commit's change to one keyspace's value files. A file is known by its first origin.
pub(crate) struct ValueEdit {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) removed: Vec<u64>,
    pub(crate) added: Vec<Arc<ValueFile>>,
    /// New counts of live bytes, for any of the files that there are then. A new file has none.
    pub(crate) live_bytes: Vec<(u64, u64)>,
}

impl Counted {
    /// About how much smaller a rewrite would make the file.
    pub(crate) fn dead_bytes(&self) -> u64 {
        let all = self.file.facts.value_bytes;
        let dead = u128::from(self.file.file.bytes) * u128::from(all - self.live_bytes);
        (dead / u128::from(all.max(1))) as u64
    }
}

impl ValueEdit {
    pub(crate) fn new(keyspace: KeyspaceId) -> Self {
        Self { keyspace, removed: Vec::new(), added: Vec::new(), live_bytes: Vec::new() }
    }
}

impl ValueFiles {
    /// In order of origin.
    pub(crate) fn files(&self) -> &[Counted] {
        &self.files
    }

    pub(crate) fn totals(&self) -> &ValueTotals {
        &self.totals
    }

    /// The file that has, or had, the values of this origin.
    #[inline]
    pub(crate) fn holding(&self, origin: u64) -> Option<&Counted> {
        let number = self.firsts.partition_point(|&first| first <= origin).checked_sub(1)?;
        Some(&self.files[number]).filter(|it| origin <= *it.file.facts.origins.end())
    }

    /// These files with an edit made. `None` if the edit does not fit them.
    pub(crate) fn edited(&self, edit: &ValueEdit) -> Option<Self> {
        let mut files = Vec::from_iter(self.files.iter().cloned().map(Some));
        for first in &edit.removed {
            files[self.firsts.binary_search(first).ok()?].take()?;
        }
        let added = edit.added.iter().map(|it| Counted { file: Arc::clone(it), live_bytes: 0 });
        let mut files = Vec::from_iter(files.into_iter().flatten().chain(added));
        files.sort_by_key(|it| it.file.first_origin());
        let firsts = Vec::from_iter(files.iter().map(|it| it.file.first_origin()));
        for (first, live_bytes) in &edit.live_bytes {
            files[firsts.binary_search(first).ok()?].live_bytes = *live_bytes;
        }

        let (mut totals, mut last_origin) = (ValueTotals::default(), None);
        for counted @ Counted { file, live_bytes } in &files {
            let (first, last) = file.facts.origins.clone().into_inner();
            let is_in_order = last_origin.replace(last) < Some(first) && first <= last;
            (is_in_order && *live_bytes <= file.facts.value_bytes).then_some(())?;
            totals.file_bytes = totals.file_bytes.saturating_add(file.file.bytes);
            totals.dead_bytes = totals.dead_bytes.saturating_add(counted.dead_bytes());
            if file.facts.values > 1 {
                totals.largest_shared_bytes = totals.largest_shared_bytes.max(file.file.bytes);
            }
        }
        Some(Self { firsts, files, totals })
    }

    /// The edit that makes no files into these.
    pub(super) fn snapshot(&self, keyspace: KeyspaceId) -> ValueEdit {
        ValueEdit {
            added: self.files.iter().map(|it| Arc::clone(&it.file)).collect(),
            live_bytes: self
                .files
                .iter()
                .map(|it| (it.file.first_origin(), it.live_bytes))
                .collect(),
            ..ValueEdit::new(keyspace)
        }
    }
}
