//! One key's search in all levels at once, so that their cache misses overlap.

use arrayvec::ArrayVec;
use remix_index::BegunSeek;

use crate::Result;
use crate::catalog::{Level, Levels, MAX_UPPER_LEVELS, SortedView};
use crate::entry::EntryKind;
use crate::range::Span;

/// How much of an entry a read needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    Pair,
    /// The value may come back empty, but not its expiry.
    Key,
}

/// A search in each level that holds anything, the newest first.
#[derive(Default)]
pub(crate) struct Search<'a>(ArrayVec<LevelSearch<'a>, { MAX_UPPER_LEVELS + 1 }>);

pub(crate) struct LevelSearch<'a> {
    level: &'a Level,
    pub(crate) key: &'a [u8],
    /// The number of the partition whose span has the key, or else that of the next.
    pub(crate) place: Result<usize, usize>,
    /// Only a partition that is open and mapped is searched in steps. In another a step could wait
    /// for I/O that a newer layer makes needless.
    pub(crate) begun: Option<(&'a SortedView, BegunSeek<'a>)>,
}

impl<'a> Search<'a> {
    /// It is filled in place, since to move it would cost as much as a step.
    #[inline]
    pub(crate) fn begin(&mut self, levels: &'a Levels, key: &'a [u8]) {
        self.0.clear();
        for (_, level) in levels.iter() {
            let mut search = LevelSearch::new(level, key);
            let view = search.place.ok().and_then(|it| level.partitions()[it].mapped_view());
            search.begun = view.map(|view| (view, view.begin_seek(key)));
            self.0.push(search);
        }
    }

    /// Takes a step in each level, and returns whether any has more.
    pub(crate) fn go_on(&mut self) -> bool {
        let mut has_more = false;
        for search in &mut self.0 {
            if let Some((view, begun)) = &mut search.begun {
                has_more |= view.go_on(begun);
            }
        }
        has_more
    }

    /// Lends the entry of the newest level that knows of the key to `read`. `None` if none does.
    #[inline]
    pub(super) fn end<T>(
        &self,
        want: Want,
        mut read: impl FnMut(EntryKind<'_>) -> T,
    ) -> Result<Option<T>> {
        for search in &self.0 {
            if let Some(result) = search.end(want, &mut read)? {
                return Ok(Some(result));
            }
        }
        Ok(None)
    }

    /// Lends `add` the entry of each level that knows of the key, for as long as it asks for more.
    #[inline]
    pub(super) fn end_each(
        &self,
        mut add: impl FnMut(EntryKind<'_>) -> Result<bool>,
    ) -> Result<()> {
        for search in &self.0 {
            if search.end(Want::Pair, &mut add)?.transpose()? == Some(false) {
                break;
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn levels(&mut self) -> &mut [LevelSearch<'a>] {
        &mut self.0
    }
}

impl<'a> LevelSearch<'a> {
    /// One that takes no steps, and leaves all to its end.
    #[inline]
    pub(crate) fn new(level: &'a Level, key: &'a [u8]) -> Self {
        Self { level, key, place: level.locate(key), begun: None }
    }

    /// `false` if the steps have shown that the level knows nothing of the key.
    #[inline]
    pub(crate) fn may_know(&self) -> bool {
        self.place.is_ok()
            && (self.level.totals().hides_ranges || self.begun.is_none_or(|it| it.1.may_find()))
    }

    /// Lends what the level knows of the key to `read`. A range delete reads as a tombstone.
    #[inline(always)]
    pub(super) fn end<T>(
        &self,
        want: Want,
        read: impl FnOnce(EntryKind<'_>) -> T,
    ) -> Result<Option<T>> {
        let (Ok(number), true) = (self.place, self.may_know()) else { return Ok(None) };
        let (partition, mut scratch) = (&self.level.partitions()[number], Default::default());
        let entry = match (self.begun, want) {
            (Some((view, begun)), Want::Pair) => view.end_get(begun, &mut scratch),
            (Some((view, begun)), Want::Key) => view.end_get_key(begun, &mut scratch),
            (None, Want::Pair) => partition.view()?.get(self.key, &mut scratch),
            (None, Want::Key) => partition.view()?.get_key(self.key, &mut scratch),
        };
        Ok(match entry.map_err(|error| partition.error(error))? {
            Some(entry) => Some(read(EntryKind::of(entry))),
            None if self.level.totals().hides_ranges => {
                let covering = Span::holding(partition.range_deletes()?, self.key);
                covering.map(|_| read(EntryKind::Tombstone))
            }
            None => None,
        })
    }

    /// Starts the I/O that its end would do, unless it is taking steps.
    pub(super) fn prefetch(&self) {
        if let (Ok(number), None) = (self.place, self.begun)
            && let Ok(view) = self.level.partitions()[number].view()
        {
            view.prefetch(self.key, &mut Default::default());
        }
    }
}
