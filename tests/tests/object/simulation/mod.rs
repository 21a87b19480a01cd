//! Two writers with their collectors, and a reader, of which one moves at a time, by one request.
//!
//! Mostly the writers have no grace period, so whatever they may delete, they do. `REMIX_SEED`
//! chooses the first seed and `REMIX_SEEDS` how many are run.

mod actors;
mod ledger;
mod stage;

use fastrand::Rng;
use remix_tests::setting;

use crate::faulty::{Fault, Kind};
use stage::{Plan, Report, Upset};

fn seeds(default_count: u64) -> std::ops::Range<u64> {
    let first = setting("REMIX_SEED");
    let count = setting("REMIX_SEEDS").unwrap_or(if first.is_some() { 1 } else { default_count });
    first.unwrap_or(0)..first.unwrap_or(0) + count
}

fn faults_of(kind: Kind) -> &'static [Fault] {
    match kind {
        Kind::Put => &[Fault::Busy, Fault::LostReply, Fault::Late, Fault::Conflict],
        Kind::Get => &[Fault::Busy, Fault::Truncated],
        Kind::Delete => &[Fault::Busy, Fault::LostReply],
        Kind::List => &[Fault::Busy],
    }
}

/// Runs each seed undisturbed, and then again for each upset of each of its requests.
fn at_every_request(retries: u32, upsets: impl Fn(Kind) -> Vec<Upset>) {
    let (mut total, mut runs) = (Report::default(), 0);
    for seed in seeds(1) {
        let plan = Plan { seed, retries, is_lossless: true, has_grace: false };
        for (target, &kind) in plan.run(|_, _| Upset::None).requests.iter().enumerate() {
            for upset in upsets(kind) {
                let is_lossless = retries > 0;
                let only = |step, _| if step == target { upset } else { Upset::None };
                total.add(Plan { is_lossless, ..plan }.run(only));
                runs += 1;
            }
        }
    }
    total.assert_is_thorough(runs);
}

#[test]
fn nothing_is_lost_when_any_one_request_is_paused_until_the_others_are_done() {
    at_every_request(1, |_| vec![Upset::Pause]);
}

#[test]
fn nothing_is_lost_when_any_one_upload_lands_and_is_retried_after_the_others_are_done() {
    at_every_request(1, |kind| {
        Vec::from_iter((kind == Kind::Put).then_some(Upset::PauseAfter(Fault::LostReply)))
    });
}

#[test]
fn nothing_is_lost_when_any_one_request_fails_for_good() {
    at_every_request(0, |kind| faults_of(kind).iter().map(|&fault| Upset::Fail(fault)).collect());
}

#[test]
fn nothing_is_lost_when_many_requests_fail_at_random() {
    let (mut total, seeds) = (Report::default(), seeds(100));
    for seed in seeds.clone() {
        // With enough retries, no call may fail.
        let (retries, one_in) = [(0, 30), (1, 6), (50, 2)][seed as usize % 3];
        let mut rng = Rng::with_seed(!seed);
        total.add(
            Plan { seed, retries, is_lossless: retries == 50, has_grace: seed % 4 == 3 }.run(
                |_, kind| {
                    let fault = *rng.choice(faults_of(kind)).unwrap();
                    if rng.u32(..one_in) == 0 { Upset::Fail(fault) } else { Upset::None }
                },
            ),
        );
    }
    total.assert_is_thorough(seeds.count());
}
