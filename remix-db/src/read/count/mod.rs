//! Counting keys and skipping them without reading them.
//!
//! The index gives the rank of any key among the bottom level's keys. Only the upper layers' keys and
//! range deletes make the true count depart from that. A count visits each of those once, and leaves
//! the totals of short pieces of the key space in a memo. Later counts add up whole pieces, and visit
//! only the upper keys in the pieces at their two ends.
//!
//! | Module | Subject |
//! |---|---|
//! | `walk` | a count that visits every upper key of its span |
//! | `advance` | moving a memo from one sequence to another |

mod advance;
mod walk;

use remix_index::Visit;
use walk::{Counted, Marks, walk};

use super::ReadState;
use super::level::LevelCursor;
use super::stack::LayerStack;
use crate::catalog::{Level, Levels};
use crate::memo::{Count, SpanMap};
use crate::memtable::Sequence;
use crate::range::{Direction, Span};
use crate::sync::atomic::Ordering::Relaxed;
use crate::version::{Layers, Want};
use crate::{Bytes, Result};

/// The upper keys in one piece of a memo. A piece takes about 60 bytes.
const PIECE_KEYS: u64 = 8;

/// Pieces have more keys where that is needed to keep them this few.
const MOST_PIECES: u64 = 1 << 19;

/// A memo that is this few writes away costs less to bring up than a count without it might.
const NEAR_WRITES: u64 = 64;

/// A memo is left unused if it is this many times as many writes away as it has upper keys, and
/// dropped if it has this many times too many pieces.
const SLACK: u64 = 4;

type Memo = (Sequence, SpanMap<Count>);

pub(crate) fn count(state: &ReadState, span: &Span) -> Result<u64> {
    Ok(match count_up_to(state.stack(), span, Direction::Forward, u64::MAX)? {
        Counted::Ended(count) => count,
        Counted::Reached(_) => u64::MAX,
    })
}

/// The key of `span` that a walk in `direction` reaches after `skipped` others.
pub(crate) fn nth_key(
    state: &ReadState,
    span: &Span,
    direction: Direction,
    skipped: u64,
) -> Result<Option<Bytes>> {
    Ok(match count_up_to(state.stack(), span, direction, skipped)? {
        Counted::Reached(key) => Some(key),
        Counted::Ended(_) => None,
    })
}

/// Hands the frozen memtable's counts on to the active one, if they are in use. Call it before the
/// flush is committed, which takes away the writes that they have yet to learn of.
pub(crate) fn carry_counts(layers: &Layers, at: Sequence) {
    let stack = LayerStack { own_writes: None, layers, at };
    let is_used = layers.frozen.as_ref().is_some_and(|it| it.memos.is_counted.load(Relaxed));
    // Where reads are round trips, the flush would wait for one for each key.
    let is_cheap = !layers.levels.bottom().totals().has_round_trips;
    if is_used
        && is_cheap
        && layers.active.memos.counts.is_empty()
        && let Some(memo) = nearest_memo(stack, piece_keys(stack))
        // After a failure, the next count starts afresh and reports it.
        && let Ok(map) = advance::advance(stack, memo)
    {
        layers.active.memos.counts.put(at, map);
    }
}

/// About how many bytes of a keyspace's files `span` takes. A partition that the span cuts is
/// shared out by its number of keys, and the value files by the partitions' live values.
pub(crate) fn bytes_in(levels: &Levels, span: &Span) -> Result<u64> {
    let live_bytes = levels.iter().map(|(_, it)| it.totals().value_bytes as f64).sum::<f64>();
    let scale = levels.values().totals().file_bytes as f64 / live_bytes.max(1.0);
    levels.iter().map(|(_, level)| bytes_in_level(level, span, scale)).sum()
}

/// Each live byte of a value stands for `value_scale` bytes of value files.
fn bytes_in_level(level: &Level, span: &Span, value_scale: f64) -> Result<u64> {
    let mut cursor: LevelCursor<'_> = LevelCursor::new(level, Visit::Live, Want::Key);
    let start = cursor.rank(&span.start)?;
    let end = span.end().map_or(Ok(level.live_keys()), |end| cursor.rank(end))?;
    let share = |number: usize| {
        let (partition, first) = (&level.partitions()[number], level.live_before(number));
        let keys = end.min(first + partition.live_keys).saturating_sub(start.max(first));
        let value_bytes = (partition.live_value_bytes() as f64 * value_scale).round() as u64;
        let bytes = u128::from(partition.bytes()) + u128::from(value_bytes);
        (bytes * u128::from(keys) / u128::from(partition.live_keys.max(1))) as u64
    };
    Ok(level.meeting(span).map(share).sum())
}

fn piece_keys(stack: LayerStack<'_>) -> u64 {
    PIECE_KEYS.max(stack.upper_entries() / MOST_PIECES)
}

fn count_up_to(
    stack: LayerStack<'_>,
    span: &Span,
    direction: Direction,
    skipped: u64,
) -> Result<Counted> {
    if span.is_empty() {
        return Ok(Counted::Ended(0));
    }
    let ((memtable, at), piece_keys) = (stack.top(), piece_keys(stack));
    let mut memo = stack.uppers().next().and_then(|_| nearest_memo(stack, piece_keys));
    if memo.as_ref().is_none_or(|(sequence, _)| at.abs_diff(*sequence) > NEAR_WRITES) {
        let mut marks = Marks::new(piece_keys, 1);
        if let Some(counted) = walk(stack, span, direction, skipped, &mut marks)? {
            return Ok(counted);
        }
    }
    if memo.is_none() && stack.own_writes.is_some() {
        // A transaction's memos end with it, so the store's share of the work is done in the store's.
        let store = stack.without_own_writes();
        count_up_to(store, span, direction, skipped)?;
        let shared = store.top().0.memos.counts.latest_by(store.at);
        memo = shared.filter(|(sequence, _)| *sequence == store.at).map(|(_, map)| (0, map));
    }
    let is_current = memo.as_ref().is_some_and(|(sequence, _)| *sequence == at);
    let map = memo.map_or(Ok(SpanMap::default()), |memo| advance::advance(stack, memo))?;
    let mut counter = Counter { stack, map, piece_keys, has_learnt: false };
    let counted = counter.count_up_to(span, direction, skipped)?;
    if counter.has_learnt || !is_current || memtable.memos.counts.is_empty() {
        memtable.memos.counts.put(at, counter.map);
    }
    if !memtable.memos.is_counted.load(Relaxed) {
        memtable.memos.is_counted.store(true, Relaxed);
    }
    Ok(counted)
}

/// The memo that is most worth bringing to the stack's sequence, if any is.
fn nearest_memo(stack: LayerStack<'_>, piece_keys: u64) -> Option<Memo> {
    let (memtable, at) = stack.top();
    let keys_in = |map: &SpanMap<Count>| map.total().pieces.saturating_mul(piece_keys);
    let inherited = || {
        let frozen = stack.layers.frozen.as_ref().filter(|_| stack.own_writes.is_none())?;
        let most_keys = SLACK.saturating_mul(stack.upper_entries() + NEAR_WRITES);
        frozen.memos.counts.best_for(at, keys_in).filter(|(_, map)| keys_in(map) <= most_keys)
    };
    let memo = memtable.memos.counts.best_for(at, keys_in).or_else(inherited);
    memo.filter(|(sequence, map)| at.abs_diff(*sequence) / SLACK <= keys_in(map))
}

/// A memo as of the stack's sequence, which learns from each count.
struct Counter<'a> {
    stack: LayerStack<'a>,
    map: SpanMap<Count>,
    piece_keys: u64,
    has_learnt: bool,
}

impl Counter<'_> {
    fn count_up_to(&mut self, span: &Span, direction: Direction, skipped: u64) -> Result<Counted> {
        let ((_, far), mut rest, mut counted) = (span.edges(direction), span.clone(), 0);
        while !rest.is_empty() {
            let near = self.map.take_while(&rest, direction, &mut |count| {
                let live = count.live.filter(|&live| live <= skipped - counted);
                live.inspect(|live| counted += live).is_some()
            });
            if near == far {
                break;
            }
            let piece = self.map.beside(near, direction);
            let stop = direction.nearer(piece.edges(direction).1, far);
            let (is_known, is_whole) =
                (piece.value.live.is_some(), piece.edges(direction) == (near, stop));
            let part = direction.between(near, stop);
            rest = direction.between(stop, far);

            let mut marks = Marks::new(self.piece_keys, usize::MAX);
            let outcome = walk(self.stack, &part, direction, skipped - counted, &mut marks)?;
            let total = if let Some(Counted::Ended(total)) = outcome { Some(total) } else { None };
            // A piece that is known is cut only once it has grown well past its size.
            let least_marks = if is_known { 2 } else { usize::from(!is_whole || total.is_none()) };
            if marks.list.len() >= least_marks {
                self.learn(&part, direction, marks.list, total);
            }
            match outcome {
                Some(Counted::Reached(key)) => return Ok(Counted::Reached(key)),
                _ => counted += total.unwrap_or(0),
            }
        }
        Ok(Counted::Ended(counted))
    }

    /// Records a walk into `part`: its marks, and its `total` if it came to the far end.
    fn learn(
        &mut self,
        part: &Span,
        direction: Direction,
        marks: Vec<(Bytes, u64)>,
        total: Option<u64>,
    ) {
        let (near, far) = part.edges(direction);
        let marks = marks.iter().map(|(edge, counted)| (Some(&**edge), *counted));
        let (mut last, mut pieces) = ((near, 0), Vec::with_capacity(marks.len() + 1));
        for mark in marks.chain(total.map(|total| (far, total))) {
            let (start, _) = direction.order(last.0, mark.0);
            pieces.push((Bytes::from(start.unwrap_or_default()), Count::of(mark.1 - last.1)));
            last = mark;
        }
        if direction == Direction::Backward {
            pieces.reverse();
        }
        self.map.assign(&direction.between(near, last.0), pieces, |_| Count::default());
        self.has_learnt = true;
    }
}
