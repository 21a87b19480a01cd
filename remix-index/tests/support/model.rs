//! Runs as plain data, and the naive merge that a view must agree with.

use std::cmp::Reverse;

use remix_index::{Compression, Entry, KeyOrder, Kind, TableBuilder, Visit};

#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub(crate) key: Vec<u8>,
    /// `None` for a tombstone.
    pub(crate) value: Option<Vec<u8>>,
    pub(crate) sequence: u64,
}

impl Write {
    pub(crate) fn entry(&self) -> Entry<'_> {
        match &self.value {
            Some(value) => Entry::new(&self.key, value),
            None => Entry::tombstone(&self.key),
        }
        .with_sequence(self.sequence)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RunData {
    pub(crate) id: u64,
    pub(crate) writes: Vec<Write>,
    pub(crate) deleted: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// Those of the first ranges in `deleted`. The rest have none.
    pub(crate) range_sequences: Vec<u64>,
}

impl RunData {
    /// The keys in the order given, each with `value`.
    pub(crate) fn of<K: AsRef<[u8]>>(
        id: u64,
        keys: impl IntoIterator<Item = K>,
        value: Option<&[u8]>,
    ) -> Self {
        let write =
            |key: K| Write { key: key.as_ref().into(), value: value.map(Vec::from), sequence: 0 };
        Self { id, writes: keys.into_iter().map(write).collect(), ..Self::default() }
    }

    /// The same run, with a range delete.
    pub(crate) fn deleting(mut self, start: &[u8], end: Option<&[u8]>) -> Self {
        self.deleted.push((start.into(), end.map(Vec::from)));
        self
    }

    /// As `deleting`, with a sequence number.
    pub(crate) fn deleting_at(mut self, start: &[u8], end: Option<&[u8]>, sequence: u64) -> Self {
        self.range_sequences.resize(self.deleted.len(), 0);
        self.range_sequences.push(sequence);
        self.deleting(start, end)
    }

    pub(crate) fn ranges(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>, u64)> {
        let sequences = self.range_sequences.iter().copied().chain(std::iter::repeat(0));
        self.deleted
            .iter()
            .zip(sequences)
            .map(|((start, end), it)| (&start[..], end.as_deref(), it))
    }

    pub(crate) fn table_file(&self, order: impl KeyOrder, compression: Compression) -> Vec<u8> {
        let mut table = TableBuilder::with_order(self.id, order).compression(compression).unwrap();
        for write in &self.writes {
            table.add(write.entry()).unwrap();
        }
        for (start, end) in &self.deleted {
            table.delete_range(start, end.as_deref()).unwrap();
        }
        table.finish()
    }

    /// The sequence numbers of its ranges that hold `key`.
    fn deletes(&self, key: &[u8], order: &impl KeyOrder) -> impl Iterator<Item = u64> {
        let covering = self.ranges().filter(move |(start, end, _)| {
            order.compare(start, key).is_le()
                && end.is_none_or(|end| order.compare(key, end).is_lt())
        });
        covering.map(|(_, _, sequence)| sequence)
    }
}

/// Deals sorted keys to runs at random, which is the paper's weak locality.
pub(crate) fn deal(keys: &[Vec<u8>], runs: usize, value_bytes: usize) -> Vec<RunData> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut dealt: Vec<_> = (1..=runs as u64).map(|id| RunData { id, ..<_>::default() }).collect();
    for key in keys {
        let value = Some(key.iter().copied().cycle().take(value_bytes).collect());
        dealt[random.usize(..runs)].writes.push(Write { key: key.clone(), value, sequence: 0 });
    }
    dealt
}

/// An entry of the merged runs. One that a range delete covers has become a tombstone.
pub(crate) struct Version {
    pub(crate) write: Write,
    pub(crate) run: usize,
    pub(crate) is_old: bool,
    /// The least sequence number of the range deletes that cover it.
    pub(crate) hider: Option<u64>,
    /// As its run holds it.
    stored: Write,
}

impl Version {
    fn is_visited(&self, visit: Visit) -> bool {
        match visit {
            Visit::Live => !self.is_old && self.write.value.is_some(),
            Visit::Newest => !self.is_old,
            _ => true,
        }
    }
}

pub(crate) struct Model<O> {
    pub(crate) order: O,
    pub(crate) versions: Vec<Version>,
}

impl<O: KeyOrder> Model<O> {
    pub(crate) fn merge(runs: &[RunData], order: O) -> Self {
        let mut versions = Vec::new();
        for (run, data) in runs.iter().enumerate() {
            for stored in data.writes.iter().cloned() {
                let newer = runs[run + 1..].iter().flat_map(|it| it.deletes(&stored.key, &order));
                let own = data.deletes(&stored.key, &order).filter(|&it| it > stored.sequence);
                let hider = newer.chain(own).min();
                let value = stored.value.clone().filter(|_| hider.is_none());
                let write = Write { value, ..stored.clone() };
                versions.push(Version { write, run, is_old: false, hider, stored });
            }
        }
        let age = |version: &Version| Reverse((version.run, version.write.sequence));
        versions
            .sort_by(|a, b| order.compare(&a.write.key, &b.write.key).then(age(a).cmp(&age(b))));
        for at in 1..versions.len() {
            versions[at].is_old =
                order.compare(&versions[at - 1].write.key, &versions[at].write.key).is_eq();
        }
        Self { order, versions }
    }

    /// The numbers of the versions that a cursor may stand on.
    pub(crate) fn stops(&self, visit: Visit) -> Vec<usize> {
        (0..self.versions.len()).filter(|&at| self.versions[at].is_visited(visit)).collect()
    }

    /// The entries that a snapshot stops at.
    pub(crate) fn at(&self, sequence: u64, visit: Visit) -> Vec<Entry<'_>> {
        let seen = self.versions.iter().filter(|it| it.write.sequence <= sequence).map(|it| {
            if it.hider.is_some_and(|hider| hider <= sequence) { &it.write } else { &it.stored }
                .entry()
        });
        let mut seen: Vec<_> = seen.collect();
        seen.dedup_by(|a, b| visit != Visit::Every && self.order.compare(a.key, b.key).is_eq());
        seen.retain(|entry| visit != Visit::Live || entry.kind == Kind::Value);
        seen
    }

    /// How many versions have a lesser key.
    pub(crate) fn below(&self, key: &[u8]) -> usize {
        self.versions.partition_point(|v| self.order.compare(&v.write.key, key).is_lt())
    }

    /// How many versions have a lesser or equal key.
    pub(crate) fn through(&self, key: &[u8]) -> usize {
        self.versions.partition_point(|v| self.order.compare(&v.write.key, key).is_le())
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.versions[self.below(key)..self.through(key)].first().map(|v| v.write.entry())
    }

    /// A stored key, or one that differs from it in a way that a search could get wrong.
    pub(crate) fn nearby_key(&self, random: &mut fastrand::Rng) -> Vec<u8> {
        let mut key = random.choice(&self.versions).map_or(Vec::new(), |v| v.write.key.clone());
        let anywhere = random.usize(..=key.len());
        let at = if random.bool() { anywhere } else { key.len().saturating_sub(random.usize(..4)) };
        match (random.u8(..8), key.get_mut(at)) {
            (0, _) => key.truncate(at),
            (1, _) => key.push([0, 1, 0xFF][random.usize(..3)]),
            (2, Some(byte)) => *byte ^= 1 << random.u8(..8),
            (3, Some(byte)) => *byte = [0, 0xFF, *byte ^ 0x20][random.usize(..3)],
            (4, _) => drop(key.splice(at.., (0..random.u8(..10)).map(|_| random.u8(..)))),
            _ => {}
        }
        key
    }
}
