//! What a keyspace should hold.
//!
//! Two things are left to the store: when its filter drops a pair, and whether an expired pair is still
//! there for a later opening whose clock is earlier. For those the oracle asks one view which way it
//! went, checks that the answer is allowed, and then holds every other read to it.

use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;
use remix_db::{KeyspaceOptions, Result, View};

use super::input::{self, Range, Time};
use super::rules::{Rules, is_doomed};

#[derive(Clone, Debug)]
pub(super) struct Value {
    pub(super) bytes: Rc<[u8]>,
    pub(super) expiry: Option<Time>,
}

pub(super) type Map = BTreeMap<Vec<u8>, Value>;

pub(super) enum Write {
    Put(Vec<u8>, Rc<[u8]>),
    PutUntil(Vec<u8>, Rc<[u8]>, Time),
    Merge(Vec<u8>, Rc<[u8]>),
    Delete(Vec<u8>),
    DeleteRange(Range),
}

#[derive(Clone)]
pub(super) struct Oracle {
    /// The pairs that have not expired.
    pub(super) map: Rc<Map>,
    /// Those that have, and whose keys have not been written since.
    expired: Rc<Map>,
    /// How many bytes have been merged into each key since the store last showed its value.
    unseen_bytes: BTreeMap<Vec<u8>, usize>,
    pub(super) now: Time,
    pub(super) rules: Rules,
    /// All but the rules.
    pub(super) options: KeyspaceOptions,
}

impl Oracle {
    pub(super) fn new(rules: Rules, options: KeyspaceOptions, now: Time) -> Self {
        let (map, expired, unseen_bytes) = Default::default();
        Self { map, expired, unseen_bytes, now, rules, options }
    }

    /// A write that the keyspace takes. One in `odds` is a range delete.
    pub(super) fn any_write(&self, rng: &mut Rng, odds: u32) -> Write {
        let (key, value) = (input::key(rng), self.rules.value(rng));
        match (rng.u32(..odds), rng.u32(..10)) {
            (0, _) => Write::DeleteRange(Range::to_delete(rng)),
            (_, 0..2) => Write::Delete(key),
            (_, 2..8) if self.rules.operator.is_some() => Write::Merge(key, value),
            _ => self.any_put(rng, key, value),
        }
    }

    pub(super) fn any_put(&self, rng: &mut Rng, key: Vec<u8>, value: Rc<[u8]>) -> Write {
        match self.rules.may_expire && rng.bool() {
            true => Write::PutUntil(key, value, input::expiry(rng, self.now)),
            false => Write::Put(key, value),
        }
    }

    pub(super) fn apply(&mut self, write: Write) {
        match write {
            Write::Put(key, bytes) => {
                let expiry = self.rules.time_to_live.map(|it| self.now + it);
                self.set(key, Some(Value { bytes, expiry }));
            }
            Write::PutUntil(key, bytes, expiry) => {
                self.set(key, Some(Value { bytes, expiry: Some(expiry) }));
            }
            Write::Merge(key, operand) => {
                if self.rules.may_filter {
                    *self.unseen_bytes.entry(key.clone()).or_default() += operand.len();
                }
                let merged =
                    self.map.get(&key).map(|it| self.rules.merge(&key, &it.bytes, &operand));
                self.set(key, Some(Value { bytes: merged.unwrap_or(operand), expiry: None }));
            }
            Write::Delete(key) => self.set(key, None),
            Write::DeleteRange(range) => {
                for map in [&mut self.map, &mut self.expired] {
                    Rc::make_mut(map).retain(|key, _| !range.contains(key));
                }
            }
        }
    }

    pub(super) fn set(&mut self, key: Vec<u8>, value: Option<Value>) {
        let [map, expired] = [&mut self.map, &mut self.expired].map(Rc::make_mut);
        map.remove(&key);
        expired.remove(&key);
        if let Some(value) = value {
            if value.has_expired(self.now) { expired } else { map }.insert(key, value);
        }
    }

    /// Moves on to a time that is no earlier, and returns how many keys have expired.
    pub(super) fn advance(&mut self, now: Time) -> u64 {
        self.now = now;
        let due = Vec::from_iter(self.map.iter().filter(|(_, it)| it.has_expired(now)).map(owned));
        due.into_iter().map(|(key, value)| self.set(key, Some(value))).count() as u64
    }

    /// Goes back to the time of a new opening, and returns how many expired pairs `view` has again.
    /// The caller's next reads show whether any has come back with an older value.
    pub(super) fn rewind(&mut self, now: Time, view: &View) -> Result<u64> {
        let before = self.map.len();
        self.now = now;
        let unexpired = self.expired.iter().filter(|(_, it)| !it.has_expired(now));
        for (key, value) in Vec::from_iter(unexpired.map(owned)) {
            let is_back = view.contains_key(&key)?;
            self.set(key, is_back.then_some(value));
        }
        Ok((self.map.len() - before) as u64)
    }

    /// Learns what the filter has dropped in `view`, and returns how many values that has changed.
    pub(super) fn settle(&mut self, view: &View) -> Result<u64> {
        if !self.rules.may_filter {
            return Ok(0);
        }
        let doomed = self.map.iter().filter(|(_, it)| is_doomed(&it.bytes));
        let mut changed = 0;
        for key in Vec::from_iter(doomed.map(|(key, _)| key.clone())) {
            changed += u64::from(self.observe(&key, view.get(&key)?.as_deref()));
        }
        self.unseen_bytes.clear();
        Ok(changed)
    }

    /// Checks a value that the store has given, and returns whether the filter has changed it.
    pub(super) fn observe(&mut self, key: &[u8], found: Option<&[u8]>) -> bool {
        let unseen_bytes = self.unseen_bytes.remove(key);
        let known = self.map.get(key).map(|it| &*it.bytes);
        if found == known {
            return false;
        }
        // After a drop that no read has shown, later operands make the value alone.
        let is_rest = |known: &[u8], found: &[u8]| {
            Some(found.len()) <= unseen_bytes && known.ends_with(found)
        };
        let is_allowed = known.is_some_and(|known| {
            self.rules.may_filter && is_doomed(known) && found.is_none_or(|it| is_rest(known, it))
        });
        assert!(is_allowed, "{} has {found:?}, and not {known:?}", key.escape_ascii());
        self.set(key.into(), found.map(|bytes| Value { bytes: bytes.into(), expiry: None }));
        true
    }
}

impl Value {
    pub(super) fn has_expired(&self, now: Time) -> bool {
        self.expiry.is_some_and(|expiry| expiry <= now)
    }
}

fn owned((key, value): (&Vec<u8>, &Value)) -> (Vec<u8>, Value) {
    (key.clone(), value.clone())
}
