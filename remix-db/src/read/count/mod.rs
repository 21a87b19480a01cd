//! Counting keys and skipping them without reading them.
//!
//! The index gives the rank of any key among the bottom level's keys. Only the upper layers' keys and
//! range deletes make the true count depart from that. A count visits each of those once, and leaves
//! the totals of short pieces of the key space in a memo. Later counts add up whole pieces, and visit
//! only the upper keys in the pieces at their two ends.
//!
//! The index knows nothing of expiry. So in a zone of the bottom level where any key may have expired, a
//! count visits every key. A piece holds until the earliest expiry in it, and is then counted anew.
//!
//! | Module | Subject |
//! |---|---|
//! | `walk` | a count that visits every upper key of its span |
//! | `scan` | a count that visits every key |
//! | `marks` | what those two note on their way |
//! | `advance` | moving a memo from one sequence to another |

mod advance;
mod marks;
mod scan;
mod walk;

use marks::{Counted, Mark, Marks};
use scan::scan;
use walk::walk;

use super::ReadState;
use super::stack::LayerStack;
use crate::catalog::Outlook;
use crate::clock::Time;
use crate::memo::{Count, SpanMap};
use crate::memtable::Sequence;
use crate::range::{Direction, Span};
use crate::sync::atomic::Ordering::Relaxed;
use crate::version::Layers;
use crate::{Bytes, Result};

/// The upper keys in one piece of a memo. A piece takes about 60 bytes.
const PIECE_KEYS: u64 = 8;

/// A key that is scanned costs about this part of an upper key that is looked up.
const SCANNED_PART: u64 = 8;

/// Pieces have more keys where that is needed to keep them this few.
const MOST_PIECES: u64 = 1 << 19;

/// A memo that is this few writes away costs less to bring up than a count without it might.
const NEAR_WRITES: u64 = 64;

/// A memo is left unused if it is this many times as many writes away as it has upper keys, and
/// dropped if it has this many times too many pieces.
const SLACK: u64 = 4;

type Memo = (Sequence, SpanMap<Count>);

pub(crate) fn count(state: &ReadState, span: &Span) -> Result<u64> {
    count_until(state, span).map(|(count, _)| count)
}

/// The count, and a time before which none of its keys expires.
pub(crate) fn count_until(state: &ReadState, span: &Span) -> Result<(u64, Time)> {
    let (counted, until) = count_up_to(state.stack(), span, Direction::Forward, u64::MAX)?;
    state.note_expiry(until);
    Ok((if let Counted::Ended(count) = counted { count } else { u64::MAX }, until))
}

/// The key of `span` that a walk in `direction` reaches after `skipped` others.
pub(crate) fn nth_key(
    state: &ReadState,
    span: &Span,
    direction: Direction,
    skipped: u64,
) -> Result<Option<Bytes>> {
    let (counted, until) = count_up_to(state.stack(), span, direction, skipped)?;
    state.note_expiry(until);
    Ok(match counted {
        Counted::Reached(key) => Some(key),
        Counted::Ended(_) => None,
    })
}

/// Hands the frozen memtable's counts on to the active one, if they are in use. Call it before the
/// flush is committed, which takes away the writes that they have yet to learn of.
pub(crate) fn carry_counts(layers: &Layers, at: Sequence) {
    let now = if layers.has_expiring() { layers.clock.now() } else { layers.floor };
    let stack = LayerStack { own_writes: None, layers, at, now };
    let is_used = layers.frozen.as_ref().is_some_and(|it| it.memos.is_counted.load(Relaxed));
    // Where reads are round trips, the flush would wait for one for each key.
    let is_cheap = !layers.levels.has_round_trips();
    if is_used
        && is_cheap
        && layers.active.memos.counts.is_empty(layers.epoch)
        && let Some(memo) = nearest_memo(stack, piece_keys(stack))
        // After a failure, the next count starts afresh and reports it.
        && let Ok(map) = advance::advance(stack, memo)
    {
        layers.active.memos.counts.put(layers.epoch, at, map);
    }
}

/// About how many upper keys a count of all keys costs.
fn keys_to_visit(stack: LayerStack<'_>) -> u64 {
    let bottom = stack.layers.levels.bottom();
    let scanned = if bottom.has_expired(stack.now) { bottom.live_keys() } else { 0 };
    stack.upper_entries().saturating_add(scanned / SCANNED_PART)
}

fn piece_keys(stack: LayerStack<'_>) -> u64 {
    PIECE_KEYS.max(keys_to_visit(stack) / MOST_PIECES)
}

/// It also gives a time before which none of the keys that it has passed expires.
fn count_up_to(
    stack: LayerStack<'_>,
    span: &Span,
    direction: Direction,
    skipped: u64,
) -> Result<(Counted, Time)> {
    if span.is_empty() {
        return Ok((Counted::Ended(0), Time::NEVER));
    }
    let ((memtable, at), piece_keys) = (stack.top(), piece_keys(stack));
    let (bottom, epoch) = (stack.layers.levels.bottom(), stack.layers.epoch);
    let has_expired = bottom.has_expired(stack.now);
    let has_use = has_expired || stack.uppers().next().is_some();
    let mut memo = has_use.then(|| nearest_memo(stack, piece_keys)).flatten();
    if !has_expired && memo.as_ref().is_none_or(|it| at.abs_diff(it.0) > NEAR_WRITES) {
        let until = bottom.totals().earliest_expiry.unwrap_or(Time::NEVER);
        let mut marks = Marks::new(piece_keys, 1, until);
        if let Some(counted) = walk(stack, span, direction, skipped, &mut marks)? {
            return Ok((counted, marks.earliest()));
        }
    }
    if memo.is_none() && stack.own_writes.is_some() {
        // A transaction's memos end with it, so the store's share of the work is done in the store's.
        let store = stack.without_own_writes();
        count_up_to(store, span, direction, skipped)?;
        let shared = store.top().0.memos.counts.latest_by(epoch, store.at);
        memo = shared.filter(|(sequence, _)| *sequence == store.at).map(|(_, map)| (0, map));
    }
    let is_current = memo.as_ref().is_some_and(|(sequence, _)| *sequence == at);
    let map = memo.map_or(Ok(SpanMap::default()), |memo| advance::advance(stack, memo))?;
    let mut counter = Counter { stack, map, piece_keys, has_learnt: false, until: Time::NEVER };
    let counted = counter.count_up_to(span, direction, skipped)?;
    if counter.has_learnt || !is_current || memtable.memos.counts.is_empty(epoch) {
        memtable.memos.counts.put(epoch, at, counter.map);
    }
    if !memtable.memos.is_counted.load(Relaxed) {
        memtable.memos.is_counted.store(true, Relaxed);
    }
    Ok((counted, counter.until))
}

/// The memo that is most worth bringing to the stack's sequence, if any is.
fn nearest_memo(stack: LayerStack<'_>, piece_keys: u64) -> Option<Memo> {
    let ((memtable, at), epoch) = (stack.top(), stack.layers.epoch);
    let keys_in = |map: &SpanMap<Count>| map.total().pieces.saturating_mul(piece_keys);
    let inherited = || {
        let frozen = stack.layers.frozen.as_ref().filter(|_| stack.own_writes.is_none())?;
        let most_keys = SLACK.saturating_mul(keys_to_visit(stack).saturating_add(NEAR_WRITES));
        frozen.memos.counts.best_for(epoch, at, keys_in).filter(|it| keys_in(&it.1) <= most_keys)
    };
    let memo = memtable.memos.counts.best_for(epoch, at, keys_in).or_else(inherited);
    memo.filter(|(sequence, map)| at.abs_diff(*sequence) / SLACK <= keys_in(map))
}

/// A memo as of the stack's sequence, which learns from each count.
struct Counter<'a> {
    stack: LayerStack<'a>,
    map: SpanMap<Count>,
    piece_keys: u64,
    has_learnt: bool,
    /// No key that it has passed expires sooner.
    until: Time,
}

impl Counter<'_> {
    fn count_up_to(&mut self, span: &Span, direction: Direction, skipped: u64) -> Result<Counted> {
        let ((_, far), mut rest, mut counted) = (span.edges(direction), span.clone(), 0);
        let (bottom, now) = (self.stack.layers.levels.bottom(), self.stack.now);
        while !rest.is_empty() {
            let near = self.map.take_while(&rest, direction, &mut |count| {
                let Some(live) = count.live_at(now).filter(|&it| it <= skipped - counted) else {
                    return false;
                };
                (counted, self.until) = (counted + live, self.until.min(count.until));
                true
            });
            if near == far {
                break;
            }
            let piece = self.map.beside(near, direction);
            let stop = direction.nearer(piece.edges(direction).1, far);
            let is_known = piece.value.live_at(now).is_some();
            let Outlook { edge, earliest } =
                bottom.outlook(&direction.between(near, stop), direction, now)?;
            // A zone makes a piece of its own, as if the memo had been cut there.
            let is_whole = piece.edges(direction) == (near, stop) || edge.as_deref() != stop;
            let part = direction.between(near, edge.as_deref());
            rest = direction.between(edge.as_deref(), far);

            let (outcome, marks) = self.visit(&part, direction, skipped - counted, earliest)?;
            self.until = self.until.min(marks.earliest());
            let total = if let Some(Counted::Ended(total)) = outcome { Some(total) } else { None };
            // A piece that is known is cut only once it has grown well past its size.
            let least_marks = if is_known { 2 } else { usize::from(!is_whole || total.is_none()) };
            if marks.list.len() >= least_marks {
                self.learn(&part, direction, &marks, total);
            }
            match outcome {
                Some(Counted::Reached(key)) => return Ok(Counted::Reached(key)),
                _ => counted += total.unwrap_or(0),
            }
        }
        Ok(Counted::Ended(counted))
    }

    /// Counts with no memo. No key of the bottom level in `part` expires before `earliest`.
    fn visit(
        &self,
        part: &Span,
        direction: Direction,
        skipped: u64,
        earliest: Time,
    ) -> Result<(Option<Counted>, Marks)> {
        if earliest > self.stack.now {
            let mut marks = Marks::new(self.piece_keys, usize::MAX, earliest);
            return Ok((walk(self.stack, part, direction, skipped, &mut marks)?, marks));
        }
        let mut marks = Marks::new(SCANNED_PART * self.piece_keys, usize::MAX, Time::NEVER);
        Ok((Some(scan(self.stack, part, direction, skipped, &mut marks)?), marks))
    }

    /// Records a count into `part`: its marks, and its `total` if it came to the far end.
    fn learn(&mut self, part: &Span, direction: Direction, marks: &Marks, total: Option<u64>) {
        let (near, far) = part.edges(direction);
        let inner = marks
            .list
            .iter()
            .map(|Mark { edge, counted, until }| (Some(&**edge), *counted, *until));
        let (mut last, mut pieces) = ((near, 0), Vec::with_capacity(inner.len() + 1));
        for (edge, counted, until) in inner.chain(total.map(|total| (far, total, marks.until))) {
            let (start, _) = direction.order(last.0, edge);
            let count = Count::of(counted - last.1, [self.stack.now, until]);
            pieces.push((Bytes::from(start.unwrap_or_default()), count));
            last = (edge, counted);
        }
        if direction == Direction::Backward {
            pieces.reverse();
        }
        self.map.assign(&direction.between(near, last.0), pieces, |_| Count::default());
        self.has_learnt = true;
    }
}
