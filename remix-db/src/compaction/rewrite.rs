//! Writing the live keys of bottom partitions anew, with no new data.

use std::cmp::Ordering;
use std::ops::Range;

use remix_index::Visit;

use super::context::CompactionContext;
use super::cursor::PartitionCursor;
use super::operands::OperandFolder;
use super::pool::Pool;
use super::read_ahead::expect_merge;
use super::sieve::Sieve;
use super::table_writer::TableWriter;
use crate::catalog::{Depth, KeyspaceEntry, Partition, Splice, TableFile};
use crate::entry::EntryKind;
use crate::range::Direction;
use crate::read::LayerCursor;
use crate::reference::Reference;
use crate::stats::Cause;
use crate::{KeyspaceOptions, Result};

/// One rewrite brings back values for up to so many tables, so that no job grows with the store.
const RETURNED_TABLES: u64 = 8;

/// Rewrites some neighbours as one stream.
pub(super) fn rewrite(
    context: CompactionContext<'_>,
    numbers: Range<usize>,
    cause: Cause,
    pool: &Pool,
) -> Result<Splice> {
    let bottom = context.level(Depth::Bottom);
    let (start, old) = (bottom.span(numbers.start).start, &bottom.partitions()[numbers.clone()]);
    let (written, mut unsynced) = context.write_tables(Depth::Bottom, pool, |writer| {
        // Only `compact` brings values back, since they can take a thousand times their references.
        let is_manual = matches!(cause, Cause::Manual);
        let most_bytes = if is_manual { RETURNED_TABLES * context.limits.table_bytes } else { 0 };
        let mut sieve = Sieve::new(context, is_manual);
        old.iter().try_for_each(|it| copy_live(context, it, most_bytes, &mut sieve, writer))?;
        sieve.finish(pool);
        Ok(())
    })?;
    unsynced.sync()?;
    context.note(cause, old.iter().map(|partition| partition.tables.len()).sum(), &written);
    let added = context.share_out(&written, Some(&start))?;
    Ok(Splice { keyspace: context.keyspace.id, depth: Depth::Bottom, replaced: numbers, added })
}

/// Values that are no longer large, since the keyspace's options have changed, come back into the
/// tables until they make `most_bytes`.
fn copy_live(
    context: CompactionContext<'_>,
    partition: &Partition,
    mut most_bytes: u64,
    sieve: &mut Sieve<'_>,
    writer: &mut TableWriter,
) -> Result<()> {
    let KeyspaceEntry { levels, options, .. } = context.keyspace;
    let (operator, mut list) = (context.operator(), Vec::new());
    let folder = OperandFolder::new(context, operator.as_ref(), Depth::Bottom);
    let mut has_misplaced = partition.tables.iter().any(|table| misplaces_values(table, options));
    expect_merge(&partition.tables);
    let view = partition.view_to_read_whole()?;
    let mut entries = Some(PartitionCursor::new((partition, &view), u64::MAX, Visit::Live, &[])?);
    while let Some((key, kind)) = entries.entry() {
        if has_misplaced && most_bytes == 0 {
            writer.inherit(&partition.tables);
            has_misplaced = false;
        }
        let fold = kind.is_operand().then(|| folder.fold_old(key, kind));
        let kind = sieve.pass(key, fold.as_ref().map_or(kind, |fold| fold.entry(&mut list)))?;
        let may_be_small = |it: Reference| u64::from(it.bytes) < options.least_large_bytes(key);
        let value = match kind.lasting() {
            EntryKind::Apart(encoded)
                if has_misplaced && kind.reference().is_some_and(may_be_small) =>
            {
                Some(levels.value_afresh(encoded)?).filter(|value| !options.is_large(key, value))
            }
            _ => None,
        };
        most_bytes = most_bytes.saturating_sub(value.as_ref().map_or(0, |it| it.len() as u64));
        if kind.is_live() {
            writer
                .add(key, value.as_deref().map_or(kind, EntryKind::Value).until(kind.expiry()))?;
        }
        entries.step(Direction::Forward)?;
    }
    Ok(())
}

/// Whether a table may keep other values apart than one that was written now would.
pub(super) fn misplaces_values(table: &TableFile, options: &KeyspaceOptions) -> bool {
    let now = options.least_large_bytes(&[]);
    match table.large_value_bytes.cmp(&now) {
        Ordering::Less => table.sizes.has_references(),
        Ordering::Equal => false,
        Ordering::Greater => table.sizes.largest_bytes >= now,
    }
}
