//! Planning one keyspace's flush as a whole.

use std::cmp::Reverse;

use super::merge::{choose, tables_after_minor};
use super::{Plan, Shape};

/// The tables that a partition may have while its merge waits for its turn.
const WAITING_TABLES: u64 = 16;

/// The same, on a disk that has had no room for a merge.
const CROWDED_TABLES: u64 = 32;

/// A flush may always rewrite this many times the data that it brings.
const MERGE_ALLOWANCE: u64 = 2;

/// A partition aborts if its index is this many times its new data.
const ABORT_RATIO: u64 = 2;

/// The most of a full memtable that aborts carry over.
const CARRIED_PERCENT: u64 = 15;

/// The most runs that gather in a staged view.
const STAGED_RUNS: usize = 48;

/// The same, on a disk that may have no room to move them.
const CROWDED_STAGED_RUNS: usize = 60;

/// A flush may always spend this part of the memtables' size on indexes. To save less than that
/// is not worth a second view in every read.
const INDEX_ALLOWANCE_PART: u64 = 8;

/// A rebuild holds about five times an index in memory, so the staged one is kept to this size,
/// and to that of the memtables.
const MOST_STAGED_INDEX_BYTES: u64 = 1 << 30;

pub(crate) struct Limits {
    pub(crate) table_bytes: u64,
    pub(crate) memtable_bytes: u64,
    /// A staged run is one table, and so has the limit of a file.
    pub(crate) run_bytes: u64,
    /// Whether the flush is due to full memtables. Any other carries nothing over.
    pub(crate) may_abort: bool,
    /// Whether to put off merging, which takes room for a second copy of the tables.
    pub(crate) spares_room: bool,
}

/// One partition, and what the memtable and the staged view hold for it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Share {
    /// Less the tables that a range delete lets go unread.
    pub(crate) old: Shape,
    pub(crate) new_bytes: u64,
    pub(crate) staged_bytes: u64,
    /// Whether there is any entry for it, or a range delete that meets one of its tables.
    pub(crate) is_touched: bool,
    /// Whether all of that lies past its last key.
    pub(crate) is_past: bool,
    /// About how many of its keys all that deletes.
    pub(crate) deleted_keys: u64,
    /// Whether it deletes a whole table, which frees room at once.
    pub(crate) loses_a_table: bool,
    /// Whether it deletes a long stretch of keys, which only the partition's index can jump.
    pub(crate) loses_a_stretch: bool,
}

impl Share {
    pub(crate) fn bytes(&self) -> u64 {
        self.new_bytes + self.staged_bytes
    }

    /// The room that stays taken for as long as its deletes wait. An index is as well worth
    /// writing for that as for new data.
    fn deleted_bytes(&self) -> u64 {
        self.old.bytes_of(self.deleted_keys.min(self.old.live_keys))
    }

    fn is_urgent(&self) -> bool {
        self.loses_a_table || self.loses_a_stretch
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
        self.bytes() + self.index_bytes(plan) + self.old.rewritten_bytes(plan)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Route {
    /// The memtable becomes one more run of the staged view, and no partition changes.
    Stage,
    /// The memtable and the staged view go into the partitions, each by its own plan.
    Partitions(Vec<Plan>),
}

/// With no `staged` view to add to, the data goes into the partitions. An empty shape stands for
/// one that may be started.
pub(crate) fn route(shares: &[Share], staged: Option<&Shape>, limits: &Limits) -> Route {
    let mut plans: Vec<Plan> = shares.iter().map(|it| plan_alone(it, limits.table_bytes)).collect();
    if limits.may_abort {
        abort_costliest(shares, &mut plans, limits);
    }
    if staged.is_some_and(|staged| should_stage(shares, &plans, staged, limits)) {
        return Route::Stage;
    }
    spread_merges(shares, &mut plans, limits);
    Route::Partitions(plans)
}

fn plan_alone(share: &Share, table_bytes: u64) -> Plan {
    if !share.is_touched {
        Plan::Keep
    } else if share.is_past && share.old.bytes() >= table_bytes {
        Plan::Append
    } else {
        choose(&share.old, share.bytes(), table_bytes)
    }
}

/// Aborts the partitions that would write the most index for their data.
fn abort_costliest(shares: &[Share], plans: &mut [Plan], limits: &Limits) {
    let worth = |share: &Share| share.bytes() + share.deleted_bytes();
    let mut costly: Vec<_> = (shares.iter().zip(plans))
        .filter(|(it, plan)| !it.is_urgent() && it.index_bytes(**plan) > ABORT_RATIO * worth(it))
        .map(|(it, plan)| (worth(it) as f64 / it.old.index_bytes() as f64, it.bytes(), plan))
        .collect();
    costly.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut room = new_bytes(shares).min(limits.run_bytes) * CARRIED_PERCENT / 100;
    for (_, bytes, plan) in costly {
        if let Some(left) = room.checked_sub(bytes) {
            (room, *plan) = (left, Plan::Abort);
        }
    }
}

fn new_bytes(shares: &[Share]) -> u64 {
    shares.iter().map(|share| share.new_bytes).sum()
}

/// Staging costs a second write of the data, and an index that is rewritten for each run. It goes
/// on until that has cost as much as the partitions' indexes would.
fn should_stage(shares: &[Share], plans: &[Plan], staged: &Shape, limits: &Limits) -> bool {
    let (runs, new_bytes) = (staged.tables.len(), new_bytes(shares));
    let has_tables = shares.iter().any(|share| share.old.entries > 0);
    if !has_tables || new_bytes > limits.run_bytes || shares.iter().any(|it| it.loses_a_table) {
        return false;
    }
    if limits.spares_room && (1..CROWDED_STAGED_RUNS).contains(&runs) {
        return true;
    }
    let index_bytes: u64 = shares.iter().zip(plans).map(|(it, &plan)| it.index_bytes(plan)).sum();
    let spent_bytes = staged.index_bytes() * (runs as u64 + 1) / 2;
    let deleted_bytes: u64 = shares.iter().map(Share::deleted_bytes).sum();
    runs < STAGED_RUNS
        && staged.index_bytes() < limits.memtable_bytes.min(MOST_STAGED_INDEX_BYTES)
        && index_bytes > new_bytes + spent_bytes + deleted_bytes
        && index_bytes > limits.memtable_bytes / INDEX_ALLOWANCE_PART
        && !shares.iter().any(Share::is_urgent)
}

/// Under an even load all partitions fall due at once, and one flush would rewrite the store. So
/// the fullest go first, and the rest take minor compactions for as long as they can.
fn spread_merges(shares: &[Share], plans: &mut [Plan], limits: &Limits) {
    let mut due: Vec<_> = (shares.iter().zip(plans))
        .filter(|(_, plan)| matches!(plan, Plan::Major(_) | Plan::Split))
        .map(|(it, plan)| {
            let tables = tables_after_minor(&it.old, it.bytes(), limits.table_bytes);
            (tables, it.old.rewritten_bytes(*plan), plan)
        })
        .collect();
    due.sort_by_key(|&(tables, ..)| Reverse(tables));
    let Some(&(fullest, ..)) = due.first() else { return };
    let (most_tables, mut allowance) = if limits.spares_room {
        (CROWDED_TABLES, 0)
    } else {
        let flushes_left = (WAITING_TABLES + 2).saturating_sub(fullest).max(1);
        let even_part = due.iter().map(|&(_, bytes, _)| bytes).sum::<u64>() / flushes_left;
        let brought: u64 = shares.iter().map(Share::bytes).sum();
        (WAITING_TABLES, even_part.max(MERGE_ALLOWANCE * brought).max(1))
    };
    for (tables, bytes, plan) in due {
        if allowance == 0 && tables <= most_tables {
            *plan = Plan::Minor;
        }
        allowance = allowance.saturating_sub(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::{Limits, Plan, Route, Shape, Share, route};

    const LIMITS: Limits = Limits {
        table_bytes: 10_000,
        memtable_bytes: 2000,
        run_bytes: 1 << 30,
        may_abort: true,
        spares_room: false,
    };

    /// With 100 bytes an entry, so that the index is a twentieth of it.
    fn shape(tables: &[u64]) -> Shape {
        let entries = tables.iter().sum::<u64>() / 100;
        Shape { tables: tables.into(), entries, live_keys: entries }
    }

    fn share(tables: &[u64], new_bytes: u64) -> Share {
        Share { old: shape(tables), new_bytes, is_touched: new_bytes > 0, ..Share::default() }
    }

    fn plans(shares: &[Share], limits: &Limits) -> Vec<Plan> {
        match route(shares, None, limits) {
            Route::Partitions(plans) => plans,
            Route::Stage => panic!("there is no view to stage in"),
        }
    }

    #[test]
    fn the_costliest_partitions_abort_within_fifteen_percent_of_the_memtable() {
        let mut shares = [1650, 140, 110, 100, 0].map(|bytes| share(&[10_000], bytes));
        let [minor, abort] = [Plan::Minor, Plan::Abort];
        assert_eq!(plans(&shares, &LIMITS), [minor, minor, abort, abort, Plan::Keep]);
        assert!(!plans(&shares, &Limits { may_abort: false, ..LIMITS }).contains(&abort));
        shares[3].deleted_keys = 2;
        assert_eq!(plans(&shares, &LIMITS), [minor, abort, abort, minor, Plan::Keep]);
        shares[2].loses_a_stretch = true;
        assert_eq!(plans(&shares, &LIMITS), [minor, abort, minor, minor, Plan::Keep]);
    }

    #[test]
    fn a_flush_is_staged_while_that_costs_less_than_the_indexes() {
        let is_staged = |partitions: usize, staged: &[u64]| {
            let shares = vec![share(&[10_000], 2000 / partitions as u64); partitions];
            route(&shares, Some(&shape(staged)), &LIMITS) == Route::Stage
        };
        assert!(!is_staged(4, &[]) && is_staged(5, &[]));
        assert!(is_staged(10, &[2000; 6]) && !is_staged(10, &[2000; 8]));
        assert!(is_staged(1000, &[500; 47]) && !is_staged(1000, &[500; 48]));
        assert!(!is_staged(1000, &[2000; 20]));
    }

    #[test]
    fn deletes_end_staging_but_on_a_full_disk_only_those_that_free_a_table() {
        let is_staged = |change: fn(&mut Share)| {
            let mut shares = vec![share(&[10_000], 200); 10];
            change(&mut shares[7]);
            [LIMITS, Limits { spares_room: true, ..LIMITS }]
                .map(|limits| route(&shares, Some(&shape(&[2000])), &limits) == Route::Stage)
        };
        assert_eq!(is_staged(|share| share.deleted_keys = 20), [true, true]);
        assert_eq!(is_staged(|share| share.deleted_keys = 30), [false, true]);
        assert_eq!(is_staged(|share| share.loses_a_stretch = true), [false, true]);
        assert_eq!(is_staged(|share| share.loses_a_table = true), [false, false]);
    }

    #[test]
    fn a_memtable_too_large_for_one_file_is_not_staged() {
        let (shares, staged) = (vec![share(&[10_000], 20); 100], Some(&shape(&[])));
        assert_eq!(route(&shares, staged, &Limits { run_bytes: 2000, ..LIMITS }), Route::Stage);
        assert_ne!(route(&shares, staged, &Limits { run_bytes: 1999, ..LIMITS }), Route::Stage);
    }

    #[test]
    fn a_wave_of_splits_is_shared_among_the_flushes_that_are_left() {
        let splits = |tables: usize, limits: &Limits| {
            let plans = plans(&vec![share(&vec![10_000; tables], 10); 70], limits);
            plans.into_iter().filter(|&plan| plan == Plan::Split).count()
        };
        let limits = Limits { may_abort: false, ..LIMITS };
        assert_eq!([9, 10, 15, 16].map(|tables| splits(tables, &limits)), [0, 10, 35, 70]);
        let limits = Limits { spares_room: true, ..limits };
        assert_eq!([31, 32].map(|tables| splits(tables, &limits)), [0, 70]);
    }

    #[test]
    fn data_past_a_partition_of_a_whole_table_makes_a_new_one() {
        let plan = |bytes: u64| plans(&[Share { is_past: true, ..share(&[bytes], 10) }], &LIMITS);
        assert_eq!([plan(9999), plan(10_000)], [[Plan::Minor], [Plan::Append]]);
    }
}
