//! Each step of a store's life fails in turn, in each way that it can.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use remix_db::Health;
use remix_store::{Fault, Operation};
use remix_tests::{for_each_seed, is_long};

use crate::harness::crash::{Counts, Crasher};
use crate::harness::deadline::within_deadline;
use crate::harness::episode::{Action, Episode};
use crate::harness::run::Run;
use crate::harness::script::{has_longest_id, life};
use crate::harness::{Outcome, changes_disk, is_out_of_room, kind_of, require};

/// A step, on the store's disk or a checkpoint's.
#[derive(Clone, Debug)]
struct Seen {
    action: &'static str,
    operation: Operation,
    name: String,
    is_in_checkpoint: bool,
}

#[derive(Clone, Debug)]
struct Case {
    /// Among the episode's steps.
    number: usize,
    step: Seen,
    fault: Fault,
    /// Whether the recovery that follows is crashed at each of its steps.
    is_nested: bool,
}

impl Case {
    /// A store can do without these for a while, and tries again later.
    fn may_go_unreported(&self) -> bool {
        match self.step.operation {
            Operation::Reserve => true,
            // A scan opens and reads ahead, and asks again for whatever it turns out to need.
            Operation::Open | Operation::Read => matches!(self.step.action, "read" | "pop"),
            Operation::Delete => kind_of(&self.step.name) != "manifest",
            _ => false,
        }
    }

    fn is_in_compaction_for_write(&self) -> bool {
        (self.step.action.ends_with("write") || matches!(self.step.action, "update" | "pop"))
            && matches!(kind_of(&self.step.name), "table" | "index" | "values")
            && !self.is_harmless()
            && !self.may_go_unreported()
    }

    fn is_harmless(&self) -> bool {
        matches!((self.step.operation, self.fault), (Operation::Read, Fault::Short(_)))
    }

    /// Whether it leaves unknown what the log or the manifest holds.
    fn must_stop_writes(&self) -> bool {
        let Seen { action, operation, name, is_in_checkpoint } = &self.step;
        matches!(kind_of(name), "log" | "manifest" | "folder")
            && matches!(operation, Operation::Append | Operation::Sync | Operation::SyncFolder)
            && !is_in_checkpoint
            && !matches!(*action, "open" | "close")
    }
}

/// A run that records its steps, and spoils the one numbered `spoiled`.
fn recorded(episode: &Episode, spoiled: usize, fault: Fault) -> (Run, Arc<Mutex<Vec<Seen>>>) {
    let steps = Arc::new(Mutex::new(Vec::new()));
    let shared = Arc::clone(&steps);
    let run = Run::with_hook(episode, move |step, moment| {
        let mut steps = shared.lock().unwrap();
        steps.push(Seen {
            action: moment.action,
            operation: step.operation(),
            name: step.name().to_owned(),
            is_in_checkpoint: moment.is_in_checkpoint,
        });
        if steps.len() - 1 == spoiled { fault } else { Fault::Pass }
    });
    (run, steps)
}

/// Whether `action` has just created a store that would take other steps than the rest.
fn is_unlike_others(episode: &Episode, action: &Action, run: &Run) -> Outcome<bool> {
    Ok(episode.number == 0 && matches!(action, Action::Open) && !has_longest_id(&run.disk)?)
}

fn steps_of(episode: &Episode) -> Outcome<Vec<Seen>> {
    let (mut run, steps) = recorded(episode, usize::MAX, Fault::Pass);
    for action in &episode.actions {
        run.expect(action)?;
        if is_unlike_others(episode, action, &run)? {
            return steps_of(episode);
        }
    }
    Ok(steps.lock().unwrap().clone())
}

fn check(episode: &Episode, case: &Case, crasher: &mut Crasher) -> Outcome {
    let (mut run, steps) = recorded(episode, case.number, case.fault);
    let has_struck = || steps.lock().unwrap().len() > case.number;
    let mut actions = episode.actions.iter();
    let (error, had_expired) = loop {
        let keyspaces = run.db.iter().flat_map(|db| db.stats().keyspaces);
        let had_expired = keyspaces.map(|it| it.expired_bytes).sum::<u64>() > 0;
        let action = actions.next().ok_or("the step never came")?;
        let error = run.apply(action)?;
        if has_struck() {
            break (error, had_expired);
        }
        if is_unlike_others(episode, action, &run)? {
            return check(episode, case, crasher);
        }
    };
    require!(steps.lock().unwrap()[case.number].name == case.step.name, "the steps have changed");

    // A write that had to flush does not fail with a drain or a sweep that went before. The next wait does.
    let error = match &run.db {
        Some(db) if error.is_none() && case.is_in_compaction_for_write() => {
            // A flush may replace the partition whose sweep has failed, which ends the degradation.
            let is_degraded = matches!(db.health(), Health::Degraded { .. });
            require!(is_degraded || had_expired, "it is {:?}", db.health());
            db.wait_idle().err()
        }
        _ => error,
    };
    let is_for_room = |error: &_| episode.is_tight && is_out_of_room(error);
    match &error {
        Some(error) if is_for_room(error) => {}
        Some(error) => {
            let message = error.to_string();
            require!(!case.is_harmless(), "a short read failed: {message}");
            let path = format!("sim:/{}", case.step.name);
            require!(message.contains(&path), "{path} is not in: {message}");
            require!(message.contains("simulated fault"), "the cause is not in: {message}");
            require!(run.is_refusing() || !case.must_stop_writes(), "writes go on");
        }
        None => require!(case.is_harmless() || case.may_go_unreported(), "no one was told"),
    }

    if case.step.action == "open" && run.db.is_none() {
        crasher.crash(&run.disk, &run.allowed(), case.is_nested.into())?;
        run.expect(&Action::Open)?;
    }
    let has_stopped = error.is_some_and(|error| !is_for_room(&error)) && run.is_refusing();
    // A few more actions show that the store goes on, or that it refuses to.
    for action in actions.take(4) {
        if has_stopped {
            let error = run.apply(action)?;
            let is_write = matches!(
                action,
                Action::Write(..) | Action::Pop(..) | Action::Sync | Action::Close
            );
            require!(error.is_some() || !is_write, "a {} was taken", action.name());
        } else {
            run.expect(action)?;
        }
    }
    if run.db.is_some() {
        run.expect(&Action::Read)?;
    }
    if has_stopped {
        run.apply(&Action::Close).ok();
        let steps = steps.lock().unwrap();
        let change = steps[case.number + 1..].iter().find(|step| changes_disk(step.operation));
        require!(change.is_none(), "after the failure came {change:?}");
    }
    crasher.crash(&run.disk, &run.allowed(), case.is_nested.into())
}

#[test]
fn any_step_may_fail_and_the_caller_hears_of_it_and_a_reopen_is_whole() {
    let (mut failures, mut counts) = (0, Counts::default());
    for_each_seed(1, |seed| {
        let (mut rng, mut kinds) = (Rng::with_seed(seed), HashSet::new());
        for episode in life(seed)? {
            let mut cases = Vec::new();
            for (number, step) in steps_of(&episode)?.into_iter().enumerate() {
                let can_be_short = matches!(step.operation, Operation::Read | Operation::Append);
                let short = can_be_short.then(|| Fault::Short(rng.usize(..40)));
                let faults = [Fault::Fail(ErrorKind::Other), Fault::FailAfter(ErrorKind::Other)];
                for (way, fault) in faults.into_iter().chain(short).enumerate() {
                    let kind = (step.operation, kind_of(&step.name), step.is_in_checkpoint, way);
                    let is_new = kinds.insert((step.action, kind));
                    // A failed sync, then a reopen, then a power cut.
                    let is_nested = is_new
                        && (step.operation, way) == (Operation::Sync, 0)
                        && matches!(kind.1, "log" | "manifest");
                    if is_new || is_long() || rng.u8(..8) == 0 {
                        cases.push(Case { number, step: step.clone(), fault, is_nested });
                    }
                }
            }
            failures += cases.len();
            counts += within_deadline(move || {
                let mut crasher = Crasher::new(&episode.options, seed);
                crasher.tears = 1;
                for case in cases {
                    let checked = check(&episode, &case, &mut crasher);
                    checked.map_err(|it| format!("episode {}, {case:?}: {it}", episode.number))?;
                }
                Ok(crasher.counts)
            })?;
        }
        Ok(())
    });
    println!("failing I/O: {failures} injected failures, then {counts}");
}
