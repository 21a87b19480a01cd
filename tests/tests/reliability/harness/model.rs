//! What a store should hold, and what it may hold after a crash.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use remix_db::{Db, Durability};
use remix_tests::Clock;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::rules::{
    EXPIRING, HORIZON, KEYSPACES, MERGED, TIME_TO_LIVE, Tick, is_draft, join, with_rules,
};
use super::{Outcome, require};

pub(crate) fn key(number: u16) -> [u8; 5] {
    let [high, low] = number.to_be_bytes();
    [b'k', b'e', b'y', high, low]
}

/// A whole store in brief. It leaves out drafts, since the filter drops them at an unknown moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct State {
    /// One bit for each of [`KEYSPACES`].
    keyspaces: u8,
    /// The sum of the hashes of the pairs that never expire.
    lasting: u64,
    /// The same for the others, by their expiry modulo [`HORIZON`].
    expiring: [u64; HORIZON as usize],
}

impl State {
    pub(crate) fn read(db: &Db) -> Outcome<Self> {
        let mut state = Self::default();
        state.keyspaces = scan(db, |place, value, expiry| {
            if !is_draft(place.0, value) {
                state.add(hash(place, value, expiry), expiry);
            }
        })?;
        Ok(state)
    }

    fn add(&mut self, hash: u64, expiry: Option<Tick>) {
        let sum =
            expiry.map_or(&mut self.lasting, |it| &mut self.expiring[(it % HORIZON) as usize]);
        *sum = sum.wrapping_add(hash);
    }
}

/// A keyspace, and a key's number.
type Place = (usize, u16);

fn hash((keyspace, number): Place, value: &[u8], expiry: Option<Tick>) -> u64 {
    let seed = expiry.unwrap_or(0) << 24 | (keyspace as u64) << 16 | u64::from(number);
    xxh3_64_with_seed(value, seed)
}

/// Calls `each` with every pair and its expiry, and returns which keyspaces there are. Gets and
/// counts must agree with the scan, and each keyspace must have its rules.
fn scan(db: &Db, mut each: impl FnMut(Place, &[u8], Option<Tick>)) -> Outcome<u8> {
    let mut keyspaces = 0;
    for name in db.keyspace_names() {
        let space = KEYSPACES.iter().position(|it| *it == name).ok_or("a strange keyspace")?;
        keyspaces |= 1 << space;
        let keyspace = db.keyspace(&name)?;
        let options = keyspace.options()?;
        require!(options == with_rules(space, options.clone()), "{name} has lost its rules");
        let (mut cursor, mut last, mut count) = (keyspace.cursor(..), None, 0);
        let mut value = Vec::new();
        while let Some((found, bytes)) = cursor.next()? {
            let &[b'k', b'e', b'y', high, low] = found else { return Err("a strange key".into()) };
            let number = u16::from_be_bytes([high, low]);
            require!(last.replace(number) < Some(number), "the keys of {name} are out of order");
            if count % 16 == 0 {
                let is_same = keyspace.get_with(found, |got| got == bytes)?;
                require!(is_same == Some(true), "a get of key {number} differs from the scan");
            }
            count += 1;
            bytes.clone_into(&mut value);
            let expiry = cursor.expiry().map(|it| it.duration_since(Clock::at(0))).transpose()?;
            each((space, number), &value, expiry.map(|it| it.as_secs()));
        }
        require!(keyspace.count(..)? == count, "the count of {name} differs from the scan");
    }
    Ok(keyspaces)
}

#[derive(Clone, PartialEq)]
struct Entry {
    value: Arc<[u8]>,
    expiry: Option<Tick>,
    hash: u64,
}

#[derive(Clone)]
pub(crate) struct Model {
    keyspaces: u8,
    /// Each key's newest value, also once that has expired or may have been filtered out.
    entries: BTreeMap<Place, Entry>,
    pub(crate) now: Tick,
}

impl Model {
    pub(crate) fn new() -> Self {
        Self { keyspaces: 1, entries: BTreeMap::new(), now: 1 }
    }

    /// `db` must have a clock at 0, so that it shows the expired keys that it still holds.
    pub(crate) fn read(db: &Db, now: Tick) -> Outcome<Self> {
        let mut model = Self { now, ..Self::new() };
        model.keyspaces = scan(db, |place, value, expiry| model.set(place, value, expiry))?;
        Ok(model)
    }

    pub(crate) fn state(&self) -> State {
        let mut state = State { keyspaces: self.keyspaces, ..State::default() };
        let shown = self.entries.iter().filter(|(place, entry)| self.shows(**place, entry));
        shown.for_each(|(_, entry)| state.add(entry.hash, entry.expiry));
        state
    }

    fn shows(&self, (keyspace, _): Place, entry: &Entry) -> bool {
        !self.has_expired(entry) && !is_draft(keyspace, &entry.value)
    }

    fn has_expired(&self, entry: &Entry) -> bool {
        entry.expiry.is_some_and(|expiry| expiry <= self.now)
    }

    /// Whether `other` has no value but the newest of its key.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        other.entries.iter().all(|(place, entry)| self.entries.get(place) == Some(entry))
    }

    pub(crate) fn has(&self, keyspace: usize) -> bool {
        self.keyspaces >> keyspace & 1 != 0
    }

    pub(crate) fn has_draft(&self, keyspace: usize, numbers: Range<u16>) -> bool {
        let mut entries = self.entries.range((keyspace, numbers.start)..(keyspace, numbers.end));
        entries.any(|(_, entry)| is_draft(keyspace, &entry.value))
    }

    pub(crate) fn merged_or_expired(&self) -> impl Iterator<Item = Place> {
        let is_fit =
            |(place, entry): &(&Place, &Entry)| place.0 == MERGED || self.has_expired(entry);
        self.entries.iter().filter(is_fit).map(|(place, _)| *place)
    }

    /// The pairs that every read must show.
    pub(crate) fn range(
        &self,
        keyspace: usize,
        numbers: Range<u16>,
    ) -> impl DoubleEndedIterator<Item = (u16, &[u8])> {
        let entries = self.entries.range((keyspace, numbers.start)..(keyspace, numbers.end));
        entries
            .filter(|(place, it)| self.shows(**place, it))
            .map(|(place, it)| (place.1, &*it.value))
    }

    pub(crate) fn get(&self, keyspace: usize, number: u16) -> Option<&[u8]> {
        self.range(keyspace, number..number + 1).next().map(|(_, value)| value)
    }

    pub(crate) fn set(&mut self, place: Place, value: &[u8], expiry: Option<Tick>) {
        let hash = hash(place, value, expiry);
        self.entries.insert(place, Entry { value: value.into(), expiry, hash });
    }

    pub(crate) fn put(&mut self, keyspace: usize, number: u16, value: &[u8]) {
        let expiry = (keyspace == EXPIRING).then_some(self.now + TIME_TO_LIVE);
        self.set((keyspace, number), value, expiry);
    }

    pub(crate) fn merge(&mut self, number: u16, operand: &[u8]) {
        self.put(MERGED, number, &join(self.get(MERGED, number).unwrap_or_default(), operand));
    }

    /// Appends to a key's value, and keeps its expiry.
    pub(crate) fn update(&mut self, keyspace: usize, number: u16, suffix: &[u8]) {
        let Some(old) = self.get(keyspace, number) else {
            return self.put(keyspace, number, suffix);
        };
        let place = (keyspace, number);
        self.set(place, &[old, suffix].concat(), self.entries[&place].expiry);
    }

    pub(crate) fn delete(&mut self, keyspace: usize, numbers: Range<u16>) {
        let places = (keyspace, numbers.start)..(keyspace, numbers.end);
        self.entries.extract_if(places, |_, _| true).for_each(drop);
    }

    pub(crate) fn create(&mut self, keyspace: usize) {
        self.keyspaces |= 1 << keyspace;
    }

    pub(crate) fn drop_keyspace(&mut self, keyspace: usize) {
        self.delete(keyspace, 0..u16::MAX);
        self.keyspaces &= !(1 << keyspace);
    }
}

/// The states that a crash may leave: one for each prefix of the batches that keeps every promise.
#[derive(Clone, Debug)]
pub(crate) struct Allowed {
    pub(crate) after_power_cut: Vec<State>,
    pub(crate) after_death: Vec<State>,
    /// Every prefix since the opening, whatever was promised.
    pub(crate) any_prefix: Vec<State>,
    /// The time at which these hold.
    pub(crate) now: Tick,
}

impl Allowed {
    pub(crate) fn only(model: &Model) -> Self {
        Self::just(model.state(), model.now)
    }

    pub(crate) fn just(state: State, now: Tick) -> Self {
        Self {
            after_power_cut: vec![state],
            after_death: vec![state],
            any_prefix: vec![state],
            now,
        }
    }

    pub(crate) fn tick(&mut self) {
        self.now += 1;
        let expired = (self.now % HORIZON) as usize;
        self.lists().into_iter().flatten().for_each(|state| state.expiring[expired] = 0);
    }

    fn lists(&mut self) -> [&mut Vec<State>; 3] {
        [&mut self.after_power_cut, &mut self.after_death, &mut self.any_prefix]
    }

    /// A batch is about to be written.
    pub(crate) fn attempt(&mut self, state: State) {
        self.lists().into_iter().for_each(|list| list.push(state));
    }

    /// A call has returned that promises `state` at some level.
    pub(crate) fn promise(&mut self, state: State, level: Durability) {
        if level >= Durability::Os {
            self.after_death = vec![state];
        }
        if level >= Durability::Sync {
            self.after_power_cut = vec![state];
        }
    }

    /// The creation of a keyspace is durable at once, and promises nothing of earlier batches.
    pub(crate) fn attempt_creation(&mut self, keyspace: usize) {
        let with = |state: &State| State { keyspaces: state.keyspaces | 1 << keyspace, ..*state };
        for list in self.lists() {
            list.extend(Vec::from_iter(list.iter().map(with)));
        }
    }

    pub(crate) fn promise_creation(&mut self, keyspace: usize) {
        for list in self.lists() {
            list.retain(|state| state.keyspaces >> keyspace & 1 != 0);
        }
    }
}
