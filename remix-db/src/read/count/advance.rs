//! Moving a memo of counts from one sequence to another, by the writes that lie between.

use std::iter;

use super::Memo;
use crate::entry::EntryKind;
use crate::memo::{Count, SpanMap};
use crate::memtable::{Changes, Memtable, Sequence};
use crate::range::{Direction, Span};
use crate::read::stack::LayerStack;
use crate::version::{Layer, Want};
use crate::{Bytes, Result, steps};

/// The memo as of the stack's sequence, which may be the earlier. It must come from the stack's top
/// memtable, or from the frozen one beneath that.
pub(super) fn advance(stack: LayerStack<'_>, (from, mut map): Memo) -> Result<SpanMap<Count>> {
    let (top, to) = stack.top();
    let frozen = stack.layers.frozen.as_deref().filter(|_| stack.own_writes.is_none());
    let (window, sign) = if from <= to { ([from, to], 1) } else { ([to, from], -1) };
    for memtable in frozen.into_iter().chain([top]).filter(|_| from != to) {
        // What a range delete has hidden is left for the next count that comes there to find out.
        for range in memtable.ranges_deleted_between(window) {
            let span = range.span();
            map.assign(&span, [(span.start.clone(), Count::default())], |_| Count::default());
        }
        add_changes(&mut map, (stack, memtable), window, sign)?;
    }
    Ok(map)
}

/// Adds, `sign` times, what the keys written in `window` have done to the pieces that are known.
fn add_changes(
    map: &mut SpanMap<Count>,
    (stack, memtable): (LayerStack<'_>, &Memtable),
    window: [Sequence; 2],
    sign: i64,
) -> Result<()> {
    let (LayerStack { layers, now, .. }, mut rest) = (stack, Some(Span::default()));
    while let Some(span) = rest.take() {
        let mut changes = Changes::new(memtable, window, &span, Direction::Forward).peekable();
        while let Some(&(first, _)) = changes.peek() {
            let piece = map.holding(first);
            let (_, end) = piece.edges(Direction::Forward);
            let Some(mut live) = piece.value.live_at(now) else {
                rest = end.map(|end| Span { start: Bytes::from(end), end: None });
                // It may hold for other times, and would now miss these writes.
                if piece.value != Count::default() {
                    map.update(first, Count::default());
                }
                break;
            };
            let mut until = piece.value.until;
            while let Some((key, kind)) = changes.next_if(|it| end.is_none_or(|end| it.0 < end)) {
                steps::count();
                let before = iter::once(Layer::Memtable(memtable, window[0]));
                let mut is_live = |kind: EntryKind<'_>| {
                    let is_live = layers.shows(kind, now);
                    until = if is_live { until.min(kind.expiry()) } else { until };
                    is_live
                };
                let older = before.chain(stack.beneath(memtable));
                let was_live = Layer::first_entry(older, key, Want::Key, &mut is_live)?;
                let change = i64::from(is_live(kind)) - i64::from(was_live == Some(true));
                live = live.wrapping_add_signed(sign * change);
            }
            let count = Count::of(live, [now, until]);
            if piece.value != count {
                map.update(first, count);
            }
        }
    }
    Ok(())
}
