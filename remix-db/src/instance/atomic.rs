//! Writes that depend on a read, with no other write between the two.
//!
//! The read comes first and takes no lock, so that no writer waits for its I/O or for the caller's
//! function. The write then asks the active memtable whether what was read still holds, and if not the
//! call starts again.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock::Time;
use crate::entry::EntryKind;
use crate::error::catch_panic;
use crate::memtable::Sequence;
use crate::operation::{Change, KeyspaceId, Operation};
use crate::range::{Direction, Span};
use crate::read::{OwnedCursor, ReadState};
use crate::sync::Mutex;
use crate::version::{Layers, Version, Want};
use crate::write::WritePipeline;
use crate::{Bytes, Durability, Result};

/// After so many attempts other writers wait. One that keeps writing the same key could win for ever.
const FREE_ATTEMPTS: usize = 8;

/// It makes a key's new value of its old one.
type Updater<'a> = dyn FnMut(Option<&[u8]>) -> Option<Vec<u8>> + 'a;

/// The store's writer, as far as these writes need it.
pub(crate) trait CheckedWrites {
    fn pipeline(&self) -> &WritePipeline;

    /// Does one operation if `allows` agrees, with no other write between, and returns what that said.
    fn write_checked(
        &self,
        operation: Operation<'_>,
        durability: Durability,
        allows: &mut dyn FnMut(&Version) -> Result<bool>,
    ) -> Result<bool>;
}

/// Pops from one edge take turns, or they would all find the same key and all but one in vain. Those from
/// different edges share a lock only by chance.
#[derive(Default)]
pub(crate) struct PopTurns([Mutex<()>; 32]);

/// Such writes to one keyspace.
pub(crate) struct Atomic<'a> {
    pub(crate) writer: &'a dyn CheckedWrites,
    pub(crate) keyspace: KeyspaceId,
    pub(crate) durability: Durability,
    /// Gives the keyspace as it is now, for a read of this key.
    pub(crate) present: &'a dyn Fn(&[u8]) -> Result<ReadState>,
}

/// A key's value as it was read, or a pair that a pop has found.
struct Found<T> {
    item: T,
    /// The last write that is known not to have changed it.
    at: Sequence,
    expiry: Time,
}

impl Atomic<'_> {
    /// Sets `key` to `new` if its value is `expected`, and otherwise gives the value that it has.
    pub(crate) fn compare_and_swap(
        &self,
        key: &[u8],
        [expected, new]: [Option<&[u8]>; 2],
    ) -> Result<Result<(), Option<Bytes>>> {
        let change = Change::set(key, EntryKind::from_value(new))?;
        self.persisted(self.repeat(|| {
            let (state, old) = self.read(key)?;
            if old.item.as_deref() != expected {
                return Ok(Some(Err(old.item)));
            }
            let change = change.until(state.layers.default_expiry());
            Ok(self.write_unless_changed(&state, &old, change)?.then_some(Ok(())))
        })?)
    }

    /// Returns the new value.
    pub(crate) fn update(&self, key: &[u8], change: &mut Updater<'_>) -> Result<Option<Bytes>> {
        Change::set(key, EntryKind::Tombstone)?;
        self.persisted(self.repeat(|| {
            let (state, old) = self.read(key)?;
            let new = change(old.item.as_deref());
            let expiry = match (&old.item, &new) {
                (None, None) => return Ok(Some(None)),
                (None, Some(_)) => state.layers.default_expiry(),
                (Some(_), _) => old.expiry,
            };
            let change = Change::set(key, EntryKind::from_value(new.as_deref()).until(expiry))?;
            Ok(self.write_unless_changed(&state, &old, change)?.then(|| new.map(Bytes::from)))
        })?)
    }

    /// Deletes `key` if `is_unwanted` says so of its value. It waits for no sync.
    pub(super) fn delete_if(&self, key: &[u8], is_unwanted: impl Fn(&[u8]) -> bool) -> Result<()> {
        self.repeat(|| {
            let (state, old) = self.read(key)?;
            let delete = Change::Set(key, EntryKind::Tombstone);
            let is_done = !old.item.as_deref().is_some_and(&is_unwanted)
                || self.write_unless_changed(&state, &old, delete)?;
            Ok(is_done.then_some(()))
        })
    }

    /// Deletes the first pair that a walk into `span` meets, and returns it.
    pub(crate) fn pop(
        &self,
        PopTurns(turns): &PopTurns,
        span: &Span,
        direction: Direction,
    ) -> Result<Option<(Bytes, Bytes)>> {
        let (near, _) = span.edges(direction);
        let hash = xxh3_64_with_seed(near.unwrap_or_default(), self.keyspace.0);
        let turn = turns[hash as usize % turns.len()].lock();
        let popped = self.repeat(|| {
            let mut cursor =
                OwnedCursor::new((self.present)(near.unwrap_or_default())?, Want::Pair);
            cursor.seek(near, direction, span)?;
            let (state, Some((key, value))) = (cursor.state(), cursor.pair()) else {
                return Ok(Some(None));
            };
            let item = (Bytes::from(key), Bytes::from(value));
            let first = Found { item, at: state.at, expiry: cursor.expiry() };
            Ok(self.delete_first(state, (span, direction), first)?.map(Some))
        })?;
        drop(turn);
        self.persisted(popped)
    }

    /// Deletes `first`, or a pair that has been put ahead of it since. `None` if that takes a new read.
    fn delete_first(
        &self,
        state: &ReadState,
        (span, direction): (&Span, Direction),
        first: Found<(Bytes, Bytes)>,
    ) -> Result<Option<(Bytes, Bytes)>> {
        let mut next = Some(first);
        for _ in 0..FREE_ATTEMPTS {
            let Some(found) = next.take() else { break };
            let key = &found.item.0;
            let passed = span.up_to(direction, Some(key));
            let is_first = |layers: &Layers, at| {
                let changes = layers.active.changes_in(&passed, [found.at, at], direction);
                let Some(mut changes) = changes else { return false };
                let Some((key, kind)) = changes.next() else { return true };
                if let EntryKind::Value(value) = kind.lasting() {
                    let item = (key.into(), value.into());
                    next = Some(Found { item, at, expiry: kind.expiry() });
                }
                false
            };
            if self.write_if(
                state,
                found.expiry,
                Change::Set(key, EntryKind::Tombstone),
                is_first,
            )? {
                return Ok(Some(found.item));
            }
        }
        Ok(None)
    }

    /// Makes attempts until one has an outcome.
    fn repeat<T>(&self, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        for _ in 0..FREE_ATTEMPTS {
            if let Some(outcome) = attempt()? {
                return Ok(outcome);
            }
        }
        let _pause = self.writer.pipeline().pause_others();
        loop {
            if let Some(outcome) = attempt()? {
                return Ok(outcome);
            }
        }
    }

    /// An outcome that wrote nothing waits for a sync too, since it tells of earlier writes.
    fn persisted<T>(&self, outcome: T) -> Result<T> {
        self.writer.pipeline().persist(self.durability).map(|()| outcome)
    }

    fn read(&self, key: &[u8]) -> Result<(ReadState, Found<Option<Bytes>>)> {
        let (state, mut item) = ((self.present)(key)?, None);
        let expiry = state.find(key, Want::Pair, &mut |value| item = Some(value.into()))?;
        let at = state.at;
        Ok((state, Found { item, at, expiry }))
    }

    /// Makes a change to one key, unless that has been written since `old` was read.
    fn write_unless_changed(
        &self,
        state: &ReadState,
        old: &Found<Option<Bytes>>,
        change: Change<'_>,
    ) -> Result<bool> {
        let span = change.span();
        self.write_if(state, old.expiry, change, |layers, at| {
            let changes = layers.active.changes_in(&span, [old.at, at], Direction::Forward);
            changes.is_some_and(|mut changes| changes.next().is_none())
        })
    }

    /// Makes a change before `expiry`, if the active memtable holds all that has happened since `state`,
    /// and `is_unchanged` agrees as of the last write. It waits for no sync.
    fn write_if(
        &self,
        state: &ReadState,
        expiry: Time,
        change: Change<'_>,
        mut is_unchanged: impl FnMut(&Layers, Sequence) -> bool,
    ) -> Result<bool> {
        let Self { writer, keyspace, durability, .. } = *self;
        let durability = writer.pipeline().short_of_sync(durability);
        writer.write_checked(Operation { keyspace, change }, durability, &mut |version| {
            // If the keyspace has been dropped, the next read will say so.
            let Some(layers) = version.layers(keyspace) else { return Ok(false) };
            layers.check(change)?;
            let has_expired = || catch_panic(|| Ok(layers.has_passed(expiry, layers.clock.now())));
            Ok(layers.continues(&state.layers)
                && is_unchanged(layers, version.visible())
                && (expiry == Time::NEVER || !has_expired()?))
        })
    }
}
