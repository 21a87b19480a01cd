//! Runs the actors, each on its own thread, and lets their requests through one by one.

use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::actors;
use super::ledger::Ledger;
use crate::faulty::{Fault, Kind, Server};

const ACTORS: usize = 4;

/// The collector from outside. It has nothing to do until a writer has closed or been taken over.
const COLLECTOR: usize = 3;

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// It chooses who moves.
    pub(super) seed: u64,
    pub(super) retries: u32,
    /// Whether the retries outlast every fault.
    pub(super) is_lossless: bool,
    /// Whether the writers give a grace period, so that no read may find a file gone.
    pub(super) has_grace: bool,
    /// Whether writes also set a key that expires. Its keyspace adds many requests.
    pub(super) has_leases: bool,
}

/// What becomes of a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Upset {
    None,
    Fail(Fault),
    /// It waits until the other actors have finished.
    Pause,
    /// It fails, and then its actor waits so.
    PauseAfter(Fault),
}

#[derive(Debug, Default)]
pub(super) struct Report {
    pub(super) requests: Vec<Kind>,
    acknowledged: usize,
    /// Writes that were tried after another writer had opened the store.
    refused: usize,
    /// How often a lease was found live, and how often expired.
    leases: [usize; 2],
    /// How many openings that may not take over followed a close, and how many were refused.
    polite: [usize; 2],
    /// How many collections from outside deleted something.
    collections: usize,
}

/// Its kind, whether it is for a hint, and the way to let it through.
type Request = (Kind, bool, mpsc::Sender<Fault>);

/// An actor's next request, or `None` once it has finished.
type Event = (usize, Option<Request>);

impl Plan {
    pub(super) fn run(self, mut upset: impl FnMut(usize, Kind) -> Upset) -> Report {
        let (server, ledger) = (
            Arc::<Server>::default(),
            &Ledger::new(self.is_lossless, self.has_grace, self.has_leases),
        );
        let mut upsets = Vec::new();
        let run = AssertUnwindSafe(|| {
            thread::scope(|scope| {
                let (announce, events) = mpsc::channel::<Event>();
                for actor in 0..ACTORS {
                    let (announce, server) = (announce.clone(), &server);
                    scope.spawn(move || self.act(actor, server, ledger, announce));
                }
                self.direct(&server, ledger, events, |step, kind| {
                    let upset = upset(step, kind);
                    upsets.extend((upset != Upset::None).then_some((step, upset)));
                    upset
                })
            })
        });
        let outcome = panic::catch_unwind(run);
        let requests = outcome.unwrap_or_else(|_| panic!("{self:?} fails with {upsets:?}"));
        let (acknowledged, refused) = ledger.counts();
        let (polite, collections) = (ledger.polite_openings(), ledger.collections());
        Report { requests, acknowledged, refused, leases: ledger.leases(), polite, collections }
    }

    fn act(
        self,
        actor: usize,
        server: &Arc<Server>,
        ledger: &Ledger,
        announce: mpsc::Sender<Event>,
    ) {
        let ask = announce.clone();
        let bucket = server.bucket_with(move |kind, path| {
            let (answer, answered) = mpsc::channel();
            let _ = ask.send((actor, Some((kind, path.contains("/hint"), answer))));
            // If the run has failed, the actor is left to finish.
            answered.recv().unwrap_or(Fault::Pass)
        });
        let bucket = bucket.retries(self.retries, Duration::ZERO);
        let outcome = panic::catch_unwind(AssertUnwindSafe(move || match actor {
            0 => actors::read(&bucket, ledger),
            COLLECTOR => actors::collect(&bucket, ledger),
            _ => actors::write(actor, &bucket, ledger),
        }));
        let _ = announce.send((actor, None));
        outcome.unwrap();
    }

    /// Returns the kind of each request.
    fn direct(
        self,
        server: &Arc<Server>,
        ledger: &Ledger,
        events: mpsc::Receiver<Event>,
        mut upset: impl FnMut(usize, Kind) -> Upset,
    ) -> Vec<Kind> {
        let (mut rng, mut requests) = (Rng::with_seed(self.seed), Vec::new());
        let mut waiting = [const { None }; ACTORS];
        for (actor, request) in events.iter().take(ACTORS) {
            waiting[actor] = request;
        }
        let (mut actor, mut paused) = (0, None);
        loop {
            let mut ready = Vec::from_iter(
                (0..ACTORS).filter(|&it| waiting[it].is_some() && paused != Some(it)),
            );
            if ready.len() > 1 && !ledger.has_ended_an_epoch() {
                ready.retain(|&it| it != COLLECTOR);
            }
            // A turn lasts long enough to open the store and get some writes in.
            if !ready.contains(&actor) || rng.u32(..12) == 0 {
                let Some(next) = rng.choice(ready).or_else(|| paused.take()) else { break };
                actor = next;
            }
            let Some((kind, is_hint, answer)) = waiting[actor].take() else { continue };
            let upset = upset(requests.len(), kind);
            requests.push(kind);
            if let Upset::Pause | Upset::PauseAfter(_) = upset {
                paused = Some(actor);
            }
            waiting[actor] = match upset {
                Upset::Pause => Some((kind, is_hint, answer)),
                Upset::None => pass(&answer, Fault::Pass, &events),
                Upset::Fail(fault) | Upset::PauseAfter(fault) => pass(&answer, fault, &events),
            };
            let goes_on = waiting[actor].as_ref().is_some_and(|it| it.0 == kind && !it.1);
            let has_deleted = kind == Kind::Delete && !is_hint && !goes_on;
            if has_deleted || (rng.u32(..20) == 0 && server.land_late_put()) {
                actors::audit(&server.bucket(), ledger);
            }
        }
        while server.land_late_put() {}
        actors::audit(&server.bucket(), ledger);
        actors::finish(server, ledger);
        requests
    }
}

/// Lets a request through, and waits for its actor's next.
fn pass(
    answer: &mpsc::Sender<Fault>,
    fault: Fault,
    events: &mpsc::Receiver<Event>,
) -> Option<Request> {
    answer.send(fault).unwrap();
    events.recv().unwrap().1
}

impl Report {
    pub(super) fn add(&mut self, other: Self) {
        self.requests.extend(other.requests);
        self.acknowledged += other.acknowledged;
        self.refused += other.refused;
        self.leases = [0, 1].map(|it| self.leases[it] + other.leases[it]);
        self.polite = [0, 1].map(|it| self.polite[it] + other.polite[it]);
        self.collections += other.collections;
    }

    /// Whether a writer was fenced, one followed a close, one was refused, and garbage was collected.
    pub(super) fn has_it_all(&self) -> bool {
        self.polite.iter().chain([&self.refused, &self.collections]).all(|&count| count > 0)
    }

    pub(super) fn assert_is_thorough(&self, runs: usize, has_leases: bool) {
        let Self { requests, acknowledged, refused, leases, polite, collections } = self;
        let deleted = requests.iter().filter(|&&kind| kind == Kind::Delete).count();
        let requests = requests.len();
        println!(
            "{runs} runs: {requests} requests, {deleted} deletions, {acknowledged} writes acknowledged, {refused} fenced"
        );
        println!("{polite:?} openings followed a close or were refused; {collections} collections");
        // One seed alone need not reach everything.
        let has_all = polite.iter().chain([collections]).all(|&count| count > runs / 10);
        assert!(runs == 1 || has_all);
        let has_both = leases.iter().all(|&found| found > runs / 10);
        assert!(runs == 1 || has_both == has_leases, "{leases:?}");
        assert!(
            runs == 1 || (*acknowledged > 3 * runs && deleted > 3 * runs && *refused > runs / 10)
        );
    }
}
