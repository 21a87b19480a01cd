//! Operands in a memtable: each is folded into the versions before it as it arrives.
//!
//! Every version stays in memory, so an operand that is not yet worth a fold into a large entry is
//! *stacked* on that instead. A stack has few entries, since each is over twice the next.

use super::Sequence;
use super::arena::{Content, Entry};
use crate::Bytes;
use crate::entry::EntryKind;
use crate::fold::is_worth_folding;
use crate::functions::MergeOperator;

/// The entries that make a key's value, the newest first. All but the last are operands.
pub(crate) struct Versions<'a> {
    next: Option<Entry<'a>>,
    is_deleted: bool,
}

impl<'a> Versions<'a> {
    /// Those of a key that a range delete covers.
    #[inline(always)]
    pub(super) fn deleted() -> Self {
        Self { next: None, is_deleted: true }
    }

    #[inline(always)]
    pub(super) fn newest(self) -> Option<EntryKind<'a>> {
        if self.is_deleted { Some(EntryKind::Tombstone) } else { self.next.map(Entry::kind) }
    }
}

impl<'a> From<Option<Entry<'a>>> for Versions<'a> {
    #[inline(always)]
    fn from(next: Option<Entry<'a>>) -> Self {
        Self { next, is_deleted: false }
    }
}

impl<'a> Iterator for Versions<'a> {
    type Item = EntryKind<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rest = Self::from(self.next.and_then(Entry::base));
        std::mem::replace(self, rest).newest()
    }
}

/// What to store for a new operand, which follows the key's newest version and the newest range delete
/// over it. `folded` is where it keeps the result of a fold.
#[inline]
pub(super) fn fold<'a>(
    operator: Option<&MergeOperator>,
    key: &[u8],
    (previous, deleted_at): (Option<Entry<'_>>, Option<Sequence>),
    operand: &'a [u8],
    folded: &'a mut Option<Bytes>,
) -> Content<'a> {
    if deleted_at > previous.map(Entry::sequence) {
        return EntryKind::Value(operand).into();
    }
    let (mut base, mut is_whole) = (previous, false);
    while let Some(entry) = base {
        let newer_bytes = folded.as_deref().unwrap_or(operand).len();
        match entry.kind() {
            EntryKind::Value(older) | EntryKind::Operand(older)
                if is_worth_folding(older.len(), newer_bytes) =>
            {
                let newer = folded.get_or_insert_with(|| operand.into());
                if operator.is_none_or(|it| it.fold(key, older, newer).is_err()) {
                    break;
                }
            }
            EntryKind::Tombstone => {}
            _ => break,
        }
        (base, is_whole) = (entry.base(), !entry.kind().is_operand());
    }
    let bytes = folded.as_deref().unwrap_or(operand);
    let kind = if is_whole { EntryKind::Value(bytes) } else { EntryKind::Operand(bytes) };
    Content { kind, base: base.map_or(0, Entry::sequence) }
}
