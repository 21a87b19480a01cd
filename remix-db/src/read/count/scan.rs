//! A count that visits every key of its span, since the index takes expired keys for live ones.

use super::marks::{Counted, Marks};
use crate::Result;
use crate::range::{Direction, Span};
use crate::read::layers_cursor::LayersCursor;
use crate::read::stack::LayerStack;
use crate::version::Want;

/// Counts the keys of `span` in `direction`, up to the one after `skipped` others.
pub(super) fn scan(
    stack: LayerStack<'_>,
    span: &Span,
    direction: Direction,
    skipped: u64,
    marks: &mut Marks,
) -> Result<Counted> {
    let (mut cursor, mut counted) = (LayersCursor::new(stack, Want::Key), 0);
    cursor.seek(span.edges(direction).0, direction, span)?;
    while let Some((key, kind)) = cursor.entry() {
        marks.visit((span, direction), || Some(direction.edge_before(key)), counted);
        marks.note_expiry(kind.expiry());
        if counted == skipped {
            return Ok(Counted::Reached(key.into()));
        }
        counted += 1;
        if direction == Direction::Backward || !cursor.next_expiring_in_bottom() {
            cursor.step(direction, span)?;
        }
    }
    Ok(Counted::Ended(counted))
}
