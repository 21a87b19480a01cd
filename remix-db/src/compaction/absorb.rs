//! Taking new data into whole keyspaces.

use std::sync::Arc;

use super::arrival::{Arrival, Incoming};
use super::job::Job;
use super::parallel::map_in_parallel;
use super::plan::{self, Limits, Plan, Route, Shape, Share};
use super::progress::Progress;
use super::workshop::Workshop;
use crate::Result;
use crate::catalog::{Pieces, Staged, Views};

/// New data for one keyspace.
pub(crate) struct Delivery<'a> {
    pub(crate) workshop: Workshop<'a>,
    pub(crate) views: &'a Views,
    /// It must include the staged view, if the two have any key in common.
    pub(crate) incoming: Incoming<'a>,
    pub(crate) limits: Limits,
}

/// One partition, and what there is for it.
struct Part<'a> {
    job: Job<'a>,
    arrival: Arrival<'a>,
    share: Share,
}

/// Work that can go on beside any other.
enum Task<'a> {
    Compact(&'a Part<'a>, Plan),
    /// Add the memtable to the staged view.
    Stage(&'a Delivery<'a>),
    /// Make a new staged view of what the aborted partitions did not take.
    Carry(&'a Delivery<'a>, Vec<&'a Arrival<'a>>),
}

enum Product {
    Pieces(Pieces),
    Staged(Option<Arc<Staged>>),
}

/// Writes all the data, and returns each keyspace's views with it in them.
pub(crate) fn absorb(
    deliveries: &[Delivery<'_>],
    threads: usize,
    progress: &Progress,
) -> Result<Vec<Views>> {
    let count = |delivery: &Delivery<'_>| delivery.views.partitions.all().len().max(1);
    let places =
        Vec::from_iter(deliveries.iter().flat_map(|it| (0..count(it)).map(move |n| (it, n))));
    let parts = map_in_parallel(&places, threads, |&(delivery, number)| {
        let job = Job::new(&delivery.workshop, &delivery.views.partitions, number);
        let arrival = job.measure(delivery.incoming)?;
        Ok(Part { share: job.share(&arrival)?, arrival, job })
    })?;

    let (mut tasks, mut rest) = (Vec::new(), &parts[..]);
    for (number, delivery) in deliveries.iter().enumerate() {
        let own;
        (own, rest) = rest.split_at(count(delivery));
        tasks.extend(delivery.tasks(own).into_iter().map(|(task, cost)| (number, task, cost)));
    }
    progress.begin(tasks.iter().map(|&(.., cost)| cost).sum());
    let products = map_in_parallel(&tasks, threads, |(number, task, cost)| {
        task.run().map(|product| (*number, product)).inspect(|_| progress.add(*cost))
    })?;

    let mut all = Vec::from_iter(deliveries.iter().map(|it| (it.views.staged.clone(), None)));
    for (number, product) in products {
        match (product, &mut all[number]) {
            (Product::Staged(new), (staged, _)) => *staged = new,
            (Product::Pieces(new), (_, pieces)) => {
                pieces.get_or_insert_with(Pieces::new).extend(new)
            }
        }
    }
    let views = |((staged, pieces), delivery): ((_, Option<Pieces>), &Delivery<'_>)| {
        let partitions = pieces.map(|pieces| Arc::new(pieces.into_iter().collect()));
        Views {
            staged,
            partitions: partitions.unwrap_or_else(|| Arc::clone(&delivery.views.partitions)),
        }
    };
    Ok(all.into_iter().zip(deliveries).map(views).collect())
}

impl<'a> Delivery<'a> {
    /// Each with its cost.
    fn tasks(&'a self, parts: &'a [Part<'a>]) -> Vec<(Task<'a>, u64)> {
        let shares: Vec<Share> = parts.iter().map(|part| part.share.clone()).collect();
        let staged = match self.incoming {
            Incoming::Layers { memtable: Some(_), staged } => {
                Some(staged.map_or_else(Shape::default, |staged| Shape::of(staged.runs())))
            }
            _ => None,
        };
        let Route::Partitions(plans) = plan::route(&shares, staged.as_ref(), &self.limits) else {
            return vec![(Task::Stage(self), shares.iter().map(|share| share.new_bytes).sum())];
        };
        let planned = || parts.iter().zip(&shares).zip(plans.iter().copied());
        let mut tasks = Vec::new();
        if let Incoming::Layers { .. } = self.incoming {
            let aborted = planned().filter(|&(_, plan)| plan == Plan::Abort);
            tasks.push((
                Task::Carry(self, aborted.map(|((part, _), _)| &part.arrival).collect()),
                0,
            ));
        }
        tasks.extend(
            planned().map(|((part, share), plan)| (Task::Compact(part, plan), share.cost(plan))),
        );
        tasks
    }
}

impl Task<'_> {
    fn run(&self) -> Result<Product> {
        match self {
            Self::Compact(part, plan) => part.job.run(&part.arrival, *plan).map(Product::Pieces),
            Self::Stage(delivery) => {
                let mut incoming = delivery.incoming;
                if let Incoming::Layers { staged, .. } = &mut incoming {
                    *staged = None;
                }
                let arrival = Arrival::unmeasured(incoming, Default::default())?;
                let staged =
                    delivery.workshop.stage(delivery.views.staged.as_ref(), &[&arrival])?;
                delivery.workshop.counters.update(|counts| counts.staged_flushes += 1);
                Ok(Product::Staged(staged))
            }
            Self::Carry(delivery, arrivals) => {
                let staged = delivery.workshop.stage(None, arrivals)?;
                let aborted = arrivals.len() as u64;
                delivery.workshop.counters.update(|counts| counts.aborted_compactions += aborted);
                Ok(Product::Staged(staged))
            }
        }
    }
}
