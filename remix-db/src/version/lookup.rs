//! Finding the values of single keys.

use remix_index::Scratch;
use remix_store::attempt;

use super::{Layer, Layers, Search, Want};
use crate::catalog::Depth;
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::fold::Fold;
use crate::memtable::{Memtable, Sequence};
use crate::reference::Reference;
use crate::{Bytes, Result};

/// A keyspace's layers as of one write and one time.
#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    pub(crate) layers: &'a Layers,
    pub(crate) at: Sequence,
    pub(crate) now: Time,
}

impl Lookup<'_> {
    /// Lends the value of `key` to `read`, if there is one. Returns that value's expiry.
    #[inline]
    pub(crate) fn find(&self, key: &[u8], want: Want, read: &mut dyn FnMut(&[u8])) -> Result<Time> {
        match self.has_round_trips() {
            false => self.search(key, want, read),
            true => self.find_by_attempts(key, want, read),
        }
    }

    #[inline]
    fn has_round_trips(&self) -> bool {
        self.layers.levels.bottom().totals().has_round_trips
    }

    /// The searches in all levels share their round trips.
    #[inline(never)]
    fn find_by_attempts(
        &self,
        key: &[u8],
        want: Want,
        read: &mut dyn FnMut(&[u8]),
    ) -> Result<Time> {
        let read = &mut |value: &[u8]| attempt::outside(|| read(value));
        attempt::until_done(|| self.search(key, want, read).inspect_err(|_| self.scout(key)))
    }

    /// After a search has stopped at a missing block, asks each level for what it will need next. It
    /// leaves out the levels beneath one that is likely to have the whole value.
    fn scout(&self, key: &[u8]) {
        for (_, level) in self.layers.levels.iter() {
            let Some(partition) = level.holding(key) else { continue };
            if level.totals().hides_ranges {
                let _ = partition.range_deletes();
            }
            let is_there = partition.view().is_ok_and(|it| it.scout(key, &mut Scratch::default()));
            if is_there && self.layers.operator.is_none() {
                break;
            }
        }
    }

    /// It is neither generic nor inline, or every crate that reads would compile the index's search
    /// anew for each kernel.
    #[inline(never)]
    fn search(&self, key: &[u8], want: Want, read: &mut dyn FnMut(&[u8])) -> Result<Time> {
        let Self { layers, at, .. } = *self;
        // The bottom level has whole values, so by itself it needs no fold.
        let may_fold = || want == Want::Pair && layers.above(Depth::Bottom, at).next().is_some();
        if layers.operator.is_some() && may_fold() {
            return self.fold(None, key, read);
        }
        // Only other entries than plain values set this, so that most gets need not pass a result up
        // through their search.
        let mut outcome = Ok(Time::NEVER);
        let mut lend = |kind: EntryKind<'_>| match kind {
            EntryKind::Value(value) => read(value),
            EntryKind::Tombstone => {}
            other => outcome = self.lend(other, key, want, read),
        };
        if layers.levels.upper().next().is_none() {
            if Layer::first_entry(layers.in_memory(at), key, want, &mut lend)?.is_none() {
                Layer::Level(layers.levels.bottom()).get(key, want, lend)?;
            }
            return outcome;
        }
        let mut search = Search::default();
        search.begin(&layers.levels, key);
        if Layer::first_entry(layers.in_memory(at), key, want, &mut lend)?.is_none() {
            while search.go_on() {}
            search.end(want, lend)?;
        }
        outcome
    }

    /// The same, given the newest entry of `key`.
    #[inline(never)]
    pub(crate) fn lend(
        &self,
        kind: EntryKind<'_>,
        key: &[u8],
        want: Want,
        read: &mut dyn FnMut(&[u8]),
    ) -> Result<Time> {
        if !self.layers.shows(kind, self.now) {
            return Ok(Time::NEVER);
        }
        match (kind.lasting(), want) {
            (EntryKind::Value(value), _) => read(value),
            (_, Want::Key) => read(&[]),
            (EntryKind::Apart(reference), _) => read(&self.layers.levels.value(reference)?),
            _ => return self.fold(None, key, read),
        }
        Ok(kind.expiry())
    }

    /// As [`find`](Self::find), for a key that may have operands, in the layers or in a memtable `above`
    /// them. A fold needs every layer, so all are searched together.
    #[inline(never)]
    pub(crate) fn fold(
        &self,
        above: Option<(&Memtable, Sequence)>,
        key: &[u8],
        read: &mut dyn FnMut(&[u8]),
    ) -> Result<Time> {
        let (layers, mut search, mut expiry) = (self.layers, Search::default(), Time::NEVER);
        let (mut fold, mut is_first) = (Fold::new(layers.operator.as_ref(), key), true);
        let mut add = |kind: EntryKind<'_>| {
            if std::mem::take(&mut is_first) && !kind.is_operand() {
                expiry = self.lend(kind, key, Want::Pair, read)?;
                return Ok(false);
            }
            layers.fold_in(&mut fold, kind)
        };
        let (memtables, mut wants_more) = (layers.memtables().map(|it| (&**it, self.at)), true);
        search.begin(&layers.levels, key);
        for (memtable, at) in above.into_iter().chain(memtables) {
            if wants_more && !memtable.is_empty() {
                search.go_on();
                wants_more = memtable.versions(key, at).try_fold(true, |_, kind| add(kind))?;
            }
        }
        if wants_more {
            while search.go_on() {}
            search.end_each(add)?;
        }
        fold.take_value()?.inspect(|value| read(value));
        Ok(expiry)
    }

    /// As [`find`](Self::find) for a few keys, whose reads overlap. It gives `read` the number of
    /// each key that has a value, and returns the earliest expiry among those.
    pub(crate) fn find_each(
        &self,
        keys: &[&[u8]],
        read: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<Time> {
        if self.has_round_trips() {
            return self.find_each_by_attempts(keys, read);
        }
        let Self { layers, at, now } = *self;
        let (mut earliest, mut apart, mut to_fold) = (Time::NEVER, Vec::new(), Vec::new());
        let mut lend = |number: usize, kind: EntryKind<'_>| {
            if layers.shows(kind, now) {
                earliest = earliest.min(kind.expiry());
                match kind.lasting() {
                    EntryKind::Value(value) => read(number, value),
                    EntryKind::Apart(reference) => apart.push((number, Bytes::from(reference))),
                    _ => to_fold.push(number),
                }
            }
        };
        let mut searches = Vec::from_iter(keys.iter().map(|_| Search::default()));
        for (number, (search, key)) in searches.iter_mut().zip(keys).enumerate() {
            let note = |kind: EntryKind<'_>| {
                lend(number, kind);
                kind.is_operand()
            };
            let is_operand = Layer::first_entry(layers.in_memory(at), key, Want::Pair, note)?;
            if is_operand != Some(false) {
                search.begin(&layers.levels, key);
                search.levels().iter().for_each(|level| level.prefetch());
            }
            // A fold does its own search, which then finds its blocks on their way.
            if is_operand == Some(true) {
                *search = Search::default();
            }
        }
        while searches.iter_mut().fold(false, |any, search| search.go_on() | any) {}
        for (number, search) in searches.iter().enumerate() {
            search.end(Want::Pair, |kind| lend(number, kind))?;
        }
        for number in to_fold {
            self.fold(None, keys[number], &mut |value| read(number, value))?;
        }
        if apart.len() > 1 {
            let references = apart.iter().filter_map(|(_, it)| Reference::decode(it));
            layers.levels.expect_values(&Vec::from_iter(references), u64::MAX).for_each(drop);
        }
        for (number, reference) in apart {
            read(number, &layers.levels.value(&reference)?);
        }
        Ok(earliest)
    }

    fn find_each_by_attempts(
        &self,
        keys: &[&[u8]],
        read: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<Time> {
        let (mut open, mut earliest) = (Vec::from_iter(0..keys.len()), Time::NEVER);
        attempt::until_done(|| {
            let mut outcome = Ok(());
            open.retain(|&number| {
                let found = self.find(keys[number], Want::Pair, &mut |value| read(number, value));
                match &found {
                    Ok(expiry) => earliest = earliest.min(*expiry),
                    Err(error) => outcome = outcome.clone().and(Err(error.clone())),
                }
                found.is_err()
            });
            outcome
        })?;
        Ok(earliest)
    }
}
