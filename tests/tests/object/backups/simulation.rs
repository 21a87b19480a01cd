//! Two backups, two prunings, a restore and the store's writer, all at once and all in buckets.
//!
//! The writer gives no grace, and the prunings drop the only backup whose files the new ones can
//! reuse. Each request in turn is paused, and failed in one way; with `REMIX_SEEDS`, in every way.
//! Further runs mix several mishaps.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use remix_db::{Backups, Batch, Bucket, Db, Result};
use remix_tests::setting;

use super::stage::{Mishap, Plan, Stage};
use super::support::{Pairs, Site, copy_of, ids, pairs, restored, small_store};
use crate::faulty::{Fault, Server};
use crate::support::{assert_says, hasty, key, reader};

const BACKERS: [usize; 2] = [0, 1];
const PRUNERS: [usize; 2] = [2, 3];
const RESTORER: usize = 4;
const WRITER: usize = 5;
const ROUNDS: u64 = 2;

/// The backup of another store, which is the newest at the start.
const OTHER: u64 = 2;

const MISHAPS: [Mishap; 8] = [
    Mishap::Pause,
    Mishap::Death,
    Mishap::DeathAfter,
    Mishap::Fail(Fault::Busy),
    Mishap::Fail(Fault::LostReply),
    Mishap::Fail(Fault::Late),
    Mishap::Fail(Fault::Conflict),
    Mishap::Fail(Fault::Truncated),
];

fn write_round(db: &Db, round: u64) -> Result<()> {
    let mut batch = Batch::new();
    batch.put(db, "round", [round as u8]);
    batch.put(db, key(round), "value");
    db.write(batch)
}

/// What each run starts from.
struct Start {
    source: Arc<Server>,
    place: Arc<Server>,
    /// What the store holds after each round.
    states: Vec<Pairs>,
    other: Pairs,
}

impl Start {
    fn new() -> Result<Self> {
        let [source, place] = [(); 2].map(|()| Arc::<Server>::default());
        let (db, other) = (hasty().open_store(source.bucket())?, small_store("other")?);
        db.keyspace("still")?.put("key", "value")?;
        write_round(&db, 0).and_then(|()| db.flush())?;
        let backups = Backups::open_store(place.bucket())?;
        assert_eq!([backups.add(&db)?, backups.add(&other)?], [1, OTHER]);
        db.close()?;
        let db = hasty().open_store(copy_of(&source).bucket())?;
        let states = (0..=ROUNDS).map(|round| write_round(&db, round).and_then(|()| pairs(&db)));
        Ok(Self { source, place, states: states.collect::<Result<_>>()?, other: pairs(&other)? })
    }
}

struct Run<'a> {
    start: &'a Start,
    stage: Arc<Stage>,
    source: Arc<Server>,
    place: Arc<Server>,
    target: Arc<Server>,
    acknowledged_round: AtomicU64,
    /// Each new backup's id, and the round that had been acknowledged when it began.
    made: Mutex<Vec<(u64, u64)>>,
}

impl Run<'_> {
    fn bucket(&self, server: &Arc<Server>, actor: usize) -> Bucket {
        let stage = Arc::clone(&self.stage);
        server.bucket_with(move |_, _| stage.request(actor))
    }

    fn act(&self, actor: usize) -> Result<()> {
        let backups = || Backups::open_store(self.bucket(&self.place, actor));
        match actor {
            _ if BACKERS.contains(&actor) => {
                let db = reader().open_store(self.bucket(&self.source, actor))?;
                let (backups, round) = (backups()?, self.acknowledged_round.load(SeqCst));
                let id = backups.add(&db)?;
                self.made.lock().unwrap().push((id, round));
                Ok(())
            }
            _ if PRUNERS.contains(&actor) => backups()?.keep_last(1).map(drop),
            RESTORER => backups()?.restore_to_store(OTHER, self.bucket(&self.target, actor)),
            _ => self.write(),
        }
    }

    fn write(&self) -> Result<()> {
        let db = hasty().open_store(self.source.bucket())?;
        for round in 1..=ROUNDS {
            (0..3).for_each(|_| _ = self.stage.request(WRITER));
            write_round(&db, round)?;
            self.acknowledged_round.store(round, SeqCst);
            (0..3).for_each(|_| _ = self.stage.request(WRITER));
            db.compact(..).and_then(|()| db.wait_idle())?;
        }
        Ok(())
    }

    /// Every listed backup holds just what it should, and the newest that was acknowledged is
    /// listed unless a newer is.
    fn check_backups(&self, backups: &Backups) -> Result<()> {
        let (ids, made) = (ids(backups)?, self.made.lock().unwrap());
        assert!(ids.last().copied() >= made.iter().map(|it| it.0).chain([OTHER]).max());
        for id in ids {
            let (found, states) = (restored(backups, id)?, &self.start.states);
            let least = made.iter().find(|it| it.0 == id).map_or(0, |it| it.1 as usize);
            match id {
                1 => assert!(found == states[0]),
                OTHER => assert!(found == self.start.other),
                _ => assert!(states[least..].contains(&found), "backup {id} holds {found:?}"),
            }
        }
        Ok(())
    }

    /// The target is whole, or is no store and takes another restore.
    fn check_target(&self, backups: &Backups, is_restored: bool) -> Result<()> {
        let held = || pairs(&reader().open_store(self.target.bucket())?);
        if is_restored || !self.target.paths_of("manifest").is_empty() {
            assert!(held()? == self.start.other);
            return Ok(());
        }
        assert_says(held(), "is not a RemixDB store");
        let id = *ids(backups)?.last().unwrap();
        backups.restore_to_store(id, self.target.bucket())?;
        assert!(held()? == restored(backups, id)?);
        Ok(())
    }

    /// A day later, a backup and a pruning leave nothing of all that has gone before.
    fn check_tidy(&self, backups: &Backups) -> Result<()> {
        self.place.age(Duration::from_hours(25));
        let id = backups.add(&reader().open_store(self.source.bucket())?)?;
        backups.keep_last(1)?;
        let listed = backups.list()?;
        assert_eq!((listed.len(), listed[0].id), (1, id));
        assert_eq!(Site::Bucket(Arc::clone(&self.place)).blob_bytes(), listed[0].bytes);
        assert_eq!([self.place.paths_of("running"), self.place.paths_of("pruning")], [[""; 0]; 2]);
        assert!(restored(backups, id)? == self.start.states[ROUNDS as usize]);
        Ok(())
    }
}

/// Returns the stage, which has counted the requests.
fn simulate(start: &Start, seed: u64, plans: Vec<Plan>) -> Result<Arc<Stage>> {
    println!("seed {seed}, {plans:?}");
    let run = Run {
        start,
        stage: Arc::new(Stage::new(WRITER + 1, seed, plans)),
        source: copy_of(&start.source),
        place: copy_of(&start.place),
        target: Arc::default(),
        acknowledged_round: AtomicU64::new(0),
        made: Mutex::default(),
    };
    let outcomes = thread::scope(|scope| {
        let run = &run;
        let play = move |actor| {
            let _part = run.stage.enter(actor);
            run.act(actor)
        };
        let threads = Vec::from_iter((0..=WRITER).map(|actor| scope.spawn(move || play(actor))));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    });
    let backups = Backups::open_store(run.place.bucket())?;
    let listed = ids(&backups)?;
    for (actor, outcome) in outcomes.iter().enumerate() {
        // A pruning may take the backup that is being restored, or one that has just been overtaken.
        let is_overtaken = |text: String| text.contains("a pruning has dropped") && listed[0] > 3;
        let is_excused = run.stage.has_died(actor) || (actor == RESTORER && listed[0] > OTHER);
        if let Err(error) = outcome {
            assert!(is_excused || is_overtaken(error.to_string()), "actor {actor}: {error}");
        }
    }
    run.check_backups(&backups)?;
    run.check_target(&backups, outcomes[RESTORER].is_ok())?;
    let mut has_changed = false;
    while run.place.land_late_put() {
        has_changed = true;
    }
    if has_changed {
        run.check_backups(&backups)?;
    }
    run.check_tidy(&backups).map(|()| run.stage)
}

fn seeds() -> u64 {
    setting("REMIX_SEEDS").unwrap_or(1)
}

fn try_each_request_of(actor: usize) -> Result<()> {
    let start = Start::new()?;
    for seed in 0..seeds() {
        // Up to its mishap, each run is like this one.
        let requests = simulate(&start, seed, Vec::new())?.requests_of(actor);
        assert!(requests > 10);
        for request in 0..requests {
            for (way, mishap) in (0..).zip(MISHAPS) {
                let is_its_turn = way == 0 || way == 1 + request % (MISHAPS.len() as u64 - 1);
                if is_its_turn || setting("REMIX_SEEDS").is_some() {
                    simulate(&start, seed, vec![(actor, request, mishap)])?;
                }
            }
        }
    }
    Ok(())
}

#[test]
fn any_request_of_a_backup_may_pause_or_fail() -> Result<()> {
    try_each_request_of(BACKERS[0])
}

#[test]
fn any_request_of_a_pruning_may_pause_or_fail() -> Result<()> {
    try_each_request_of(PRUNERS[0])
}

#[test]
fn any_request_of_a_restore_may_pause_or_fail() -> Result<()> {
    try_each_request_of(RESTORER)
}

#[test]
fn any_requests_may_pause_or_fail_together() -> Result<()> {
    let start = Start::new()?;
    for seed in 0..40 * seeds() {
        let mut rng = Rng::with_seed(!seed);
        let mut plan = |actor| {
            let mishap = if rng.bool() { Mishap::Pause } else { rng.choice(MISHAPS).unwrap() };
            (actor, rng.u64(..40), mishap)
        };
        simulate(&start, seed, (0..WRITER).map(&mut plan).collect())?;
    }
    Ok(())
}
