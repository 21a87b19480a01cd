//! How large value files are, and which of them are collected.

use std::ops::Range;

use crate::catalog::Counted;

/// A file takes at most this part of its keyspace's values, since the reserve has room to rewrite
/// one. It may always have the least size, and never more than the most.
const FILE_PART: u64 = 16;
const FILE_BYTES: (u64, u64) = (1 << 20, 1 << 30);

/// A file is small if it has less than this part of a file's size, or this much.
const SMALL_PART: u64 = 16;
const SMALL_BYTES: u64 = 64 << 10;

/// So many small neighbours are joined.
const JOINED_FILES: usize = 8;

/// A join stops short of a file that is this many times all that it has taken.
const MOST_GROWTH: u64 = 2;

/// Less garbage than this part of one file's size, in all, is not worth a rewrite.
const LEAST_DEAD_PART: u64 = 4;

/// A file's padding can come to this much, and a rewrite would not free it.
const PADDING_BYTES: u64 = 12 << 10;

/// The most values that one job looks up, once it has a file.
const MOST_VALUES: u64 = 1 << 18;

/// A value file, by its sizes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ValueShape {
    pub(crate) bytes: u64,
    pub(crate) dead_bytes: u64,
    pub(crate) values: u64,
    /// Whether no value is counted as live.
    pub(crate) is_unused: bool,
    pub(crate) is_barred: bool,
}

/// How much a store wants its space back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urge {
    /// It is being written. Files that wait go on dying, and many never need a rewrite.
    Busy,
    Quiet,
    /// The disk is full, and may have room for only one file.
    Full,
}

/// One job on a keyspace's value files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Collection {
    /// Their numbers, in order.
    pub(crate) files: Vec<usize>,
    pub(crate) kind: CollectionKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CollectionKind {
    /// A file that turns out to have live values is only counted anew.
    Drop,
    /// The live values move to one new file, for which the old ones must be neighbours.
    Rewrite,
    /// The same, in the keyspace's codec even if the values then take more.
    Recode,
}

impl Urge {
    /// Whether so much garbage is too much.
    fn minds(self, dead_bytes: u64, bytes: u64) -> bool {
        let most_dead = match self {
            Self::Busy => 0.5,
            Self::Quiet => 0.3,
            Self::Full => 0.125,
        };
        dead_bytes as f64 > most_dead * bytes as f64
    }
}

impl Collection {
    /// About what it writes. `shapes` are those of all files.
    pub(crate) fn written_bytes(&self, shapes: &[ValueShape]) -> u64 {
        let files = self.files.iter().filter(|_| self.kind != CollectionKind::Drop);
        files.map(|&number| shapes[number].live_bytes() + PADDING_BYTES).sum()
    }
}

impl ValueShape {
    pub(crate) fn of(counted: &Counted) -> Self {
        Self {
            bytes: counted.file.file.bytes,
            dead_bytes: counted.dead_bytes(),
            values: counted.file.facts.values,
            is_unused: counted.live_bytes == 0,
            is_barred: counted.file.is_barred(counted.live_bytes),
        }
    }

    fn live_bytes(&self) -> u64 {
        self.bytes - self.dead_bytes
    }
}

/// The size at which a value file is ended, in a keyspace whose values take `all_bytes`.
pub(crate) fn value_file_bytes(all_bytes: u64, table_bytes: u64) -> u64 {
    (all_bytes / FILE_PART).clamp(FILE_BYTES.0, FILE_BYTES.1).min(table_bytes)
}

/// The collection that is due, if any. Unless it `may_join`, it rewrites one file at a time.
pub(crate) fn due_collection(
    shapes: &[ValueShape],
    table_bytes: u64,
    urge: Urge,
    may_join: bool,
) -> Option<Collection> {
    let sound = || shapes.iter().enumerate().filter(|(_, shape)| !shape.is_barred);
    let mut values = 0;
    let unused = sound().filter(|(_, shape)| shape.is_unused).take_while(|(_, shape)| {
        values += shape.values;
        values - shape.values < MOST_VALUES
    });
    let files = Vec::from_iter(unused.map(|(number, _)| number));
    if !files.is_empty() {
        return Some(Collection { files, kind: CollectionKind::Drop });
    }

    let sum = |of: fn(&ValueShape) -> u64| sound().map(|it| of(it.1)).fold(0, u64::saturating_add);
    let (bytes, dead_bytes) = (sum(|it| it.bytes), sum(|it| it.dead_bytes));
    let file_bytes = value_file_bytes(bytes, table_bytes);
    let share = |shape: &ValueShape| shape.dead_bytes as f64 / shape.bytes as f64;
    let deadest = sound()
        .filter(|(_, it)| urge.minds(it.dead_bytes, it.bytes))
        .filter(|(_, it)| urge != Urge::Full || it.dead_bytes > PADDING_BYTES)
        .max_by(|a, b| share(a.1).total_cmp(&share(b.1)));
    let is_due = urge == Urge::Full
        || (urge.minds(dead_bytes, bytes) && dead_bytes >= file_bytes / LEAST_DEAD_PART);
    let files = match deadest.filter(|_| is_due) {
        Some((number, _)) if may_join => with_dead_neighbours(shapes, number, file_bytes, urge),
        Some((number, _)) => number..number + 1,
        None if may_join && urge != Urge::Full => small_neighbours(shapes, file_bytes)?,
        None => return None,
    };
    Some(Collection { files: files.collect(), kind: CollectionKind::Rewrite })
}

/// Files shrink as they are rewritten, so one takes along those beside it that are due as well.
fn with_dead_neighbours(
    shapes: &[ValueShape],
    number: usize,
    file_bytes: u64,
    urge: Urge,
) -> Range<usize> {
    let (mut bytes, mut values) = (shapes[number].live_bytes(), shapes[number].values);
    // A larger file would need a larger reserve.
    let file_bytes =
        if urge == Urge::Full { file_bytes.min(shapes[number].bytes) } else { file_bytes };
    let mut fits = |it: &&ValueShape| {
        let fits = !it.is_barred
            && urge.minds(it.dead_bytes, it.bytes)
            && bytes + it.live_bytes() <= file_bytes
            && values + it.values <= MOST_VALUES;
        if fits {
            (bytes, values) = (bytes + it.live_bytes(), values + it.values);
        }
        fits
    };
    let before = shapes[..number].iter().rev().take_while(&mut fits).count();
    number - before..number + 1 + shapes[number + 1..].iter().take_while(fits).count()
}

/// Small files of about one size, as many small flushes leave them. A value is joined only a few
/// times before its file is no longer small.
fn small_neighbours(shapes: &[ValueShape], file_bytes: u64) -> Option<Range<usize>> {
    let small_bytes = SMALL_BYTES.max(file_bytes / SMALL_PART);
    let (mut end, mut bytes) = (shapes.len(), 0);
    for (number, shape) in shapes.iter().enumerate().rev() {
        if shape.is_barred || shape.bytes >= small_bytes {
            (end, bytes) = (number, 0);
            continue;
        }
        if shape.bytes > MOST_GROWTH * bytes {
            (end, bytes) = (number + 1, 0);
        }
        bytes += shape.bytes;
        if end - number == JOINED_FILES {
            return Some(number..end);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::{Collection, CollectionKind, Urge, ValueShape, due_collection, value_file_bytes};

    const MIB: u64 = 1 << 20;

    fn file(bytes: u64, dead_percent: u64) -> ValueShape {
        let (dead_bytes, is_unused) = (bytes * dead_percent / 100, dead_percent == 100);
        ValueShape { bytes, dead_bytes, values: 10, is_unused, is_barred: false }
    }

    fn rewritten(shapes: &[ValueShape], urge: Urge, may_join: bool) -> Vec<usize> {
        let due = due_collection(shapes, 64 * MIB, urge, may_join);
        due.filter(|it| it.kind == CollectionKind::Rewrite).map(|it| it.files).unwrap_or_default()
    }

    #[test]
    fn files_grow_with_their_keyspace_up_to_the_size_of_a_table() {
        let sizes = [0, 160 * MIB, 10_000 * MIB].map(|all| value_file_bytes(all, 64 * MIB) / MIB);
        assert_eq!(sizes, [1, 10, 64]);
    }

    #[test]
    fn unused_files_go_first_and_together_unless_they_have_failed() {
        let failed = ValueShape { is_barred: true, ..file(MIB, 100) };
        let shapes = [file(MIB, 100), file(MIB, 90), failed, file(MIB, 100)];
        let due = due_collection(&shapes, 64 * MIB, Urge::Busy, true);
        assert_eq!(due, Some(Collection { files: vec![0, 3], kind: CollectionKind::Drop }));
    }

    #[test]
    fn a_busy_store_bears_more_garbage_than_a_quiet_one_and_a_full_one_hardly_any() {
        let due = |percents: [u64; 2]| {
            let shapes = percents.map(|percent| file(8 * MIB, percent));
            [Urge::Busy, Urge::Quiet, Urge::Full].map(|urge| rewritten(&shapes, urge, false).pop())
        };
        assert_eq!(due([10, 12]), [None; 3]);
        assert_eq!(due([0, 59]), [None, None, Some(1)]);
        assert_eq!(due([61, 0]), [None, Some(0), Some(0)]);
        assert_eq!(due([40, 61]), [Some(1); 3]);
    }

    #[test]
    fn a_rewrite_takes_dead_neighbours_along_while_they_fit_one_file() {
        let shapes = [10, 70, 90, 70, 60, 70].map(|percent| file(MIB, percent));
        assert_eq!(rewritten(&shapes, Urge::Quiet, true), [1, 2, 3]);
        assert_eq!(rewritten(&shapes, Urge::Quiet, false), [2]);
    }

    #[test]
    fn on_a_full_disk_the_new_file_is_no_larger_than_the_deadest() {
        let shapes = [10, 70, 90, 70, 60, 70].map(|percent| file(MIB / 4, percent));
        assert_eq!(rewritten(&shapes, Urge::Quiet, true), [1, 2, 3, 4, 5]);
        assert_eq!(rewritten(&shapes, Urge::Full, true), [1, 2, 3]);
    }

    #[test]
    fn eight_small_neighbours_are_joined_and_a_much_larger_one_is_left() {
        let joined = |sizes: &[u64]| {
            rewritten(&Vec::from_iter(sizes.iter().map(|&it| file(it, 0))), Urge::Busy, true)
        };
        assert!(joined(&[1000; 7]).is_empty());
        assert_eq!(joined(&[[1000; 8].as_slice(), &[MIB]].concat()), [0, 1, 2, 3, 4, 5, 6, 7]);
        assert!(joined(&[[15_000].as_slice(), &[1000; 7]].concat()).is_empty());
        assert!(joined(&[[1000; 4].as_slice(), &[MIB], &[1000; 4]].concat()).is_empty());
    }
}
