//! What a store should hold, and what it may hold after a crash.

use std::collections::BTreeMap;

use remix_db::{Db, Durability};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Outcome, require};

pub(crate) const KEYSPACES: [&str; 3] = ["default", "second", "third"];

pub(crate) fn key(number: u16) -> [u8; 5] {
    let [high, low] = number.to_be_bytes();
    [b'k', b'e', b'y', high, low]
}

/// A whole store in brief.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State {
    /// One bit for each of [`KEYSPACES`].
    keyspaces: u8,
    /// The sum of the hashes of all pairs.
    digest: u64,
}

impl State {
    pub(crate) fn read(db: &Db) -> Outcome<Self> {
        let mut digest = 0_u64;
        let keyspaces = scan(db, |_, _, hash| digest = digest.wrapping_add(hash))?;
        Ok(Self { keyspaces, digest })
    }
}

fn hash(keyspace: usize, number: u16, value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, (keyspace as u64) << 16 | u64::from(number))
}

/// Calls `each` with every pair's keyspace, key and hash, and returns which keyspaces there are.
/// Gets and counts must agree with the scan.
fn scan(db: &Db, mut each: impl FnMut(usize, u16, u64)) -> Outcome<u8> {
    let mut keyspaces = 0;
    for name in db.keyspace_names() {
        let space = KEYSPACES.iter().position(|it| *it == name).ok_or("a strange keyspace")?;
        keyspaces |= 1 << space;
        let keyspace = db.keyspace(&name)?;
        let (mut cursor, mut last, mut count) = (keyspace.cursor(..), None, 0);
        while let Some((found, value)) = cursor.next()? {
            let &[b'k', b'e', b'y', high, low] = found else { return Err("a strange key".into()) };
            let number = u16::from_be_bytes([high, low]);
            require!(last.replace(number) < Some(number), "the keys of {name} are out of order");
            if count % 16 == 0 {
                let is_same = keyspace.get_with(found, |got| got == value)?;
                require!(is_same == Some(true), "a get of key {number} differs from the scan");
            }
            count += 1;
            each(space, number, hash(space, number, value));
        }
        require!(keyspace.count(..)? == count, "the count of {name} differs from the scan");
    }
    Ok(keyspaces)
}

#[derive(Clone)]
pub(crate) struct Model {
    keyspaces: u8,
    hashes: BTreeMap<(usize, u16), u64>,
}

impl Model {
    pub(crate) fn new() -> Self {
        Self { keyspaces: 1, hashes: BTreeMap::new() }
    }

    pub(crate) fn read(db: &Db) -> Outcome<Self> {
        let mut hashes = BTreeMap::new();
        let keyspaces = scan(db, |space, number, hash| _ = hashes.insert((space, number), hash))?;
        Ok(Self { keyspaces, hashes })
    }

    pub(crate) fn state(&self) -> State {
        let digest = self.hashes.values().fold(0_u64, |sum, hash| sum.wrapping_add(*hash));
        State { keyspaces: self.keyspaces, digest }
    }

    pub(crate) fn has(&self, keyspace: usize) -> bool {
        self.keyspaces >> keyspace & 1 != 0
    }

    pub(crate) fn put(&mut self, keyspace: usize, number: u16, value: &[u8]) {
        self.hashes.insert((keyspace, number), hash(keyspace, number, value));
    }

    pub(crate) fn delete(&mut self, keyspace: usize, numbers: std::ops::Range<u16>) {
        self.hashes.retain(|(space, number), _| *space != keyspace || !numbers.contains(number));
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
}

impl Allowed {
    pub(crate) fn only(state: State) -> Self {
        Self { after_power_cut: vec![state], after_death: vec![state], any_prefix: vec![state] }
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
