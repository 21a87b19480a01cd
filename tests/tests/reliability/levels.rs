//! Power cuts and deaths in a store of three levels: at every step of each kind of drain, of an
//! edit of the manifest, and of the snapshot that ends a chain of edits. The levels hold
//! operands for an odd seed, and expired keys for an even one.

use std::collections::BTreeSet;

use fastrand::Rng;
use remix_db::inspect::{self, Finding};
use remix_db::{Db, Durability, SimDisk};
use remix_store::Fault;
use remix_tests::for_each_seed;

use crate::harness::crash::{Counts, Crasher, Sweep};
use crate::harness::episode::{Action, Change, Episode};
use crate::harness::events::findings;
use crate::harness::model::{Allowed, Model};
use crate::harness::rules::{HORIZON, KEYSPACES, MERGED, at};
use crate::harness::run::Run;
use crate::harness::script::small_options;
use crate::harness::{Outcome, kind_of, require};

/// With memtables of 1 KiB, so many keys are worth two upper levels.
const KEYS: u16 = 4000;
const MOST_EPISODES: usize = 400;

const EVENTS: [&str; 5] = [
    "a flush over three levels",
    "a drain into the second upper level",
    "a drain from there into the bottom",
    "an edit",
    "a snapshot after edits",
];

/// Half of the writes go to keys so far apart, and so meet each other in the levels.
const HOT_STRIDE: u16 = 40;

/// What an action may change.
struct Files {
    /// The tables of each upper level.
    upper: [BTreeSet<String>; 2],
    bottom: BTreeSet<String>,
    manifests: Vec<String>,
}

impl Files {
    fn of(db: &Db, space: usize, disk: &SimDisk) -> Outcome<Self> {
        let layout = inspect::layout(&db.keyspace(KEYSPACES[space])?)?;
        let tables = |level| {
            let partitions = layout.staged.iter().chain(&layout.partitions);
            let runs = partitions.filter(|it| it.level == level).flat_map(|it| &it.runs);
            runs.map(|run| run.file.clone()).collect()
        };
        let manifests = disk.names().into_iter().filter(|it| kind_of(it) == "manifest").collect();
        Ok(Self { upper: [Some(0), Some(1)].map(tables), bottom: tables(None), manifests })
    }

    fn events_until(&self, later: &Self) -> impl Iterator<Item = &'static str> + use<> {
        let loses = |level: usize| !self.upper[level].is_subset(&later.upper[level]);
        let gains = |level: usize| !later.upper[level].is_subset(&self.upper[level]);
        let has_happened = [
            gains(0) && !self.upper[1].is_empty(),
            loses(0) && gains(1),
            loses(1) && self.bottom != later.bottom,
            later.manifests.len() > self.manifests.len(),
            self.manifests.len() > 1 && self.manifests[0] != later.manifests[0],
        ];
        EVENTS.into_iter().zip(has_happened).filter_map(|(event, has)| has.then_some(event))
    }
}

/// Whether some key has operands in both upper levels, or has expired in one over an older value.
fn is_layered(db: &Db, space: usize) -> Outcome<bool> {
    for number in (0..KEYS).step_by(HOT_STRIDE.into()) {
        if let [_, Finding::Operand, Finding::Operand, Finding::Value]
        | [_, Finding::Expired, _, Finding::Value] = findings(db, space, number)?[..]
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn actions(rng: &mut Rng, space: usize) -> Vec<Action> {
    let number = |rng: &mut Rng| {
        let stride = if rng.bool() { HOT_STRIDE } else { 1 };
        rng.u16(..KEYS) / stride * stride
    };
    let change = |rng: &mut Rng| match (number(rng), rng.u8(..32)) {
        (number, 0) => Change::DeleteRange(number..number + 3),
        (number, 1..4) => Change::Delete(number),
        (number, 4..26) if space == MERGED => Change::Merge(number, vec![rng.u8(..); 3]),
        (number, 4..18) => Change::PutFor(number, vec![rng.u8(..); 3], rng.u64(..=HORIZON)),
        (number, _) => Change::Put(number, vec![rng.u8(..); rng.usize(..8)]),
    };
    let mut actions = vec![Action::Open, Action::Tick];
    for durability in [Durability::Sync, Durability::Os] {
        let changes = (0..20).map(|_| (space, change(rng))).collect();
        actions.extend([Action::Write(changes, durability), Action::Step, Action::Step]);
    }
    actions.extend(rng.bool().then_some(Action::Close));
    actions
}

/// Lives through episodes until all has happened, and returns those in which something new did.
fn eventful_episodes(seed: u64) -> Outcome<Vec<Episode>> {
    let (mut rng, options) = (Rng::with_seed(seed), small_options(seed));
    let options = options.memtable_bytes(1 << 10).table_bytes(1 << 10);
    let (mut disk, mut model) = (SimDisk::new(), Model::new());
    let (mut eventful, mut reached) = (Vec::new(), BTreeSet::new());
    let space = if seed % 2 == 1 { MERGED } else { 0 };
    for number in 0..MOST_EPISODES {
        let actions = match number {
            0 => {
                let pairs = (0..KEYS).map(|it| (space, it, vec![])).collect();
                vec![Action::Open, Action::Create(space), Action::Ingest(pairs)]
            }
            _ => actions(&mut rng, space),
        };
        let (options, allowed) = (at(&options, model.now), Allowed::only(&model));
        let episode = Episode {
            number,
            options,
            disk,
            model,
            allowed,
            is_tight: false,
            was_closed: false,
            actions,
        };
        let (mut run, known) = (Run::with_hook(&episode, |_, _| Fault::Pass), reached.len());
        let mut before = None::<Files>;
        for action in &episode.actions {
            run.expect(action)?;
            let db = run.db.as_ref().filter(|_| number > 0);
            let after = db.map(|db| Files::of(db, space, &run.disk)).transpose()?;
            if let (Some(before), Some(after), Some(db)) = (&before, &after, db) {
                let events = Vec::from_iter(before.events_until(after));
                // Only a store with such keys is worth crashing.
                if !events.iter().all(|it| reached.contains(it)) && is_layered(db, space)? {
                    reached.extend(events);
                }
            }
            before = after;
        }
        run.db.iter().try_for_each(Db::sync)?;
        (disk, model) = (run.disk.after_process_death(), run.model.clone());
        eventful.extend((reached.len() > known).then_some(episode));
        if reached.len() == EVENTS.len() {
            return Ok(eventful);
        }
    }
    Err(format!("it reached only {reached:?}").into())
}

#[test]
fn a_crash_at_any_step_in_a_store_of_three_levels_keeps_all_that_was_promised() {
    let mut counts = Counts::default();
    for_each_seed(2, |seed| {
        let episodes = eventful_episodes(seed)?;
        require!(episodes.len() > 1, "one episode cannot have filled both upper levels");
        let mut crasher = Crasher::new(&episodes[0].options, seed);
        crasher.tears = 1;
        let sweep = Sweep::new(crasher, None);
        episodes.iter().try_for_each(|episode| Sweep::run(&sweep, episode, |_, _| Fault::Pass))?;
        counts += sweep.lock().unwrap().crasher.counts;
        Ok(())
    });
    println!("three levels: {counts}");
}
