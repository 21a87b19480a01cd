//! The tables that `index` prints.

use super::baseline::Seeks;
use super::data::Locality;
use super::experiment::{Contender, Outcome};
use super::remix::{VARIANT_RUNS, Variant, variants};
use super::workload::Operation;
use crate::markdown::{machine, print_table};
use crate::sample::Sample;

const BASELINES: [Seeks; 2] = [Seeks::InTurn, Seeks::Overlapped];

/// A figure that the paper gives, with weak locality.
struct Claim {
    operation: Operation,
    /// `None` for every number of runs; the worst is shown.
    runs: Option<usize>,
    paper: &'static str,
}

const CLAIMS: [Claim; 6] = [
    Claim { operation: Operation::Seek, runs: Some(1), paper: "slower" },
    Claim { operation: Operation::Seek, runs: Some(8), paper: "5.1×" },
    Claim { operation: Operation::Seek, runs: Some(16), paper: "9.3×" },
    Claim { operation: Operation::Scan, runs: Some(8), paper: "2.3×" },
    Claim { operation: Operation::Scan, runs: Some(16), paper: "3.1×" },
    Claim { operation: Operation::Get, runs: None, paper: "slower below 14 runs" },
];

pub fn print(outcomes: &[Outcome]) {
    println!("### Machine\n\nMeasured on: {}.\n", machine());
    print_table(
        "Speed-ups",
        &["Weak locality", "The paper", "Over in turn", "Over overlapped"],
        CLAIMS.iter().filter_map(|claim| claim_row(claim, outcomes)),
    );
    for locality in [Locality::Weak, Locality::Strong] {
        let outcomes = || outcomes.iter().filter(move |outcome| outcome.locality == locality);
        print_table(
            &format!("Times with {} locality", locality.name()),
            &["ns", "Runs", "REMIX", "In turn", "Overlapped", "Over in turn", "Over overlapped"],
            Operation::ALL.into_iter().flat_map(|operation| {
                outcomes().filter_map(move |outcome| times_row(outcome, operation))
            }),
        );
    }
    outcomes.iter().filter(|outcome| outcome.runs == VARIANT_RUNS).for_each(print_variants);
}

pub fn runs(count: usize) -> String {
    format!("{count} run{}", if count == 1 { "" } else { "s" })
}

fn speed_up(outcome: &Outcome, operation: Operation, seeks: Seeks) -> Option<Sample> {
    let ours = outcome.nanoseconds(Contender::Remix(Variant::default()), operation)?;
    Some(outcome.nanoseconds(Contender::Baseline(seeks), operation)?.over(ours))
}

fn claim_row(claim: &Claim, outcomes: &[Outcome]) -> Option<Vec<String>> {
    let &Claim { operation, paper, .. } = claim;
    let case = claim.runs.map_or("at the worst number of runs".into(), runs);
    let mut row = vec![format!("{}, {case}", operation.name()), paper.into()];
    for seeks in BASELINES {
        let worst = outcomes
            .iter()
            .filter(|outcome| outcome.locality == Locality::Weak)
            .filter(|outcome| claim.runs.is_none_or(|runs| runs == outcome.runs))
            .filter_map(|outcome| speed_up(outcome, operation, seeks))
            .min_by(|a, b| a.median().total_cmp(&b.median()))?;
        row.push(worst.times());
    }
    Some(row)
}

fn times_row(outcome: &Outcome, operation: Operation) -> Option<Vec<String>> {
    let mut row = vec![operation.name().into(), outcome.runs.to_string()];
    row.push(outcome.nanoseconds(Contender::Remix(Variant::default()), operation)?.to_string());
    for seeks in BASELINES {
        row.push(outcome.nanoseconds(Contender::Baseline(seeks), operation)?.to_string());
    }
    for seeks in BASELINES {
        row.push(speed_up(outcome, operation, seeks)?.times());
    }
    Some(row)
}

fn print_variants(outcome: &Outcome) {
    let ours = variants().into_iter().map(|(name, variant)| (name, Contender::Remix(variant)));
    let baseline = ("the baseline, in turn".into(), Contender::Baseline(Seeks::InTurn));
    let rows = ours.chain([baseline]).filter_map(|(name, contender)| {
        let bytes = format!("{:.2}", outcome.score(contender)?.index_bytes_per_key);
        let times = Operation::ALL.map(|operation| {
            outcome.nanoseconds(contender, operation).map_or(String::new(), Sample::to_string)
        });
        Some([&[name][..], &times, &[bytes]].concat())
    });
    print_table(
        &format!("Variants at {} with {} locality", runs(outcome.runs), outcome.locality.name()),
        &[&["ns"][..], &Operation::ALL.map(Operation::name), &["Index bytes a key"]].concat(),
        rows,
    );
}
