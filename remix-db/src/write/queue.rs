//! The queue of small writes that have found the writers' lock taken.
//!
//! The holder of that lock, the *leader*, logs them with its own write in one call, and applies them.
//! So the log and the memtables stay in one core's cache. A *follower* depends on no leader: unless
//! it is soon served it takes the lock itself, and withdraws its write if that is still queued. So a
//! leader can leave the queue alone whenever anything is unusual, and no wake-up can be lost.

use std::time::Duration;

use crate::operation::{Operation, decode_all};
use crate::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use crate::sync::{Mutex, MutexGuard, spin_until, yield_until};
use crate::{Durability, Error, Result};

/// To copy a larger write would cost more than the call that it saves.
const MOST_WRITE_BYTES: usize = 8 << 10;

/// How long a follower leaves the lock to a leader that may come back: a few writes' time.
const PATIENCE: Duration = Duration::from_micros(5);

/// How long a follower then polls before it sleeps. A leader often pauses for a page fault, and would
/// lose as much time again in waking the follower.
const LONGEST_POLL: Duration = Duration::from_micros(500);

/// Once patience has been in vain, so many followers take the lock as soon as it is free.
const IMPATIENT_FOLLOWERS: u32 = 16;

#[derive(Default)]
pub(super) struct WriteQueue {
    inbox: Inbox,
    served: Served,
}

#[derive(Default)]
#[repr(C, align(128))]
struct Inbox {
    /// It spares a lone writer the lock. A stale value costs only time.
    has_writes: AtomicBool,
    waiting: Mutex<Waiting>,
}

/// The last ticket whose write is visible. Followers spin on it, so it has a cache line to itself.
#[derive(Default)]
#[repr(align(128))]
struct Served(AtomicU64);

#[derive(Default)]
struct Waiting {
    group: Group,
    last_ticket: u64,
    impatient_followers: u32,
    /// Why a group could not be logged. That ends all writing, so no group follows it.
    failure: Option<Error>,
}

/// Encoded batches, in the order of their arrival.
#[derive(Default)]
pub(super) struct Group {
    encoded: Vec<u8>,
    members: Vec<Member>,
}

struct Member {
    ticket: u64,
    bytes: usize,
    durability: Durability,
}

/// How a follower's wait has ended.
pub(super) enum Turn<'a, T> {
    /// A leader has done the write.
    Served,
    /// Nothing of the write has been logged, and the follower has the lock.
    Leads(MutexGuard<'a, T>),
}

impl WriteQueue {
    /// The most that a write takes once it is encoded, if it is small enough for a group.
    #[inline]
    pub(super) fn size_of<'a>(mut batch: impl Iterator<Item = Operation<'a>>) -> Option<usize> {
        batch.try_fold(0, |bytes, operation| {
            Some(bytes + operation.most_encoded_bytes()).filter(|&it| it <= MOST_WRITE_BYTES)
        })
    }

    /// Queues a write, and waits until it is served or the caller has `lock`. After an error the
    /// write may or may not be in the log.
    pub(super) fn follow<'a, 'l, T>(
        &self,
        operations: impl Iterator<Item = Operation<'a>>,
        durability: Durability,
        lock: &'l Mutex<T>,
    ) -> Result<Turn<'l, T>> {
        let (ticket, is_patient) = self.push(operations, durability);
        let is_served = || self.last_served() >= ticket;
        if is_patient && spin_until(PATIENCE, is_served) {
            return Ok(Turn::Served);
        }
        let mut guard = lock.try_lock();
        let was_in_vain = is_patient && guard.is_some();
        yield_until(LONGEST_POLL, || {
            guard = guard.take().or_else(|| lock.try_lock());
            guard.is_some() || is_served()
        });
        if is_served() {
            return Ok(Turn::Served);
        }
        let guard = guard.unwrap_or_else(|| lock.lock());
        if is_served() {
            return Ok(Turn::Served);
        }
        self.withdraw(ticket, was_in_vain).map(|()| Turn::Leads(guard))
    }

    /// The last ticket whose write is visible.
    #[inline]
    pub(super) fn last_served(&self) -> u64 {
        self.served.0.load(Ordering::Acquire)
    }

    /// Returns the write's ticket, and whether its follower should be patient.
    pub(super) fn push<'a>(
        &self,
        operations: impl Iterator<Item = Operation<'a>>,
        durability: Durability,
    ) -> (u64, bool) {
        let mut waiting = self.inbox.waiting.lock();
        let Waiting { group, last_ticket, impatient_followers, .. } = &mut *waiting;
        let start = group.encoded.len();
        operations.for_each(|operation| operation.encode(&mut group.encoded));
        *last_ticket += 1;
        let (ticket, bytes) = (*last_ticket, group.encoded.len() - start);
        group.members.push(Member { ticket, bytes, durability });
        self.inbox.has_writes.store(true, Ordering::Relaxed);
        let is_patient = *impatient_followers == 0;
        *impatient_followers = impatient_followers.saturating_sub(1);
        (ticket, is_patient)
    }

    /// Takes back a write that has not been served. The caller has the writers' lock, so if the
    /// write is gone, its leader has failed.
    pub(super) fn withdraw(&self, ticket: u64, was_patience_in_vain: bool) -> Result<()> {
        let mut waiting = self.inbox.waiting.lock();
        if was_patience_in_vain {
            waiting.impatient_followers = IMPATIENT_FOLLOWERS;
        }
        let Group { encoded, members } = &mut waiting.group;
        let Some(place) = members.iter().position(|member| member.ticket == ticket) else {
            return Err(waiting.failure.clone().unwrap_or(Error::Closed));
        };
        let start: usize = members[..place].iter().map(|member| member.bytes).sum();
        encoded.drain(start..start + members.remove(place).bytes);
        self.inbox.has_writes.store(!members.is_empty(), Ordering::Relaxed);
        Ok(())
    }

    #[inline]
    pub(super) fn has_writes(&self) -> bool {
        self.inbox.has_writes.load(Ordering::Relaxed)
    }

    #[cfg(all(test, not(loom)))]
    pub(super) fn len(&self) -> usize {
        self.inbox.waiting.lock().group.len()
    }

    /// Moves all queued writes into `group`, if there are any and `accepts` them. The caller must
    /// keep the writers' lock until it has called [`finish`](Self::finish) or [`fail`](Self::fail).
    pub(super) fn take(&self, group: &mut Group, accepts: impl FnOnce(&Group) -> bool) -> bool {
        let mut waiting = self.inbox.waiting.lock();
        if waiting.group.members.is_empty() || !accepts(&waiting.group) {
            return false;
        }
        group.encoded.clear();
        group.members.clear();
        std::mem::swap(group, &mut waiting.group);
        self.inbox.has_writes.store(false, Ordering::Relaxed);
        true
    }

    /// Lets the followers of `group` return. Their writes must be visible.
    pub(super) fn finish(&self, group: &Group) {
        if let Some(last) = group.members.last() {
            self.served.0.store(last.ticket, Ordering::Release);
        }
    }

    /// Keeps `error` for the followers of the group that was last taken. The store must be refusing
    /// writes by now.
    #[cold]
    pub(super) fn fail(&self, error: &Error) {
        self.inbox.waiting.lock().failure = Some(error.clone());
    }
}

impl Group {
    /// How many batches it has.
    pub(super) fn len(&self) -> usize {
        self.members.len()
    }

    /// The size of its batches.
    pub(super) fn bytes(&self) -> usize {
        self.encoded.len()
    }

    /// The highest level that any of its writes asks for.
    pub(super) fn durability(&self) -> Durability {
        self.members.iter().map(|member| member.durability).fold(Durability::Buffered, Ord::max)
    }

    pub(super) fn batches(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.encoded[..];
        self.members.iter().filter_map(move |member| rest.split_off(..member.bytes))
    }

    pub(super) fn operations(&self) -> impl Iterator<Item = Operation<'_>> + Clone {
        decode_all(&self.encoded).flatten()
    }
}
