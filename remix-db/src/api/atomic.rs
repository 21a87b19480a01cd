//! Writes that depend on a read, with no other write between the two.
//!
//! The read comes first and takes no lock, so that no writer waits for its I/O or for the caller's
//! function. The write then asks the active memtable whether what was read still holds, and if not the
//! call starts again.

use std::iter;

use crate::clock::Time;
use crate::entry::EntryKind;
use crate::error::catch_panic;
use crate::instance::Read;
use crate::memtable::Sequence;
use crate::operation::{Change, Operation};
use crate::range::{Direction, Span};
use crate::read::{OwnedCursor, ReadState};
use crate::version::{Layers, Want};
use crate::{Bytes, Keyspace, Result};

/// It makes a key's new value of its old one.
type Updater<'a> = dyn FnMut(Option<&[u8]>) -> Option<Vec<u8>> + 'a;

/// A key's value as it was read, or a pair that a pop has found.
struct Found<T> {
    item: T,
    /// The last write that is known not to have changed it.
    at: Sequence,
    expiry: Time,
}

/// Sets `key` to `new` if its value is `expected`, and otherwise gives the value that it has.
pub(super) fn compare_and_swap(
    keyspace: &Keyspace,
    key: &[u8],
    [expected, new]: [Option<&[u8]>; 2],
) -> Result<Result<(), Option<Bytes>>> {
    let change = Change::set(key, EntryKind::from_value(new))?;
    durably(keyspace, || {
        let (state, old) = read(keyspace, key)?;
        if old.item.as_deref() != expected {
            return Ok(Some(Err(old.item)));
        }
        let change = change.until(state.layers.default_expiry());
        Ok(write_unless_changed(keyspace, &state, &old, change)?.then_some(Ok(())))
    })
}

/// Returns the new value.
pub(super) fn update(
    keyspace: &Keyspace,
    key: &[u8],
    change: &mut Updater<'_>,
) -> Result<Option<Bytes>> {
    Change::set(key, EntryKind::Tombstone)?;
    durably(keyspace, || {
        let (state, old) = read(keyspace, key)?;
        let new = change(old.item.as_deref());
        let expiry = match (&old.item, &new) {
            (None, None) => return Ok(Some(None)),
            (None, Some(_)) => state.layers.default_expiry(),
            (Some(_), _) => old.expiry,
        };
        let change = Change::set(key, EntryKind::from_value(new.as_deref()).until(expiry))?;
        Ok(write_unless_changed(keyspace, &state, &old, change)?.then(|| new.map(Bytes::from)))
    })
}

/// Deletes the first pair that a walk into `span` meets, and returns it.
pub(super) fn pop(
    keyspace: &Keyspace,
    span: &Span,
    direction: Direction,
) -> Result<Option<(Bytes, Bytes)>> {
    let (near, _) = span.edges(direction);
    durably(keyspace, || {
        let _turn = keyspace.handle.primary()?.turn_to_pop(keyspace.id, near);
        let mut cursor = OwnedCursor::new(keyspace.state()?, Want::Pair);
        cursor.seek(near, direction, span)?;
        let (state, Some((key, value))) = (cursor.state(), cursor.pair()) else {
            return Ok(Some(None));
        };
        Read::Seek.pay(&state.layers, key, &keyspace.handle);
        let item = (Bytes::from(key), Bytes::from(value));
        let mut next = Some(Found { item, at: state.at, expiry: cursor.expiry() });
        while let Some(found) = next.take() {
            let key = &found.item.0;
            let passed = match direction {
                Direction::Forward => Span::inclusive(&span.start, key),
                Direction::Backward => Span::new(key, span.end()),
            };
            let delete = Change::Set(key, EntryKind::Tombstone);
            let is_popped = write_if(keyspace, state, found.expiry, delete, |layers, at| {
                let Some(mut changes) =
                    layers.active.changes_in(&passed, [found.at, at], direction)
                else {
                    return false;
                };
                let Some((key, kind)) = changes.next() else { return true };
                // The nearest put since is now first. A new read could lose to each next put for ever.
                if let EntryKind::Value(value) = kind.lasting() {
                    next =
                        Some(Found { item: (key.into(), value.into()), at, expiry: kind.expiry() });
                }
                false
            })?;
            if is_popped {
                return Ok(Some(Some(found.item)));
            }
        }
        Ok(None)
    })
}

/// Makes attempts until one has an outcome. Only then does it wait for a sync, which an outcome that
/// wrote nothing needs too: it tells of earlier writes.
fn durably<T>(keyspace: &Keyspace, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    loop {
        let primary = keyspace.handle.primary()?;
        if let Some(outcome) = attempt()? {
            return primary.writes.persist(keyspace.durability).map(|()| outcome);
        }
    }
}

fn read(keyspace: &Keyspace, key: &[u8]) -> Result<(ReadState, Found<Option<Bytes>>)> {
    let (state, mut item) = (keyspace.state()?, None);
    Read::Get.pay(&state.layers, key, &keyspace.handle);
    let expiry = state.find(key, Want::Pair, &mut |value| item = Some(value.into()))?;
    let at = state.at;
    Ok((state, Found { item, at, expiry }))
}

/// Makes a change to one key, unless that has been written since `old` was read.
fn write_unless_changed(
    keyspace: &Keyspace,
    state: &ReadState,
    old: &Found<Option<Bytes>>,
    change: Change<'_>,
) -> Result<bool> {
    let span = change.span();
    write_if(keyspace, state, old.expiry, change, |layers, at| {
        let changes = layers.active.changes_in(&span, [old.at, at], Direction::Forward);
        changes.is_some_and(|mut changes| changes.next().is_none())
    })
}

/// Makes a change before `expiry`, if the active memtable holds all that has happened since `state`, and
/// `is_unchanged` agrees as of the last write.
fn write_if(
    keyspace: &Keyspace,
    state: &ReadState,
    expiry: Time,
    change: Change<'_>,
    is_unchanged: impl FnOnce(&Layers, Sequence) -> bool,
) -> Result<bool> {
    let (primary, operation) =
        (keyspace.handle.primary()?, Operation { keyspace: keyspace.id, change });
    primary.write(
        iter::once(operation),
        primary.writes.short_of_sync(keyspace.durability),
        |version| {
            let layers = keyspace.layers(version)?;
            layers.check(change)?;
            let has_expired = || catch_panic(|| Ok(layers.has_passed(expiry, layers.clock.now())));
            Ok(layers.continues(&state.layers)
                && is_unchanged(layers, version.visible())
                && (expiry == Time::NEVER || !has_expired()?))
        },
    )
}
