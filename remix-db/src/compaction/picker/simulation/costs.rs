//! What pairs of a 16-byte key and a 120-byte value take in each kind of file, as measured.

use super::super::Shape;

pub(super) const PAIR_BYTES: f64 = 136.0;
pub(super) const IN_LOG: f64 = 149.0;
pub(super) const IN_MEMTABLE: f64 = 190.0;
pub(super) const IN_TABLE: f64 = 141.3;

/// An index takes this for an entry, and for each segment an anchor and a cursor offset of each run.
const IN_INDEX: f64 = 3.05;
const FOR_A_SEGMENT: f64 = 13.0;
const FOR_A_CURSOR_OFFSET: f64 = 4.0;

/// The padding and the footer of a table or an index.
pub(super) const FOR_A_FILE: u64 = 8 << 10;

/// What a manifest takes for itself, for a partition, and for a table.
const FOR_A_MANIFEST: u64 = 100;
const FOR_A_PARTITION: u64 = 50;
const FOR_A_TABLE: u64 = 60;

pub(super) fn shape_of(tables: Vec<u64>) -> Shape {
    let entries = (tables.iter().sum::<u64>() as f64 / IN_TABLE) as u64;
    Shape { tables, entries, live_keys: entries, dead_bytes: None }
}

pub(super) fn index_bytes(shape: &Shape, segment_slots: f64) -> u64 {
    let segment_bytes = FOR_A_SEGMENT + FOR_A_CURSOR_OFFSET * shape.tables.len() as f64;
    FOR_A_FILE + (shape.entries as f64 * (IN_INDEX + segment_bytes / segment_slots)) as u64
}

/// A manifest that lists these partitions. For an edit that is too much, since it does not list
/// the tables that they keep.
pub(super) fn manifest_bytes<'a>(partitions: impl IntoIterator<Item = &'a Shape>) -> u64 {
    let bytes = |shape: &Shape| FOR_A_PARTITION + FOR_A_TABLE * shape.tables.len() as u64;
    FOR_A_MANIFEST + partitions.into_iter().map(bytes).sum::<u64>()
}
