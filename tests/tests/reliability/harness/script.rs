//! The life of a store, as a seeded series of episodes, each from an opening to a close or a death.
//!
//! An episode starts from a copy of the disk and uses no threads, so it can be run again and again,
//! and takes the same steps each time.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use remix_db::{Access, Compression, Durability, KeyspaceOptions, Options, SimDisk, Stats};
use remix_store::{Fault, Operation};

use super::model::{Allowed, KEYSPACES, Model};
use super::run::Run;
use super::{Outcome, kind_of, require};

const KEYS: u16 = 400;
const ACTIONS_IN_EPISODE: usize = 24;

/// A life that has not done everything by then never will.
const MOST_EPISODES: usize = 100;

#[derive(Clone)]
pub(crate) enum Change {
    Put(u16, Vec<u8>),
    Delete(u16),
    DeleteRange(Range<u16>),
}

/// Keyspaces are given by their place in [`KEYSPACES`].
#[derive(Clone)]
pub(crate) enum Action {
    Open,
    Write(Vec<(usize, Change)>, Durability),
    Sync,
    Step,
    Flush,
    Compact(usize),
    Ingest(Vec<(usize, u16, Vec<u8>)>),
    Checkpoint,
    Create(usize),
    Drop(usize),
    Read,
    Close,
}

impl Action {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Write(_, Durability::Buffered) => "buffered write",
            Self::Write(_, Durability::Os) => "write",
            Self::Write(..) => "synced write",
            Self::Sync => "sync",
            Self::Step => "step",
            Self::Flush => "flush",
            Self::Compact(_) => "compact",
            Self::Ingest(_) => "ingest",
            Self::Checkpoint => "checkpoint",
            Self::Create(_) => "create keyspace",
            Self::Drop(_) => "drop keyspace",
            Self::Read => "read",
            Self::Close => "close",
        }
    }
}

/// Every action, the thirteen kinds of [`work`], a full disk, both kinds of trim, and a death.
const TO_REACH: usize = 14 + 17;

#[derive(Clone)]
pub(crate) struct Episode {
    pub(crate) number: usize,
    pub(crate) options: Options,
    /// As the last episode left it.
    pub(crate) disk: SimDisk,
    pub(crate) model: Model,
    pub(crate) allowed: Allowed,
    /// Whether the disk is nearly full, so that any action but the opening may fail for room.
    pub(crate) is_tight: bool,
    /// Whether the last episode ended in a clean close.
    pub(crate) was_closed: bool,
    pub(crate) actions: Vec<Action>,
}

/// Sizes so small that a few hundred writes go through every kind of compaction.
pub(crate) fn small_options(seed: u64) -> Options {
    let compression = if seed % 4 < 2 { Compression::None } else { Compression::Lz4 };
    Options::new()
        .background_threads(0)
        .memtable_bytes(4 << 10)
        .table_bytes(6 << 10)
        .cache_bytes(256 << 10)
        .access(if seed.is_multiple_of(2) { Access::Map } else { Access::Pread })
        .new_keyspaces(KeyspaceOptions::new().compression(compression).large_value_bytes(550))
}

/// It goes on until every action and every kind of compaction has taken place.
pub(crate) fn life(seed: u64) -> Outcome<Vec<Episode>> {
    loop {
        if let Some(episodes) = try_life(seed)? {
            return Ok(episodes);
        }
    }
}

/// A store's id is random, and the size of its manifests depends on it: on a full disk, so then
/// does what fits. With these bits, it and the ids of its tables always take ten bytes.
fn has_longest_id(disk: &SimDisk) -> Outcome<bool> {
    let log = disk.names().into_iter().find(|name| kind_of(name) == "log").ok_or("no log")?;
    let id = u64::from_le_bytes(disk.contents(&log).ok_or("no log")?[8..16].try_into()?);
    Ok(id >> 63 == 1 && id >> 38 & 0b11 == 0b10)
}

/// `None` if this store would not live the same life as others of its seed.
fn try_life(seed: u64) -> Outcome<Option<Vec<Episode>>> {
    let (mut rng, options) = (Rng::with_seed(seed), small_options(seed));
    let (mut disk, mut model) = (SimDisk::without_folder(), Model::new());
    let mut allowed = Allowed::only(model.state());
    let (mut episodes, mut reached) = (Vec::new(), BTreeSet::new());
    let mut was_closed = false;
    while reached.len() < TO_REACH {
        let number = episodes.len();
        require!(number < MOST_EPISODES, "a life reached only {reached:?}");
        let is_tight = number % 3 == 2;
        disk.set_capacity(is_tight.then(|| disk.used_bytes() + rng.u64(..30_000)));
        let mut actions = actions(&mut rng, is_tight);
        if number == 0 {
            actions.splice(1..1, rare_compactions(&mut rng));
        }
        let options = options.clone();
        let episode =
            Episode { number, options, disk, model, allowed, is_tight, was_closed, actions };

        let (mut run, trims) = watch_for_trims(&episode);
        for action in &episode.actions {
            let steps = run.disk.steps();
            let done = run.expect(action).map_err(|it| format!("episode {number}: {it}"))?;
            if done && (run.disk.steps() > steps || matches!(action, Action::Write(..))) {
                reached.insert(action.name());
            }
            reached.extend(run.db.iter().flat_map(|db| work(&db.stats())));
            was_closed = done && matches!(action, Action::Close);
            reached.extend((!done).then_some("a full disk"));
        }
        if number == 0 && !has_longest_id(&run.disk)? {
            return Ok(None);
        }
        reached.append(&mut trims.lock().unwrap());
        reached.extend(run.db.is_some().then_some("a death"));

        (disk, allowed) = (run.disk.after_process_death(), run.allowed());
        model = Model::read(&episode.options.open_store(disk.after_process_death())?)?;
        require!(allowed.after_death.contains(&model.state()), "episode {number} lost writes");
        allowed.promise(model.state(), Durability::Os);
        episodes.push(episode);
    }
    Ok(Some(episodes))
}

/// On a full disk, range deletes are applied ahead of the flush. That shows as a commit, within a
/// flush, that comes with no new log.
fn watch_for_trims(episode: &Episode) -> (Run, Arc<Mutex<BTreeSet<&'static str>>>) {
    let (trims, created) = (Arc::new(Mutex::new(BTreeSet::new())), Mutex::new(Vec::new()));
    let shared = Arc::clone(&trims);
    let run = Run::with_hook(episode, move |step, moment| {
        let mut created = created.lock().unwrap();
        match (step.operation(), kind_of(step.name())) {
            (Operation::Create, "manifest") => {
                if moment.action == "flush" && !created.contains(&"log") {
                    let has_index = created.contains(&"index");
                    let what = if has_index { "a trim of tables" } else { "a trim of partitions" };
                    shared.lock().unwrap().insert(what);
                }
                created.clear();
            }
            (Operation::Create, kind) => created.push(kind),
            // What a failed flush had created.
            (Operation::Delete, _) => created.clear(),
            _ => {}
        }
        Fault::Pass
    });
    (run, trims)
}

fn work(stats: &Stats) -> Vec<&'static str> {
    let counts = [
        ("memtable flush", stats.flushes),
        ("stalled write", stats.stalls),
        ("staged flush", stats.staged_flushes),
        ("aborted compaction", stats.aborted_compactions),
        ("cleaning", stats.cleanings),
        ("join", stats.joins),
        ("minor compaction", stats.minor_compactions),
        ("major compaction", stats.major_compactions),
        ("split compaction", stats.split_compactions),
        ("manual compaction", stats.manual_compactions),
        ("value stored apart", stats.written.values),
        ("value file collected", stats.collected_value_files),
        ("value file rewritten", stats.written.collection),
    ];
    counts.into_iter().filter(|&(_, count)| count > 0).map(|(name, _)| name).collect()
}

fn actions(rng: &mut Rng, is_tight: bool) -> Vec<Action> {
    let mut actions = vec![Action::Open];
    actions.extend((0..ACTIONS_IN_EPISODE).map(|_| action(rng)));
    if is_tight {
        let start = rng.u16(..KEYS / 2);
        let delete = (0, Change::DeleteRange(start..start + rng.u16(KEYS / 8..KEYS / 2)));
        let at = rng.usize(1..actions.len() / 2);
        actions.splice(at..at, [Action::Write(vec![delete], durability(rng)), Action::Flush]);
    }
    actions.extend((rng.u8(..3) > 0).then_some(Action::Close));
    actions
}

/// An abort, a staged flush, a cleaning and a join, which random actions take very long to reach.
fn rare_compactions(rng: &mut Rng) -> Vec<Action> {
    let mut bytes = |len| Vec::from_iter((0..len).map(|_| rng.u8(..)));
    let pairs = (0..KEYS).map(|number| (0, number, bytes(70))).collect();
    let mut put =
        |number, len| Action::Write(vec![(0, Change::Put(number, bytes(len)))], Durability::Os);
    let delete = |keys| Action::Write(vec![(0, Change::DeleteRange(keys))], Durability::Os);
    let mut actions = vec![Action::Ingest(pairs), Action::Compact(0)];
    // The last partition gets too little of a full memtable.
    actions.extend([put(KEYS - 1, 10), put(0, 4500), put(1, 10), Action::Step, Action::Flush]);
    for keys in [10..150, 150..KEYS - 10] {
        actions.extend([delete(keys), Action::Flush, Action::Step, Action::Step]);
    }
    actions
}

fn action(rng: &mut Rng) -> Action {
    match rng.u8(..100) {
        0..4 => Action::Sync,
        4..12 => Action::Step,
        12..15 => Action::Flush,
        15..16 => Action::Compact(keyspace(rng)),
        16..19 => {
            let mut pairs = Vec::new();
            for keyspace in BTreeSet::from([keyspace(rng), keyspace(rng)]) {
                let (start, stride) = (rng.u16(..KEYS), rng.usize(1..8));
                let numbers = (start..KEYS).step_by(stride).take(rng.usize(1..40));
                pairs.extend(numbers.map(|number| (keyspace, number, value(rng))));
            }
            Action::Ingest(pairs)
        }
        19..20 => Action::Checkpoint,
        20..24 => Action::Create(rng.usize(1..KEYSPACES.len())),
        24..26 => Action::Drop(rng.usize(1..KEYSPACES.len())),
        26..28 => Action::Read,
        _ => {
            let changes = (0..rng.usize(1..8)).map(|_| (keyspace(rng), change(rng))).collect();
            Action::Write(changes, durability(rng))
        }
    }
}

fn keyspace(rng: &mut Rng) -> usize {
    if rng.u8(..4) > 0 { 0 } else { rng.usize(1..KEYSPACES.len()) }
}

fn durability(rng: &mut Rng) -> Durability {
    [Durability::Buffered, Durability::Os, Durability::Sync][rng.usize(..3)]
}

fn change(rng: &mut Rng) -> Change {
    let number = rng.u16(..KEYS);
    match rng.u8(..32) {
        0 => Change::DeleteRange(number..number + rng.u16(1..20)),
        1..4 => Change::Delete(number),
        _ => Change::Put(number, value(rng)),
    }
}

/// A few are longer than a block. Their ends are zeros, like a lost sector.
fn value(rng: &mut Rng) -> Vec<u8> {
    let len = if rng.u8(..64) == 0 { rng.usize(4000..6000) } else { rng.usize(..600) };
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes[..len - len / 4]);
    bytes
}
