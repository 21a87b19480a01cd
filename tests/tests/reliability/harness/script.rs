//! The life of a store, as a seeded series of episodes, each from an opening to a close or a death.
//!
//! An episode starts from a copy of the disk and uses no threads, so it can be run again and again,
//! and takes the same steps each time.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use remix_db::{
    Access, Compression, Db, Durability, Error, KeyspaceOptions, Options, SimDisk, Stats,
};
use remix_store::{Fault, Operation};

use super::episode::{Action, Change, End, Episode};
use super::events::{self, EVENTS};
use super::model::{Allowed, Model};
use super::rules::{DRAFT, EXPIRING, HORIZON, KEYSPACES, MERGED, TIME_TO_LIVE, at, define};
use super::run::Run;
use super::{Outcome, kind_of, require};

const KEYS: u16 = 400;
const ACTIONS_IN_EPISODE: usize = 24;

/// A life that has not done everything by then never will.
const MOST_EPISODES: usize = 100;

/// Every action but a tick, the thirteen kinds of [`work`], a full disk, both kinds of trim, a death,
/// a draft that is filtered out, a list of operands, and the [`EVENTS`].
const TO_REACH: usize = 16 + 19 + EVENTS.len();

const LISTED_OPERANDS: &str = "operands stored as a list";

/// Sizes so small that a few hundred writes go through every kind of compaction.
pub(crate) fn small_options(seed: u64) -> Options {
    define(without_functions(seed))
}

pub(crate) fn without_functions(seed: u64) -> Options {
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

/// A store's id is random, and the size of its manifests depends on it: so then do the end
/// of a chain of edits, and what fits on a full disk. With these bits, it and the ids of its tables
/// always take ten bytes.
pub(crate) fn has_longest_id(disk: &SimDisk) -> Outcome<bool> {
    let log = disk.names().into_iter().find(|name| kind_of(name) == "log").ok_or("no log")?;
    let id = u64::from_le_bytes(disk.contents(&log).ok_or("no log")?[8..16].try_into()?);
    Ok(id >> 63 == 1 && id >> 38 & 0b11 == 0b10)
}

/// `None` if this store would not live the same life as others of its seed.
fn try_life(seed: u64) -> Outcome<Option<Vec<Episode>>> {
    let (mut rng, options) = (Rng::with_seed(seed), small_options(seed));
    let (mut disk, mut model) = (SimDisk::without_folder(), Model::new());
    let mut allowed = Allowed::only(&model);
    let (mut episodes, mut reached) = (Vec::new(), BTreeSet::new());
    let mut was_closed = false;
    while reached.len() < TO_REACH {
        let number = episodes.len();
        require!(number < MOST_EPISODES, "a life reached only {reached:?}");
        let is_tight = number % 3 == 2;
        disk.set_capacity(is_tight.then(|| disk.used_bytes() + rng.u64(..30_000)));
        let mut actions = actions(&mut rng, is_tight);
        match number {
            0 => drop(actions.splice(1..1, rare_compactions(&mut rng))),
            1 => drop(actions.splice(1..1, rare_expiries(&mut rng))),
            3 => drop(actions.splice(1..1, rare_operands(&mut rng))),
            _ => {}
        }
        if let 3 | 4 = number {
            // The next opening finds operands in the log.
            let merge = |operand: &[u8]| (MERGED, Change::Merge(0, operand.into()));
            let write = Action::Write(vec![merge(b"older"), merge(b"newer")], Durability::Os);
            let end = actions.len() - usize::from(matches!(actions.last(), Some(Action::Close)));
            actions.splice(end..end, [Action::Create(MERGED), write]);
        }
        let options = at(&options, model.now);
        let episode =
            Episode { number, options, disk, model, allowed, is_tight, was_closed, actions };

        let (mut run, trims) = watch_for_trims(&episode);
        for action in &episode.actions {
            let (steps, before) = (run.disk.steps(), run.db.as_ref().map(Db::stats));
            let done = run.expect(action).map_err(|it| format!("episode {number}: {it}"))?;
            if done && (run.disk.steps() > steps || matches!(action, Action::Write(..))) {
                reached.insert(action.name());
            }
            if let Some(db) = &run.db {
                reached.extend(work(&db.stats()));
                reached.extend(events::of_keys(db, &run.model, before.is_none())?);
                if let (Action::Step, Some(before)) = (action, &before) {
                    reached.extend(events::of_step(before, &db.stats()));
                }
                if let Action::Compact(space) = *action
                    && done
                    && run.model.has_draft(space, 0..KEYS)
                {
                    let kept = db.keyspace(KEYSPACES[space])?.range(..);
                    let kept = kept.collect::<Result<Vec<_>, _>>()?;
                    require!(kept.iter().all(|it| !it.1.starts_with(DRAFT)), "a draft is left");
                    reached.insert("a draft that is filtered out");
                }
            }
            was_closed = done && matches!(action, Action::Close);
            reached.extend((!done).then_some("a full disk"));
        }
        if number == 0 && !has_longest_id(&run.disk)? {
            return Ok(None);
        }
        reached.append(&mut trims.lock().unwrap());
        reached.extend(run.db.is_some().then_some("a death"));

        (disk, allowed) = (run.disk.after_process_death(), run.allowed());
        let db = at(&episode.options, 0).open_store(disk.after_process_death())?;
        model = Model::read(&db, allowed.now)?;
        require!(allowed.after_death.contains(&model.state()), "episode {number} lost writes");
        allowed.promise(model.state(), Durability::Os);
        if number > 3 && !is_tight && !reached.contains(LISTED_OPERANDS) && model.has(MERGED) {
            let db = at(&without_functions(seed), model.now).open_store(disk.clone())?;
            db.flush()?;
            let error = db.keyspace(KEYSPACES[MERGED])?.range(..).find_map(Result::err);
            reached
                .extend(matches!(error, Some(Error::Undefined { .. })).then_some(LISTED_OPERANDS));
            db.close()?;
            (allowed, was_closed) = (Allowed::only(&model), true);
        }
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
    let mut put = |numbers: Range<u16>, len| {
        Action::Write(numbers.map(|it| (0, Change::Put(it, bytes(len)))).collect(), Durability::Os)
    };
    let delete = |keys| Action::Write(vec![(0, Change::DeleteRange(keys))], Durability::Os);
    let mut actions = vec![Action::Ingest(pairs), Action::Compact(0)];
    // A middle partition gets too little of a full memtable.
    actions.extend([put(200..201, 10), put(0..9, 500), put(1..2, 10), Action::Step, Action::Flush]);
    for keys in [10..150, 150..KEYS - 10] {
        actions.extend([delete(keys), Action::Flush, Action::Step, Action::Step]);
    }
    actions
}

/// Expired keys over older values in each layer, a sweep, and tables that expire whole.
fn rare_expiries(rng: &mut Rng) -> Vec<Action> {
    let mut bytes = |len| Vec::from_iter((0..len).map(|_| rng.u8(..)));
    let pairs = (0..KEYS).map(|number| (EXPIRING, number, bytes(8))).collect();
    let mut put_for = |numbers: Range<u16>, len, ticks| {
        let changes = numbers.map(|it| (EXPIRING, Change::PutFor(it, bytes(len), ticks)));
        Action::Write(changes.collect(), Durability::Os)
    };
    let mut actions = vec![Action::Create(EXPIRING), Action::Ingest(pairs)];
    actions.extend([put_for(7..8, 5, 1), Action::Flush, put_for(300..301, 5, 1), Action::Tick]);
    actions.extend([put_for(0..20, 100, HORIZON), Action::Compact(EXPIRING)]);
    actions.extend((1..TIME_TO_LIVE).map(|_| Action::Tick));
    actions.extend([Action::Step, Action::Step, Action::Step]);
    actions
}

/// One key's operands in each layer, a large batch of them, and a draft over an older value.
fn rare_operands(rng: &mut Rng) -> Vec<Action> {
    let mut bytes = |len| Vec::from_iter((0..len).map(|_| rng.u8(..)));
    let pairs = (0..KEYS).map(|number| (MERGED, number, bytes(4))).collect();
    let mut merge = |numbers: &[u16], len| {
        let changes = numbers.iter().map(|&it| (MERGED, Change::Merge(it, bytes(len))));
        Action::Write(changes.collect(), Durability::Os)
    };
    let draft = Action::Write(vec![(MERGED, Change::Put(1, DRAFT.into()))], Durability::Os);
    let mut actions = vec![Action::Create(MERGED), Action::Ingest(pairs)];
    actions.extend([merge(&[0, 0], 3), Action::Flush, merge(&[0], 3), Action::Flush]);
    actions.extend([merge(&[0], 3), draft, merge(&[0, 25, 50].repeat(20), 150)]);
    actions.push(Action::Compact(MERGED));
    actions
}

fn action(rng: &mut Rng) -> Action {
    match rng.u8(..112) {
        100..106 => Action::Tick,
        106..109 => Action::Update(keyspace(rng), hot_key(rng), operand(rng)),
        109.. => {
            let (start, end) = (rng.u16(..KEYS), if rng.bool() { End::First } else { End::Last });
            Action::Pop(keyspace(rng), start..start + rng.u16(1..100), end)
        }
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
            let changes = (0..rng.usize(1..8)).map(|_| change(rng)).collect();
            Action::Write(changes, durability(rng))
        }
    }
}

fn keyspace(rng: &mut Rng) -> usize {
    if rng.bool() { 0 } else { rng.usize(1..KEYSPACES.len()) }
}

fn durability(rng: &mut Rng) -> Durability {
    [Durability::Buffered, Durability::Os, Durability::Sync][rng.usize(..3)]
}

fn change(rng: &mut Rng) -> (usize, Change) {
    let keyspace = keyspace(rng);
    let number = if keyspace != 0 && rng.u8(..4) > 0 { hot_key(rng) } else { rng.u16(..KEYS) };
    let change = match rng.u8(..32) {
        0 => Change::DeleteRange(number..number + rng.u16(1..20)),
        1..4 => Change::Delete(number),
        4..6 => Change::Put(number, [DRAFT, &value(rng)].concat()),
        6..28 if keyspace == MERGED => Change::Merge(number, operand(rng)),
        6..12 => Change::PutFor(number, value(rng), rng.u64(..=HORIZON)),
        _ => Change::Put(number, value(rng)),
    };
    (keyspace, change)
}

/// One of a few, so that writes meet the older values of their keys.
fn hot_key(rng: &mut Rng) -> u16 {
    rng.u16(..KEYS) / 25 * 25
}

/// Most are short, so that many fold before the result is stored apart.
fn operand(rng: &mut Rng) -> Vec<u8> {
    if rng.u8(..8) == 0 { value(rng) } else { (0..rng.u8(1..40)).map(|_| rng.u8(..)).collect() }
}

/// A few are longer than a block. Their ends are zeros, like a lost sector.
fn value(rng: &mut Rng) -> Vec<u8> {
    let len = if rng.u8(..64) == 0 { rng.usize(4000..6000) } else { rng.usize(..600) };
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes[..len - len / 4]);
    bytes
}
