//! What a read is fixed to.

use std::sync::Arc;

use crate::Result;
use crate::engine::Reads;
use crate::entry::EntryKind;
use crate::memtable::{Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::spread::{Share, Spread};
use crate::sync::Mutex;
use crate::version::{Layers, Scratch, Want};

/// One keyspace as of one write.
#[derive(Clone)]
pub(crate) struct Moment {
    pub(crate) layers: Share<Layers>,
    pub(crate) at: Sequence,
    pub(crate) private: Option<Arc<Private>>,
}

/// What a transaction adds to a moment: its own writes, and a record of what it reads.
pub(crate) struct Private {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) writes: Option<(Arc<Memtable>, Sequence)>,
    pub(crate) reads: Arc<Mutex<Reads>>,
}

impl Moment {
    #[inline]
    pub(crate) fn new(layers: &Spread<Layers>, at: Sequence) -> Self {
        Self { layers: layers.share(), at, private: None }
    }

    pub(super) fn empty() -> Self {
        Self::new(&Spread::default(), 0)
    }

    /// The memtables that have anything in them, the newest first, each with its sequence.
    #[inline]
    pub(super) fn memtables(&self) -> impl Iterator<Item = (&Memtable, Sequence)> {
        let shared = self.layers.memtables().map(|memtable| (&**memtable, self.at));
        self.own_writes().into_iter().chain(shared).filter(|(memtable, _)| !memtable.is_empty())
    }

    /// Reads the staged view's range deletes, which a stack on this moment will need.
    #[inline]
    pub(super) fn ready(&self) -> Result<()> {
        self.layers.views.staged.as_ref().map_or(Ok(()), |it| it.deleted_ranges().map(drop))
    }

    #[inline]
    fn own_writes(&self) -> Option<(&Memtable, Sequence)> {
        let (memtable, at) = self.private.as_ref()?.writes.as_ref()?;
        Some((memtable, *at))
    }

    #[inline]
    pub(super) fn get_with<T>(
        &self,
        key: &[u8],
        want: Want,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        Ok(self.find(key, want, &mut Scratch::default())?.map(read))
    }

    fn find<'a>(
        &'a self,
        key: &[u8],
        want: Want,
        scratch: &'a mut Scratch,
    ) -> Result<Option<&'a [u8]>> {
        match self.own_writes().and_then(|(memtable, at)| memtable.get(key, at)) {
            Some(EntryKind::Value(value)) => Ok(Some(value)),
            Some(EntryKind::Tombstone) => Ok(None),
            None => {
                self.note_read(|| Span::inclusive(key, key));
                self.layers.find(key, self.at, want, scratch)
            }
        }
    }

    /// In a transaction, records that the result depends on these keys.
    #[inline]
    pub(super) fn note_read(&self, span: impl FnOnce() -> Span) {
        if let Some(private) = &self.private {
            private.reads.lock().add(private.keyspace, span());
        }
    }
}
