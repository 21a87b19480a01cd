//! Two writers with their collectors, a reader, and a collector from outside, of which one moves at
//! a time, by one request.
//!
//! Mostly the writers have no grace period, so whatever they may delete, they do. `REMIX_SEED`
//! chooses the first seed and `REMIX_SEEDS` how many are run.

mod actors;
mod ledger;
mod stage;

use std::ops::Range;

use fastrand::Rng;
use remix_tests::setting;

use crate::faulty::{Fault, Kind};
use stage::{Plan, Report, Upset};

fn seeds(default: Range<u64>) -> Range<u64> {
    let (first, count) = match setting("REMIX_SEED") {
        Some(first) => (first, 1),
        None => (default.start, default.end - default.start),
    };
    first..first + setting("REMIX_SEEDS").unwrap_or(count)
}

fn faults_of(kind: Kind) -> &'static [Fault] {
    match kind {
        Kind::Put => &[Fault::Busy, Fault::LostReply, Fault::Late, Fault::Conflict],
        Kind::Get => &[Fault::Busy, Fault::Truncated],
        Kind::Delete => &[Fault::Busy, Fault::LostReply],
        Kind::List => &[Fault::Busy],
    }
}

/// Runs each seed undisturbed, and then again for each upset of each of its requests. To be quick, it
/// takes only every third request unless seeds are asked for, as CI does.
fn at_every_request(retries: u32, has_leases: bool, upsets: impl Fn(Kind) -> Vec<Upset>) {
    let (mut total, mut runs) = (Report::default(), 0);
    // Even with no fault an upload needs a retry if the object that it meets is then collected.
    let is_lossless = retries > 0;
    let plan_of = |seed| Plan { seed, retries, is_lossless, has_grace: false, has_leases };
    // The writers' turns shift whenever a call's requests change, so no fixed seed always has it all.
    let has_it_all = |&seed: &u64| plan_of(seed).run(|_, _| Upset::None).has_it_all();
    let first = (0..100).find(has_it_all).expect("no seed fences, refuses and collects");
    let stride = if setting("REMIX_SEEDS").or(setting("REMIX_SEED")).is_some() { 1 } else { 3 };
    for seed in seeds(first..first + 1) {
        let plan = plan_of(seed);
        for (target, &kind) in
            plan.run(|_, _| Upset::None).requests.iter().enumerate().step_by(stride)
        {
            for upset in upsets(kind) {
                let only = |step, _| if step == target { upset } else { Upset::None };
                total.add(plan.run(only));
                runs += 1;
            }
        }
    }
    total.assert_is_thorough(runs, has_leases);
}

#[test]
fn nothing_is_lost_when_any_one_request_is_paused_until_the_others_are_done() {
    at_every_request(1, false, |_| vec![Upset::Pause]);
}

#[test]
fn nothing_is_lost_when_any_one_upload_lands_and_is_retried_after_the_others_are_done() {
    at_every_request(1, true, |kind| {
        Vec::from_iter((kind == Kind::Put).then_some(Upset::PauseAfter(Fault::LostReply)))
    });
}

#[test]
fn nothing_is_lost_when_any_one_request_fails_for_good() {
    at_every_request(0, false, |kind| {
        faults_of(kind).iter().map(|&fault| Upset::Fail(fault)).collect()
    });
}

#[test]
fn nothing_is_lost_when_many_requests_fail_at_random() {
    let (mut total, seeds) = (Report::default(), seeds(0..100));
    for seed in seeds.clone() {
        // With enough retries, no call may fail.
        let (retries, one_in) = [(0, 30), (1, 6), (50, 2)][seed as usize % 3];
        let mut rng = Rng::with_seed(!seed);
        let (is_lossless, has_grace) = (retries == 50, seed % 4 == 3);
        total.add(Plan { seed, retries, is_lossless, has_grace, has_leases: true }.run(
            |_, kind| {
                let fault = *rng.choice(faults_of(kind)).unwrap();
                if rng.u32(..one_in) == 0 { Upset::Fail(fault) } else { Upset::None }
            },
        ));
    }
    total.assert_is_thorough(seeds.count(), true);
}
