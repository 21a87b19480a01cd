//! The levels of one keyspace as sizes, and the jobs that change them.
//!
//! A key is a fraction from 0 to 1, and all data is spread evenly over the keys that it spans.

use std::cmp::Reverse;
use std::mem;
use std::ops::Range;

use super::super::{
    DrainKind, Geometry, Limits, Plan, Shape, Share, Stretch, Upkeep, UpperShape, WAITING_TABLES,
    due_drain, due_upkeep, plan_upper, route, share_out,
};
use super::costs::{self, FOR_A_FILE, IN_LOG, IN_MEMTABLE, IN_TABLE, PAIR_BYTES, shape_of};
use crate::catalog::MAX_UPPER_LEVELS;
use crate::catalog::manifest::MAX_EDITS;

type Keys = Range<f64>;

struct Partition {
    keys: Keys,
    shape: Shape,
}

#[derive(Default)]
struct Level(Vec<Partition>);

/// The bytes written, by cause.
#[derive(Clone, Copy, Default)]
pub(super) struct Written {
    pub(super) log: u64,
    pub(super) staged: u64,
    pub(super) staged_indexes: u64,
    pub(super) bottom: u64,
    pub(super) bottom_indexes: u64,
    pub(super) manifests: u64,
}

impl Written {
    fn of_jobs(&self) -> u64 {
        self.staged + self.staged_indexes + self.bottom + self.bottom_indexes + self.manifests
    }
}

pub(super) struct Store {
    limits: Limits,
    upper: [Level; MAX_UPPER_LEVELS],
    bottom: Level,
    bottom_bytes: u64,
    loaded_bytes: f64,
    pub(super) written: Written,
    /// The edits since the last snapshot, their size, and its size.
    chain: (usize, u64, u64),
    /// The size of the edit of the job in progress, and what all jobs before it wrote.
    edit_bytes: u64,
    committed_bytes: u64,
    pub(super) largest_job_bytes: u64,
}

impl Level {
    fn meeting(&self, keys: &Keys) -> Range<usize> {
        let first = self.0.partition_point(|it| it.keys.end <= keys.start);
        first..self.0.partition_point(|it| it.keys.start < keys.end)
    }

    fn entries_beneath(&self, keys: &Keys) -> u64 {
        self.0[self.meeting(keys)].iter().map(|it| it.shape.entries).sum()
    }
}

fn common(a: &Keys, b: &Keys) -> Keys {
    a.start.max(b.start)..a.end.min(b.end)
}

impl Store {
    pub(super) fn new(memtable_bytes: u64, table_bytes: u64) -> Self {
        Self {
            limits: Limits { table_bytes, memtable_bytes, is_short_of_space: false },
            upper: Default::default(),
            bottom: Level(vec![Partition { keys: 0.0..1.0, shape: Shape::default() }]),
            bottom_bytes: 0,
            loaded_bytes: 0.0,
            written: Written::default(),
            chain: (0, 0, 0),
            edit_bytes: 0,
            committed_bytes: 0,
            largest_job_bytes: 0,
        }
    }

    /// Flushes with no pause between them, and then does all the work that is due.
    pub(super) fn load_until(&mut self, bytes: u64) {
        let pairs = self.limits.memtable_bytes as f64 / IN_MEMTABLE;
        while self.loaded_bytes < bytes as f64 {
            self.catch_up();
            self.loaded_bytes += pairs * PAIR_BYTES;
            self.written.log += (pairs * IN_LOG) as u64;
            self.transfer(0.0..1.0, pairs * IN_TABLE, 0, true);
            self.commit();
        }
        while self.drain().or_else(|| self.merge(0)).is_some() {}
    }

    /// As the compactor does before each flush.
    fn catch_up(&mut self) {
        let mut left = self.geometry().work_between_flushes();
        for work in [Self::drain, |store: &mut Self| store.merge(WAITING_TABLES)] {
            while let Some(bytes) = work(self) {
                left = left.saturating_sub(bytes);
                if left == 0 {
                    break;
                }
            }
        }
    }

    fn geometry(&self) -> Geometry {
        let entries = (self.bottom_bytes as f64 / IN_TABLE) as u64;
        Geometry::new(&self.limits, entries, [self.bottom_bytes, 0])
    }

    /// Does the drain that is due, if any, and returns how much it wrote.
    fn drain(&mut self) -> Option<u64> {
        let (level, (number, shape, kind)) = (0..MAX_UPPER_LEVELS).rev().find_map(|level| {
            let shapes = self.upper[level].0.iter().map(|Partition { keys, shape }| UpperShape {
                runs: shape.tables.len(),
                entries: shape.entries,
                bytes: shape.bytes(),
                entries_beneath: self.bottom.entries_beneath(keys),
                ..UpperShape::default()
            });
            Some(level).zip(due_drain(&self.geometry(), level, shapes.enumerate()))
        })?;
        if kind == DrainKind::InPlace {
            self.add_run(level, number, 0, Plan::Major(shape.runs));
        } else {
            let keys = self.upper[level].0.remove(number).keys;
            self.transfer(keys, shape.bytes as f64, level + 1, kind == DrainKind::ToNextLevel);
        }
        Some(self.commit())
    }

    /// Merges the most crowded bottom partition, if that is due and has more than `least_tables`.
    fn merge(&mut self, least_tables: usize) -> Option<u64> {
        let numbered = self.bottom.0.iter().enumerate();
        let (number, fullest) = numbered.min_by_key(|(_, it)| Reverse(it.shape.tables.len()))?;
        let shapes = [fullest.shape.clone()];
        let upkeep = due_upkeep(&shapes, self.limits.table_bytes).pop()?;
        let Upkeep::Merge(_, plan) = upkeep else { panic!("no key is dead: {upkeep:?}") };
        (shapes[0].tables.len() > least_tables).then(|| {
            self.compact(number, 0, plan);
            self.commit()
        })
    }

    /// Moves `bytes` for `keys` into upper level `target`, or past it into the bottom.
    fn transfer(&mut self, keys: Keys, bytes: f64, target: usize, may_stage: bool) {
        let bytes_in = |part: &Keys| {
            let part = common(part, &keys);
            (bytes * (part.end - part.start).max(0.0) / (keys.end - keys.start)) as u64
        };
        let (geometry, upper) = (self.geometry(), &self.upper[target]);
        let mut regions = Vec::new();
        for before in upper.meeting(&keys).start..=upper.meeting(&keys).end {
            let start = before.checked_sub(1).map_or(0.0, |it| upper.0[it].keys.end);
            let gap = common(&(start..upper.0.get(before).map_or(1.0, |it| it.keys.start)), &keys);
            let numbers = self.bottom.meeting(&gap).filter(|_| !gap.is_empty());
            regions.extend(numbers.map(|it| (before, it, common(&self.bottom.0[it].keys, &gap))));
        }
        let shares = Vec::from_iter(regions.iter().map(|(_, number, part)| {
            let Partition { keys, shape } = &self.bottom.0[*number];
            Share {
                old: shape.clone(),
                new_bytes: bytes_in(part),
                is_touched: true,
                must_stage: self.upper[target..].iter().any(|it| !it.meeting(keys).is_empty()),
                ..Share::default()
            }
        }));
        let plans = route(&shares, may_stage, &self.limits);

        let routed = Vec::from_iter(regions.iter().zip(&shares).zip(&plans));
        let mut started = Vec::new();
        for alike in routed
            .chunk_by(|a, b| a.0.0.0 == b.0.0.0 && (*a.1 == Plan::Abort) == (*b.1 == Plan::Abort))
        {
            let (((before, ..), _), Plan::Abort) = alike[0] else { continue };
            let keys_of =
                |it: Range<usize>| alike[it.start].0.0.2.start..alike[it.end - 1].0.0.2.end;
            let stretches = Vec::from_iter(alike.iter().map(|((_, share), _)| Stretch {
                new_bytes: share.new_bytes,
                entries: share.old.entries,
                entries_before: 0,
            }));
            let all = keys_of(0..alike.len());
            let neighbours =
                self.upper[target].0.iter_mut().take(before + 1).skip(before.saturating_sub(1));
            let joined = neighbours
                .filter(|it| it.keys.end == all.start || it.keys.start == all.end)
                .map(|it| (it.keys.start.min(all.start)..it.keys.end.max(all.end), it))
                .find(|(hull, _)| {
                    geometry.joins(target, &stretches, self.bottom.entries_beneath(hull))
                });
            match joined {
                Some((hull, neighbour)) => neighbour.keys = hull,
                None => started.extend(geometry.cut(target, &stretches).into_iter().map(keys_of)),
            }
        }
        let upper = &mut self.upper[target];
        upper.0.extend(started.into_iter().map(|keys| Partition { keys, shape: Shape::default() }));
        upper.0.sort_by(|a, b| a.keys.start.total_cmp(&b.keys.start));
        for number in upper.meeting(&keys) {
            let Partition { keys, shape } = &self.upper[target].0[number];
            self.add_run(target, number, bytes_in(keys), plan_upper(shape.tables.len()));
        }
        for (((_, number, _), share), &plan) in routed.into_iter().rev() {
            if plan != Plan::Abort {
                self.compact(*number, share.new_bytes, plan);
            }
        }
    }

    fn add_run(&mut self, level: usize, number: usize, new_bytes: u64, plan: Plan) {
        let shape = &mut self.upper[level].0[number].shape;
        let (bytes, mut runs) =
            (new_bytes + shape.rewritten_bytes(plan), mem::take(&mut shape.tables));
        if let Plan::Major(merged) = plan {
            runs.truncate(runs.len() - merged);
        }
        runs.push(bytes);
        *shape = shape_of(runs);
        self.written.staged += bytes + FOR_A_FILE;
        self.written.staged_indexes += costs::index_bytes(shape, 64.0);
        self.edit_bytes += costs::manifest_bytes([&*shape]);
    }

    fn compact(&mut self, number: usize, new_bytes: u64, plan: Plan) {
        let Partition { keys, shape: old } = &self.bottom.0[number];
        let kept = match plan {
            Plan::Major(merged) => old.tables.len() - merged,
            Plan::Split => 0,
            _ => old.tables.len(),
        };
        let (bytes, table_bytes) = (new_bytes + old.rewritten_bytes(plan), self.limits.table_bytes);
        let mut tables = old.tables[..kept].to_vec();
        tables
            .extend((0..bytes).step_by(table_bytes as usize).map(|at| table_bytes.min(bytes - at)));
        self.written.bottom += bytes + FOR_A_FILE * (tables.len() - kept) as u64;
        self.bottom_bytes += new_bytes;

        let pieces =
            if plan == Plan::Split { share_out(&tables).collect() } else { vec![&tables[..]] };
        let (whole, mut passed, mut start) = (tables.iter().sum::<u64>(), 0, keys.start);
        let added = Vec::from_iter(pieces.into_iter().map(|piece| {
            let shape = shape_of(piece.to_vec());
            passed += shape.bytes();
            let end =
                keys.end - (keys.end - keys.start) * (whole - passed) as f64 / whole.max(1) as f64;
            Partition { keys: mem::replace(&mut start, end)..end, shape }
        }));
        self.written.bottom_indexes +=
            added.iter().map(|it| costs::index_bytes(&it.shape, 32.0)).sum::<u64>();
        self.edit_bytes += costs::manifest_bytes(added.iter().map(|it| &it.shape));
        self.bottom.0.splice(number..=number, added);
    }

    /// Ends a job with an edit, or with a snapshot where the chain of manifests would start anew.
    /// Returns all that the job wrote.
    fn commit(&mut self) -> u64 {
        let (mut manifest_bytes, (edits, edit_bytes, snapshot_bytes)) =
            (mem::take(&mut self.edit_bytes), self.chain);
        self.chain = (edits + 1, edit_bytes + manifest_bytes, snapshot_bytes);
        if edits == MAX_EDITS || self.chain.1 > snapshot_bytes {
            let partitions = self.upper.iter().chain([&self.bottom]).flat_map(|level| &level.0);
            manifest_bytes = costs::manifest_bytes(partitions.map(|it| &it.shape));
            self.chain = (0, 0, manifest_bytes);
        }
        self.written.manifests += manifest_bytes;
        let before = mem::replace(&mut self.committed_bytes, self.written.of_jobs());
        self.largest_job_bytes = self.largest_job_bytes.max(self.committed_bytes - before);
        self.committed_bytes - before
    }

    /// So many bytes, for each byte that was loaded.
    pub(super) fn share_of_load(&self, bytes: u64) -> f64 {
        bytes as f64 / self.loaded_bytes
    }

    pub(super) fn write_amplification(&self) -> f64 {
        self.share_of_load(self.written.log + self.written.of_jobs())
    }

    /// Down to the deepest that holds anything.
    pub(super) fn upper_levels(&self) -> usize {
        self.upper.iter().rposition(|level| !level.0.is_empty()).map_or(0, |deepest| deepest + 1)
    }

    pub(super) fn most_tables(&self) -> usize {
        self.bottom.0.iter().map(|it| it.shape.tables.len()).max().unwrap_or(0)
    }
}
