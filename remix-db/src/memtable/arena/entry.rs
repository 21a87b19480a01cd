//! One version of a key, laid out in an arena, and the chain to its older versions.
//!
//! ```text
//! [History, unless it is the key's first version] Header key [expiry or base] value
//!                                                 ^ an `Entry` points here
//! ```

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::slice;

use super::pointer::CellOf;
use super::{Arena, prefetch};
use crate::entry::{EntryKind, split_expiry};
use crate::memtable::Sequence;
use crate::sync::atomic::{AtomicPtr, Ordering};

#[derive(Clone, Copy)]
struct Header {
    sequence: Sequence,
    value_bytes: u32,
    key_bytes: u16,
    kind: KindCode,
    has_history: bool,
}

/// The variant of an [`EntryKind`]. The bytes that the variant carries are stored as the value.
#[derive(Clone, Copy)]
#[repr(u8)]
enum KindCode {
    Value,
    Tombstone,
    /// The value starts with the expiry.
    Expiring,
    /// The value starts with the sequence of the version that the operand applies to, or with zero if
    /// that lies in an older layer.
    Operand,
}

/// What a new version holds.
#[derive(Clone, Copy)]
pub(in crate::memtable) struct Content<'a> {
    pub(in crate::memtable) kind: EntryKind<'a>,
    /// For an operand, see [`KindCode::Operand`].
    pub(in crate::memtable) base: Sequence,
}

impl<'a> From<EntryKind<'a>> for Content<'a> {
    #[inline]
    fn from(kind: EntryKind<'a>) -> Self {
        Self { kind, base: 0 }
    }
}

/// The links from a version to the older versions of its key.
#[derive(Clone, Copy)]
struct History<'a> {
    /// How many versions are older than this one.
    depth: u64,
    previous: Entry<'a>,
    /// It passes as many versions as the last digit of `depth` in skew binary is worth. With these,
    /// an old snapshot passes `n` newer versions of a busy key in O(log n) steps.
    shortcut: Entry<'a>,
}

const _: () = assert!(size_of::<Header>() == 16);
const _: () = assert!(align_of::<History>() == align_of::<Header>());

/// A pointer to one version of a key. What it points to never changes.
#[derive(Clone, Copy)]
pub(in crate::memtable) struct Entry<'a>(NonNull<Header>, PhantomData<&'a [u8]>);

// SAFETY: it gives only shared access to plain data that never changes.
unsafe impl Send for Entry<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Entry<'_> {}

impl<'a> Entry<'a> {
    /// Copies a version into `arena`, at the head of the chain that starts with `previous`.
    #[inline]
    pub(in crate::memtable) fn new(
        arena: &mut Arena<'a>,
        key: &[u8],
        sequence: Sequence,
        Content { kind, base }: Content<'_>,
        previous: Option<Self>,
    ) -> Self {
        debug_assert!(previous.is_none_or(|previous| previous.sequence() < sequence));
        let history = previous.map(Self::history_of_successor);
        let (kind, number, value) = match kind {
            EntryKind::Value(value) => (KindCode::Value, None, value),
            EntryKind::Tombstone => (KindCode::Tombstone, None, &[][..]),
            EntryKind::Expiring(value, expiry) => (KindCode::Expiring, Some(expiry.0), value),
            EntryKind::Operand(operand) => (KindCode::Operand, Some(base), operand),
            _ => unreachable!("only tables have references and lists"),
        };
        let number_bytes = number.map_or(0, |_| size_of::<u64>());
        let value_bytes = number_bytes + value.len();
        let header = Header {
            sequence,
            value_bytes: value_bytes.try_into().expect("the caller limits a value's length"),
            key_bytes: key.len().try_into().expect("the caller limits a key's length"),
            kind,
            has_history: history.is_some(),
        };
        let history_bytes = history.map_or(0, |_| size_of::<History>());
        let bytes = history_bytes + size_of::<Header>() + key.len() + value_bytes;
        let layout = Layout::from_size_align(bytes, align_of::<Header>());
        let start = arena.reserve(layout.expect("the entry fits the address space"));
        // SAFETY: `start` has `bytes` unshared bytes, the sum of the parts written here, and
        // the history and the header have the same alignment.
        unsafe {
            if let Some(history) = history {
                start.cast().write(history);
            }
            let entry = start.add(history_bytes).cast::<Header>();
            entry.write(header);
            let data = entry.add(1).cast::<u8>().as_ptr();
            data.copy_from_nonoverlapping(key.as_ptr(), key.len());
            let data = data.add(key.len());
            if let Some(number) = number {
                data.cast::<[u8; 8]>().write(number.to_le_bytes());
            }
            data.add(number_bytes).copy_from_nonoverlapping(value.as_ptr(), value.len());
            Self(entry, PhantomData)
        }
    }

    #[inline(always)]
    pub(in crate::memtable) fn sequence(self) -> Sequence {
        self.header().sequence
    }

    #[inline(always)]
    pub(in crate::memtable) fn key(self) -> &'a [u8] {
        // SAFETY: `new` wrote this many bytes after the header.
        unsafe { slice::from_raw_parts(self.data(), self.header().key_bytes.into()) }
    }

    #[inline(always)]
    pub(in crate::memtable) fn kind(self) -> EntryKind<'a> {
        let value = self.value();
        match self.header().kind {
            KindCode::Value => EntryKind::Value(value),
            KindCode::Tombstone => EntryKind::Tombstone,
            KindCode::Expiring => split_expiry(value, EntryKind::Expiring),
            KindCode::Operand => EntryKind::Operand(value.get(size_of::<u64>()..).unwrap_or(&[])),
        }
    }

    /// If it is an operand, the version in this memtable that it applies to.
    #[inline]
    pub(in crate::memtable) fn base(self) -> Option<Self> {
        let KindCode::Operand = self.header().kind else { return None };
        let base = Sequence::from_le_bytes(*self.value().first_chunk()?);
        if base == 0 { None } else { self.as_of(base) }
    }

    #[inline(always)]
    fn value(self) -> &'a [u8] {
        let Header { key_bytes, value_bytes, .. } = self.header();
        // SAFETY: `new` wrote this many bytes after the key.
        unsafe { slice::from_raw_parts(self.data().add(key_bytes.into()), value_bytes as usize) }
    }

    /// The newest version in this chain whose sequence is `at` or less.
    #[inline]
    pub(in crate::memtable) fn as_of(mut self, at: Sequence) -> Option<Self> {
        while self.sequence() > at {
            let History { previous, shortcut, .. } = self.history()?;
            self = if shortcut.sequence() > at { shortcut } else { previous };
        }
        Some(self)
    }

    /// The sequence of the oldest version in this chain.
    #[inline]
    pub(in crate::memtable) fn first_sequence(mut self) -> Sequence {
        while let Some(history) = self.history() {
            self = history.shortcut;
        }
        self.sequence()
    }

    /// Starts to fetch the first `bytes` of the entry, counted from its header.
    #[inline(always)]
    pub(in crate::memtable) fn prefetch(self, bytes: usize) {
        prefetch(self.0.as_ptr(), bytes);
    }

    fn history_of_successor(self) -> History<'a> {
        let depth = self.history().map_or(0, |history| history.depth) + 1;
        // Digits are worth 2ᵏ − 1, so any shortcut but the least is one step and two shortcuts.
        let first_digit = |number: u64| (1 << (number + 1).ilog2()) - 1;
        let mut last_digit = depth;
        while last_digit != first_digit(last_digit) {
            last_digit -= first_digit(last_digit);
        }
        let hop = |entry: Self| entry.history().map_or(entry, |history| history.shortcut);
        let shortcut = if last_digit == 1 { self } else { hop(hop(self)) };
        History { depth, previous: self, shortcut }
    }

    #[inline(always)]
    fn header(self) -> Header {
        // SAFETY: `new` wrote it, in memory that lasts for `'a`.
        unsafe { self.0.read() }
    }

    #[inline(always)]
    fn history(self) -> Option<History<'a>> {
        // SAFETY: `new` sets the flag only when it writes a history just before the header.
        self.header().has_history.then(|| unsafe { self.0.cast::<History>().sub(1).read() })
    }

    #[inline(always)]
    fn data(self) -> *const u8 {
        self.0.as_ptr().wrapping_add(1).cast()
    }
}

/// An atomic `Option<Entry>`.
pub(in crate::memtable) struct EntryLink<'a>(AtomicPtr<Header>, CellOf<Entry<'a>>);

impl Default for EntryLink<'_> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<'a> EntryLink<'a> {
    #[inline(always)]
    pub(in crate::memtable) fn load(&self) -> Option<Entry<'a>> {
        NonNull::new(self.0.load(Ordering::Acquire)).map(|header| Entry(header, PhantomData))
    }

    #[inline(always)]
    pub(in crate::memtable) fn store(&self, entry: Entry<'a>) {
        self.0.store(entry.0.as_ptr(), Ordering::Release);
    }
}
