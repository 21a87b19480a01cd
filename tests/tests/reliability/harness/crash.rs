//! Crashing a copy of a disk, and checking what recovery makes of it.

use std::collections::HashSet;
use std::fmt;
use std::ops::AddAssign;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use remix_db::{Db, Error, Options, SimDisk};
use remix_store::{Fault, Step};

use super::episode::Episode;
use super::model::{Allowed, Model, State};
use super::rules::at;
use super::run::{Moment, Run};
use super::script::without_functions;
use super::{Outcome, changes_disk, kind_of, require};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) power_cuts: u64,
    pub(crate) deaths: u64,
    /// Of both kinds.
    pub(crate) in_recovery: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.power_cuts += other.power_cuts;
        self.deaths += other.deaths;
        self.in_recovery += other.in_recovery;
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { power_cuts, deaths, in_recovery } = self;
        write!(f, "{power_cuts} power cuts and {deaths} deaths, {in_recovery} of them in recovery")
    }
}

#[derive(Clone, Copy, Debug)]
enum Crash {
    PowerCut,
    TornPowerCut(u64),
    Death,
}

pub(crate) struct Crasher {
    options: Options,
    rng: Rng,
    /// How many torn power cuts each crash includes.
    pub(crate) tears: usize,
    pub(crate) counts: Counts,
}

impl Crasher {
    pub(crate) fn new(options: &Options, seed: u64) -> Self {
        let (options, rng) = (options.clone(), Rng::with_seed(seed));
        Self { options, rng, tears: 2, counts: Counts::default() }
    }

    /// Crashes copies of `disk` in every way. Each must open with a state that is allowed. To
    /// `depth` levels, the same is done at each step of those recoveries.
    pub(crate) fn crash(&mut self, disk: &SimDisk, allowed: &Allowed, depth: u32) -> Outcome {
        for crash in self.crashes() {
            let (copy, allowed) = self.survivor(crash, disk, allowed);
            let recovered = self.recover(copy, &allowed, depth);
            recovered.map_err(|failure| format!("after {crash:?}: {failure}"))?;
        }
        Ok(())
    }

    fn open(&self, disk: SimDisk, allowed: &Allowed) -> remix_db::Result<Db> {
        at(&self.options, allowed.now).open_store(disk)
    }

    fn crashes(&mut self) -> Vec<Crash> {
        let torn = (0..self.tears).map(|_| Crash::TornPowerCut(self.rng.u64(..)));
        [Crash::PowerCut, Crash::Death].into_iter().chain(torn).collect()
    }

    fn survivor(&mut self, crash: Crash, disk: &SimDisk, allowed: &Allowed) -> (SimDisk, Allowed) {
        let copy = match crash {
            Crash::PowerCut => disk.after_power_cut(),
            Crash::TornPowerCut(seed) => disk.after_torn_power_cut(seed),
            Crash::Death => {
                self.counts.deaths += 1;
                return (disk.after_process_death(), allowed.clone());
            }
        };
        self.counts.power_cuts += 1;
        // Deleted files may be back, whose room a real disk would not have given out yet.
        copy.set_capacity(None);
        (copy, Allowed { after_death: allowed.after_power_cut.clone(), ..allowed.clone() })
    }

    fn recover(&mut self, disk: SimDisk, allowed: &Allowed, depth: u32) -> Outcome {
        let halfway = Arc::new(Mutex::new(Vec::new()));
        if depth > 0 {
            let halfway = Arc::clone(&halfway);
            disk.set_hook(move |step| {
                if changes_disk(step.operation()) {
                    halfway
                        .lock()
                        .unwrap()
                        .push((describe(step), step.disk().after_process_death()));
                }
                Fault::Pass
            });
        }
        let db = self.open(disk.clone(), allowed)?;
        disk.clear_hook();
        let state = State::read(&db)?;
        require!(allowed.after_death.contains(&state), "the store has no state that is allowed");
        if depth == 0 {
            return Ok(());
        }

        let before = self.counts;
        for (step, disk) in halfway.lock().unwrap().iter() {
            let crashed = self.crash(disk, allowed, depth - 1);
            crashed.map_err(|failure| format!("in recovery, before {step}: {failure}"))?;
        }
        let sum = |counts: Counts| counts.power_cuts + counts.deaths;
        self.counts.in_recovery = before.in_recovery + sum(self.counts) - sum(before);
        // What has been served must last, and the store must be fit to go on.
        let served = Allowed::just(state, allowed.now);
        self.crash(&disk, &served, 0).map_err(|it| format!("once served: {it}"))?;
        disk.set_capacity(None);
        if db.keyspace_names().len() > 1 {
            let copy = disk.after_process_death();
            at(&without_functions(0), allowed.now).open_store(copy.clone())?.flush()?;
            let is_kept = State::read(&self.open(copy, allowed)?)? == state;
            require!(is_kept, "a flush without the operator and the filter changed the data");
        }
        db.flush()?;
        require!(State::read(&db)? == state, "the first flush changed the data");
        Ok(())
    }

    /// A checkpoint that was cut off is whole, or else plainly no store.
    fn crash_checkpoint(&mut self, disk: &SimDisk, allowed: &Allowed) -> Outcome {
        for crash in self.crashes() {
            let (copy, _) = self.survivor(crash, disk, allowed);
            match at(&self.options, allowed.now).create(false).open_store(copy) {
                Ok(db) => require!(allowed.after_death == [State::read(&db)?], "it is partial"),
                Err(Error::NotAStore { .. }) => {}
                Err(error @ Error::Corruption { .. }) if error.to_string().contains("manifest") => {
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Damage to the manifest must never bring back an older state than was promised.
    fn damage_manifest(&mut self, disk: &SimDisk, allowed: &Allowed) -> Outcome {
        let (copy, allowed) = self.survivor(Crash::PowerCut, disk, allowed);
        let Some(name) = copy.names().into_iter().rfind(|name| kind_of(name) == "manifest") else {
            return Ok(());
        };
        copy.overwrite(&name, "damaged");
        match self.open(copy, &allowed) {
            Ok(db) => require!(allowed.after_death.contains(&State::read(&db)?), "it went back"),
            Err(error) => require!(error.to_string().contains(&name), "{name} is not in: {error}"),
        }
        Ok(())
    }
}

/// A follower that is refreshed after each action sees what a death would leave.
fn follow(follower: &mut Option<Db>, run: &Run) -> Outcome {
    let db = match follower {
        Some(db) => db.refresh().map(|()| db)?,
        None => follower.insert(run.options.clone().read_only(true).open_store(run.disk.clone())?),
    };
    require!(run.allowed().after_death.contains(&State::read(db)?), "a follower is wrong");
    Ok(())
}

fn describe(step: &Step<'_>) -> String {
    format!("step {} ({:?} {})", step.number(), step.operation(), step.name())
}

/// Crashes an episode before every step that changes the disk, and after every action.
pub(crate) struct Sweep {
    pub(crate) crasher: Crasher,
    /// Recovery is crashed too at one step in so many, and at each kind of step that is new.
    /// With `None` it never is.
    nest_one_in: Option<u32>,
    seen: HashSet<(&'static str, String)>,
    failure: Option<String>,
}

impl Sweep {
    pub(crate) fn new(crasher: Crasher, nest_one_in: Option<u32>) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self { crasher, nest_one_in, seen: HashSet::new(), failure: None }))
    }

    /// `fault` decides what becomes of each step.
    pub(crate) fn run(
        sweep: &Arc<Mutex<Self>>,
        episode: &Episode,
        fault: impl Fn(&Step<'_>, &Moment) -> Fault + Send + Sync + 'static,
    ) -> Outcome {
        let (shared, is_tight) = (Arc::clone(sweep), episode.is_tight);
        let mut run = Run::with_hook(episode, move |step, moment| {
            let mut sweep = shared.lock().unwrap();
            if sweep.failure.is_none() && changes_disk(step.operation()) {
                let failure = sweep.crash_at(step, moment, is_tight).err();
                sweep.failure = failure.map(|it| format!("before {}: {it}", describe(step)));
            }
            fault(step, moment)
        });
        let mut follower = None;
        for (number, action) in episode.actions.iter().enumerate() {
            let checked = run.expect(action).and_then(|_| sweep.lock().unwrap().crash_after(&run));
            // A follower's open files would take up a tight disk.
            let checked =
                checked.and_then(|()| if is_tight { Ok(()) } else { follow(&mut follower, &run) });
            let place =
                || format!("episode {}, action {number} ({})", episode.number, action.name());
            checked.map_err(|failure| format!("{}: {failure}", place()))?;
        }
        Ok(())
    }

    fn crash_at(&mut self, step: &Step<'_>, moment: &Moment, is_tight: bool) -> Outcome {
        if moment.is_in_checkpoint {
            return self.crasher.crash_checkpoint(step.disk(), &moment.allowed);
        }
        let disk = step.disk().after_process_death();
        if !is_tight && moment.action != "open" {
            // Some other program takes all the room that is free.
            disk.set_capacity(disk.used_bytes());
        }
        let kind = format!("{:?} {}", step.operation(), kind_of(step.name()));
        let is_nested = self.nest_one_in.is_some_and(|one_in| {
            let class = if moment.action == "open" { "open" } else { "other" };
            self.seen.insert((class, kind)) || self.crasher.rng.u32(..one_in) == 0
        });
        self.crasher.crash(&disk, &moment.allowed, is_nested.into())
    }

    fn crash_after(&mut self, run: &Run) -> Outcome {
        if let Some(failure) = self.failure.take() {
            return Err(failure.into());
        }
        if let Some(checkpoint) = &run.checkpoint {
            let crashed = self.crasher.crash(checkpoint, &Allowed::only(&run.model), 0);
            crashed.map_err(|failure| format!("in the checkpoint, {failure}"))?;
        }
        self.crasher.crash(&run.disk, &run.allowed(), 0)?;
        if run.is_logged {
            let db = at(&run.options, 0).open_store(run.disk.after_process_death())?;
            let is_newest = run.model.includes(&Model::read(&db, 0)?);
            require!(is_newest, "with the clock set back, a key has an older value");
        }
        let damaged = self.crasher.damage_manifest(&run.disk, &run.allowed());
        damaged.map_err(|failure| format!("with a damaged manifest: {failure}").into())
    }
}
