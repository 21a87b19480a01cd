//! One keyspace's layers, in their order of precedence.

use std::iter;
use std::sync::Arc;
use std::time::Duration;

use super::Layer;
use crate::catalog::{Depth, Levels};
use crate::clock::{Clock, Time};
use crate::entry::EntryKind;
use crate::fold::Fold;
use crate::functions::MergeOperator;
use crate::memo::Epoch;
use crate::memtable::{Memtable, Sequence};
use crate::operation::Change;
use crate::range::Span;
use crate::{Error, Result};

#[derive(Clone, Default)]
pub(crate) struct Layers {
    pub(crate) active: Arc<Memtable>,
    /// The memtable that is being flushed.
    pub(crate) frozen: Option<Arc<Memtable>>,
    pub(crate) levels: Levels,
    /// Whether any entry beneath the active memtable has an expiry.
    pub(super) has_older_expiring: bool,
    pub(crate) operator: Option<MergeOperator>,
    pub(crate) time_to_live: Option<Duration>,
    pub(crate) clock: Arc<Clock>,
    /// Compactions may have dropped keys that expired by this time, so no read may be earlier.
    pub(crate) floor: Time,
    pub(crate) epoch: Epoch,
}

impl Layers {
    pub(crate) fn with_operator(&self, operator: Option<MergeOperator>) -> Self {
        Self { operator, ..self.clone() }
    }

    /// Whether the time matters to a read. Fix the sequence to read at first.
    #[inline]
    pub(crate) fn has_expiring(&self) -> bool {
        self.has_older_expiring || self.active.has_expiring()
    }

    /// Whether an entry with this expiry has expired for a read at `now`. No later read will see one
    /// that has.
    #[inline(always)]
    pub(crate) fn has_passed(&self, expiry: Time, now: Time) -> bool {
        let has_passed = expiry != Time::NEVER && expiry <= now;
        if has_passed {
            self.clock.reach(expiry);
        }
        has_passed
    }

    /// Whether an entry gives its key a value, for a read at `now`.
    #[inline(always)]
    pub(crate) fn shows(&self, kind: EntryKind<'_>, now: Time) -> bool {
        kind.is_live() && !self.has_passed(kind.expiry(), now)
    }

    /// Whether all that has changed its pairs since `earlier`, time apart, is in the active memtable.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(&self.active, &earlier.active) && self.epoch == earlier.epoch
    }

    /// The expiry of a key that is put now with none of its own.
    #[inline]
    pub(crate) fn default_expiry(&self) -> Time {
        self.time_to_live.map_or(Time::NEVER, |it| self.clock.now().after(it))
    }

    /// Fails for a change that the keyspace's merge operator, or its lack of one, rules out.
    #[inline]
    pub(crate) fn check(&self, change: Change<'_>) -> Result<()> {
        match (change, &self.operator) {
            (Change::Set(_, EntryKind::Operand(it)), Some(operator)) => operator.check_operand(it),
            (Change::Set(_, EntryKind::Operand(_)), None) => {
                let reason = "a merge needs a keyspace that has a merge operator".into();
                Err(Error::InvalidArgument { reason })
            }
            (Change::Set(_, EntryKind::Expiring(..)), _) => self.check_may_expire(),
            _ => Ok(()),
        }
    }

    /// The value of a key with both operands and an expiry would depend on when compaction ran.
    #[inline]
    pub(crate) fn check_may_expire(&self) -> Result<()> {
        let reason = "keys cannot expire in a keyspace that has a merge operator";
        self.operator
            .as_ref()
            .map_or(Ok(()), |_| Err(Error::InvalidArgument { reason: reason.into() }))
    }

    /// Gives `fold` one of these layers' entries, and returns whether it needs older ones.
    #[inline]
    pub(crate) fn fold_in(&self, fold: &mut Fold<'_>, kind: EntryKind<'_>) -> Result<bool> {
        match kind.lasting() {
            EntryKind::Apart(it) => fold.add(EntryKind::Value(&self.levels.value(it)?)),
            other => fold.add(other),
        }
        Ok(fold.is_open())
    }

    #[inline]
    pub(crate) fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        iter::once(&self.active).chain(&self.frozen)
    }

    pub(crate) fn memtable_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.bytes() as u64).sum()
    }

    /// The memtables that hold anything, as of `at`, the newest first.
    #[inline]
    pub(crate) fn in_memory(&self, at: Sequence) -> impl Iterator<Item = Layer<'_>> {
        let written = self.memtables().filter(|memtable| !memtable.is_empty());
        written.map(move |memtable| Layer::Memtable(memtable, at))
    }

    /// The layers that hold anything and lie above the level at `depth`, the newest first.
    #[inline]
    pub(crate) fn above(&self, depth: Depth, at: Sequence) -> impl Iterator<Item = Layer<'_>> {
        let upper = self.levels.upper().take_while(move |(upper, _)| *upper < depth);
        self.in_memory(at).chain(upper.map(|(_, level)| Layer::Level(level)))
    }

    /// The [union](Span::union) of the range deletes that hide keys of the level at `depth`.
    pub(crate) fn deleted_above(&self, depth: Depth, at: Sequence) -> Result<Vec<Span>> {
        Layer::deleted_spans(self.above(depth, at))
    }
}
