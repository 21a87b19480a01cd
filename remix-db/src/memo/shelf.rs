//! A few memos of one kind, each as of its own sequence, so that snapshots of several ages are served.

use super::{SpanMap, Sum};
use crate::sync::{Mutex, MutexGuard};

/// They share most of their nodes, so each costs little.
const MOST_MEMOS: usize = 32;

/// It rises whenever a keyspace's pairs may have changed in a way that no memtable shows.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(pub(crate) u64);

/// It serves only the latest epoch that it has been asked for.
pub(crate) struct Shelf<V>(Mutex<Shelved<V>>);

/// The least recently used first, and their epoch.
struct Shelved<V>(Vec<Memo<V>>, Epoch);

struct Memo<V> {
    at: u64,
    map: SpanMap<V>,
    /// Whether it has been used while a newer one was there, as by an old snapshot. The memos of the
    /// present come and go too fast to be left to push such a one out.
    serves_the_past: bool,
    /// Whether a later memo has been made from it.
    has_successor: bool,
}

impl<V> Default for Shelf<V> {
    fn default() -> Self {
        Self(Mutex::new(Shelved(Vec::new(), Epoch::default())))
    }
}

impl<V: Sum> Shelf<V> {
    #[inline]
    fn lock(&self, epoch: Epoch) -> Option<MutexGuard<'_, Shelved<V>>> {
        let mut memos = self.0.lock();
        if memos.1 < epoch {
            *memos = Shelved(Vec::new(), epoch);
        }
        (memos.1 == epoch).then_some(memos)
    }

    pub(crate) fn is_empty(&self, epoch: Epoch) -> bool {
        self.lock(epoch).is_none_or(|memos| memos.0.is_empty())
    }

    /// The newest memo whose sequence is `at` or less.
    pub(crate) fn latest_by(&self, epoch: Epoch, at: u64) -> Option<(u64, SpanMap<V>)> {
        self.lock(epoch)?.latest_by(at).map(|memo| (memo.at, memo.map.clone()))
    }

    /// The memo from which to make that for `at`: the nearest, unless another knows more.
    ///
    /// `worth` gives what a memo knows, in writes. Readers that learn side by side would otherwise
    /// each go on from the other's memo, and lose their own.
    pub(crate) fn best_for(
        &self,
        epoch: Epoch,
        at: u64,
        worth: impl Fn(&SpanMap<V>) -> u64,
    ) -> Option<(u64, SpanMap<V>)> {
        let mut memos = self.lock(epoch)?;
        let memo = memos.use_least(|memo| {
            let is_superseded = memo.has_successor && memo.at < at;
            let worth = if is_superseded { 0 } else { worth(&memo.map) };
            Some(i128::from(at.abs_diff(memo.at)) - i128::from(worth))
        })?;
        memo.has_successor |= memo.at < at;
        Some((memo.at, memo.map.clone()))
    }

    /// Keeps `map` as the memo for `at`.
    pub(crate) fn put(&self, epoch: Epoch, at: u64, map: SpanMap<V>) {
        // A whole map may be freed with it, so it is dropped after the lock.
        let _replaced = self.lock(epoch).and_then(|mut memos| memos.put(at, map));
    }

    /// Adds something that holds from `at` on: to the memo for `at`, and to the newest.
    pub(crate) fn amend(&self, epoch: Epoch, at: u64, change: impl Fn(&mut SpanMap<V>)) {
        let Some(mut memos) = self.lock(epoch) else { return };
        let later = memos.0.iter_mut().filter(|memo| memo.at > at);
        later.max_by_key(|memo| memo.at).into_iter().for_each(|newest| change(&mut newest.map));
        let mut map = memos.latest_by(at).map(|memo| memo.map.clone()).unwrap_or_default();
        change(&mut map);
        memos.put(at, map);
    }
}

impl<V> Shelved<V> {
    fn latest_by(&mut self, at: u64) -> Option<&mut Memo<V>> {
        self.use_least(|memo| at.checked_sub(memo.at))
    }

    fn use_least<C: Ord>(&mut self, cost: impl Fn(&Memo<V>) -> Option<C>) -> Option<&mut Memo<V>> {
        let costs = self.0.iter().enumerate().filter_map(|(place, it)| Some((cost(it)?, place)));
        let (_, place) = costs.min()?;
        let (at, last) = (self.0[place].at, self.0.len() - 1);
        self.0[place].serves_the_past |= self.0.iter().any(|other| other.at > at);
        self.0[place..].rotate_left(1);
        Some(&mut self.0[last])
    }

    fn put(&mut self, at: u64, map: SpanMap<V>) -> Option<Memo<V>> {
        let memos = &mut self.0;
        let serves_the_past = memos.iter().any(|other| other.at > at);
        let replaced = memos.iter().position(|other| other.at == at).or_else(|| {
            // Half of the places stay open to the present.
            let is_crowded = memos.iter().filter(|it| it.serves_the_past).count() > MOST_MEMOS / 2;
            let spare = memos.iter().position(|it| it.serves_the_past == is_crowded);
            spare.filter(|_| memos.len() == MOST_MEMOS)
        });
        let replaced = replaced.map(|place| memos.remove(place));
        memos.push(Memo { at, map, serves_the_past, has_successor: false });
        replaced
    }
}
