//! Where new data goes that no upper partition takes: into the bottom level, or into new ones.

use std::cmp::Reverse;

use super::merge::{choose, tables_after_minor};
use super::{Limits, Plan, Shape};

/// The tables that a partition may have while its merge is put off.
const CROWDED_TABLES: u64 = 32;

/// One job may make one merge, or rewrite this many times the data that it brings. Up to the size
/// of a memtable it may do more: a merge that is put off writes its new data and its index twice.
const MERGE_ALLOWANCE: u64 = 2;
const SMALL_MERGE_ALLOWANCE: u64 = 6;

/// A partition goes the other way than the rest only if its ratio of index to data is this far from
/// 1. Otherwise chance would scatter an even load over many small upper partitions.
const DISSENT_RATIO: u64 = 2;

/// A job may always spend this much on indexes, or this part of the memtables' size if that is
/// less. Staging would save less than its own files take.
const INDEX_ALLOWANCE_BYTES: u64 = 64 << 10;
const INDEX_ALLOWANCE_PART: u64 = 8;

/// Any reserve has room for an index of this size.
const UNRESERVED_INDEX_BYTES: u64 = 16 << 10;

/// One bottom partition, and the new data that there is for it.
#[derive(Clone, Debug, Default)]
pub(in crate::compaction) struct Share {
    /// Less the tables that a range delete lets go unread.
    pub(crate) old: Shape,
    pub(crate) new_bytes: u64,
    /// Whether there is any entry for it, or a range delete that meets one of its tables.
    pub(crate) is_touched: bool,
    /// Whether all of that lies past its last key.
    pub(crate) is_past: bool,
    /// About how many of its keys all that deletes.
    pub(crate) deleted_keys: u64,
    /// What a sample says that it frees, where the old entries are uneven or have values apart.
    pub(crate) sampled_bytes: u64,
    /// Whether it deletes a whole table, which frees space at once.
    pub(crate) loses_a_table: bool,
    /// Whether it deletes a long stretch of keys, which only the partition's index can jump.
    pub(crate) loses_a_stretch: bool,
    /// Whether the new data cannot go to the bottom, as when it must stay above older staged data.
    pub(crate) must_stage: bool,
}

impl Share {
    /// The space that stays taken for as long as its deletes wait.
    pub(crate) fn deleted_bytes(&self) -> u64 {
        self.old.bytes_of(self.deleted_keys.min(self.old.live_keys)).max(self.sampled_bytes)
    }

    pub(crate) fn is_urgent(&self) -> bool {
        self.loses_a_table || self.loses_a_stretch
    }

    /// What a new index would be written for.
    fn worth(&self) -> u64 {
        self.new_bytes.saturating_add(self.deleted_bytes())
    }

    /// The bytes of the old index that `plan` writes again.
    fn index_bytes(&self, plan: Plan) -> u64 {
        match plan {
            Plan::Keep | Plan::Abort | Plan::Append => 0,
            Plan::Minor | Plan::Major(_) | Plan::Split => self.old.index_bytes(),
        }
    }

    /// About how much work `plan` is, in bytes written.
    pub(crate) fn cost(&self, plan: Plan) -> u64 {
        self.new_bytes + self.index_bytes(plan) + self.old.rewritten_bytes(plan)
    }
}

/// The plan for each share. Unless it `may_stage`, only those that must are aborted.
pub(in crate::compaction) fn route(
    shares: &[Share],
    may_stage: bool,
    limits: &Limits,
) -> Vec<Plan> {
    let mut plans: Vec<Plan> = shares.iter().map(|it| plan_alone(it, limits.table_bytes)).collect();
    if may_stage {
        abort_costly(shares, &mut plans, limits);
    }
    if may_stage && limits.is_short_of_space {
        abort_unreserved(shares, &mut plans);
    }
    put_off_merges(shares, &mut plans, limits);
    plans
}

fn plan_alone(share: &Share, table_bytes: u64) -> Plan {
    if share.must_stage {
        Plan::Abort
    } else if !share.is_touched {
        Plan::Keep
    } else if share.is_past && share.old.bytes() >= table_bytes {
        Plan::Append
    } else {
        choose(&share.old, share.new_bytes, table_bytes)
    }
}

/// Aborts the partitions whose index would cost more than a second write of their data.
fn abort_costly(shares: &[Share], plans: &mut [Plan], limits: &Limits) {
    let all = shares.iter().zip(plans).map(|(share, plan)| (share.index_bytes(*plan), share, plan));
    let mut open = Vec::from_iter(all.filter(|(index, share, _)| *index > 0 && !share.is_urgent()));
    let (index_bytes, worth) =
        open.iter().fold((0, 0), |sum, it| (sum.0 + it.0, it.1.worth().saturating_add(sum.1)));
    open.retain(|(index, share, _)| match index_bytes > worth {
        true => index * DISSENT_RATIO > share.worth(),
        false => *index > share.worth().saturating_mul(DISSENT_RATIO),
    });
    let allowance = INDEX_ALLOWANCE_BYTES.min(limits.memtable_bytes / INDEX_ALLOWANCE_PART);
    if open.iter().map(|(index, ..)| index).sum::<u64>() > allowance {
        open.into_iter().for_each(|(.., plan)| *plan = Plan::Abort);
    }
}

/// The reserve has no room for the index of a partition of one table, since a new one would free
/// nothing. So on a full disk its new data is staged.
fn abort_unreserved(shares: &[Share], plans: &mut [Plan]) {
    for (share, plan) in shares.iter().zip(plans) {
        let is_large = share.index_bytes(*plan) > UNRESERVED_INDEX_BYTES.max(share.sampled_bytes);
        if is_large && share.old.tables.len() == 1 && !share.loses_a_table {
            *plan = Plan::Abort;
        }
    }
}

/// Under an even load all partitions fall due at once, and one job would rewrite them all. So the
/// fullest go first, and the rest take minor compactions and leave their merges to upkeep.
fn put_off_merges(shares: &[Share], plans: &mut [Plan], limits: &Limits) {
    let brought: u64 = shares.iter().map(|share| share.new_bytes).sum();
    let mut due: Vec<_> = (shares.iter().zip(plans))
        .filter(|(_, plan)| matches!(plan, Plan::Major(_) | Plan::Split))
        .map(|(it, plan)| {
            let tables = tables_after_minor(&it.old, it.new_bytes, limits.table_bytes);
            (tables, it.old.rewritten_bytes(*plan), plan)
        })
        .collect();
    due.sort_by_key(|&(tables, ..)| Reverse(tables));
    let small = SMALL_MERGE_ALLOWANCE * brought.min(limits.memtable_bytes);
    let (allowance, mut spent) = (small.max(MERGE_ALLOWANCE * brought), 0);
    for (tables, bytes, plan) in due {
        let is_allowed = spent == 0 || spent + bytes <= allowance;
        if tables > CROWDED_TABLES || (is_allowed && !limits.is_short_of_space) {
            spent += bytes;
        } else {
            *plan = Plan::Minor;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Limits, Plan, Shape, Share, route};

    const LIMITS: Limits =
        Limits { table_bytes: 10_000, memtable_bytes: 2000, is_short_of_space: false };

    /// With 100 bytes an entry, so that the index is a twentieth of the tables.
    fn share(tables: &[u64], new_bytes: u64) -> Share {
        let entries = tables.iter().sum::<u64>() / 100;
        let old = Shape { tables: tables.into(), entries, live_keys: entries, dead_bytes: None };
        Share { old, new_bytes, is_touched: new_bytes > 0, ..Share::default() }
    }

    #[test]
    fn an_even_load_is_staged_once_the_indexes_would_cost_more_than_its_data() {
        let plans = |partitions: u64| {
            let shares = vec![share(&[10_000], 2000 / partitions); partitions as usize];
            route(&shares, true, &LIMITS)
        };
        assert_eq!((plans(4), plans(5)), (vec![Plan::Minor; 4], vec![Plan::Abort; 5]));
    }

    #[test]
    fn only_a_partition_far_from_the_rest_goes_the_other_way() {
        let [minor, abort] = [Plan::Minor, Plan::Abort];
        let mut shares = [2650, 260, 240, 100, 0].map(|bytes| share(&[10_000], bytes));
        assert_eq!(route(&shares, true, &LIMITS), [minor, minor, abort, abort, Plan::Keep]);
        assert!(!route(&shares, false, &LIMITS).contains(&abort));
        shares[3].deleted_keys = 2;
        assert_eq!(route(&shares, true, &LIMITS), [minor, minor, abort, minor, Plan::Keep]);
        shares[2].loses_a_stretch = true;
        assert_eq!(route(&shares, true, &LIMITS), [minor, minor, minor, minor, Plan::Keep]);
        let shares = [1000, 990, 10, 10, 10].map(|bytes| share(&[10_000], bytes));
        assert_eq!(route(&shares, true, &LIMITS), [minor, abort, abort, abort, abort]);
    }

    #[test]
    fn a_small_index_is_always_written_unless_staged_data_lies_over_it() {
        let plan = |share| route(&[share], true, &LIMITS);
        assert_eq!(
            [share(&[5000], 1), share(&[5100], 1)].map(plan),
            [[Plan::Minor], [Plan::Abort]]
        );
        let covered = Share { must_stage: true, loses_a_table: true, ..share(&[100], 500) };
        assert_eq!(route(&[covered], false, &LIMITS), [Plan::Abort]);
    }

    #[test]
    fn a_job_makes_one_split_of_a_wave_or_as_many_as_its_data_pays_for() {
        let splits = |tables: usize, new_bytes, limits: &Limits| {
            let plans = route(&vec![share(&vec![10_000; tables], new_bytes); 70], false, limits);
            plans.into_iter().filter(|&plan| plan == Plan::Split).count()
        };
        assert_eq!([9, 10, 31, 32].map(|tables| splits(tables, 10, &LIMITS)), [0, 1, 1, 70]);
        assert_eq!(splits(10, 5000, &LIMITS), 7);
        assert_eq!(splits(10, 5000, &Limits { memtable_bytes: 300_000, ..LIMITS }), 18);
        let limits = Limits { is_short_of_space: true, ..LIMITS };
        assert_eq!([31, 32].map(|tables| splits(tables, 10, &limits)), [0, 70]);
    }

    #[test]
    fn data_past_a_partition_of_a_whole_table_makes_a_new_one() {
        let plan = |bytes| route(&[Share { is_past: true, ..share(&[bytes], 10) }], false, &LIMITS);
        assert_eq!([plan(9999), plan(10_000)], [[Plan::Minor], [Plan::Append]]);
    }
}
