//! One store beside its model, and the operations that concern the whole of it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use remix_db::inspect::{self, Finding};
use remix_db::{
    Db, Error, Keyspace, KeyspaceOptions, Options, Result, SimDisk, Snapshot, Store, View,
};
use tempfile::TempDir;

use super::input::Time;
use super::input::{self, NUMBERS, Range};
use super::oracle::{Map, Oracle, Write};
use super::reads::{CheckedCursor, check_all, check_one_read, expiry_in};
use super::rules::{ALL_RULES, Rules, define_functions, is_doomed};
use super::{Configuration, Medium};
use crate::any_server::Prefix;
use crate::support::{Clock, assert_fails, assert_no_spare_files, file_names, number_in};

const NAMES: [&str; 4] = ["default", "fig", "pear", "plum"];
const START: Time = 100_000;
const MOST_HELD: usize = 4;

/// What the runs have brought about, so that the test knows what it has covered.
#[derive(Debug, Default)]
pub(super) struct Work {
    pub(super) minor: u64,
    pub(super) major: u64,
    pub(super) split: u64,
    pub(super) manual: u64,
    pub(super) staged: u64,
    pub(super) aborted: u64,
    pub(super) cleanings: u64,
    pub(super) joins: u64,
    pub(super) drains: u64,
    /// The bytes that were stored apart, those that were moved, and the files that were collected.
    pub(super) value_bytes: u64,
    pub(super) moved_bytes: u64,
    pub(super) collected: u64,
    pub(super) most_levels: u64,
    /// How often the store was reopened from a chain of edits, and from a later snapshot.
    pub(super) edits: u64,
    pub(super) snapshots: u64,
    pub(super) most_staged_runs: u64,
    pub(super) most_partitions: u64,
    pub(super) conflicts: u64,
    /// How often all was read while a frozen memtable lay between the active one and the tables.
    pub(super) frozen_reads: u64,
    /// The pairs that expired, those that an opening with an earlier clock had again, and those that a
    /// filter dropped.
    pub(super) expired: u64,
    pub(super) revived: u64,
    pub(super) filtered: u64,
    pub(super) conflicts_by_expiry: u64,
    pub(super) conflicts_by_filter: u64,
    /// How often keys expired during a transaction that had read none of them.
    pub(super) expiries_beside_reads: u64,
    pub(super) racing_merges: u64,
    /// How often a get met an operand, or an expired value, in a table.
    pub(super) operands_in_levels: u64,
    pub(super) expired_in_levels: u64,
    /// How often a get needed an operator that was not defined.
    pub(super) undefined_reads: u64,
}

enum Place {
    Simulated(SimDisk),
    Real(TempDir),
    Bucket(Prefix),
}

impl Place {
    fn new(medium: Medium) -> Self {
        match medium {
            Medium::SimulatedDisk => Self::Simulated(SimDisk::new()),
            Medium::RealDisk => Self::Real(TempDir::new().unwrap()),
            Medium::ObjectStore => Self::Bucket(Prefix::new()),
        }
    }

    fn open(&self, options: &Options) -> Result<Db> {
        match self {
            Self::Simulated(disk) => options.open_store(disk.clone()),
            Self::Real(folder) => options.open(folder),
            Self::Bucket(prefix) => options.open_store(prefix.bucket()),
        }
    }

    /// Their numbers. A bucket keeps claims among them, and has tests of its own.
    fn manifests(&self) -> Vec<u64> {
        let names = match self {
            Self::Simulated(disk) => disk.names(),
            Self::Real(folder) => file_names(folder.path()),
            Self::Bucket(_) => Vec::new(),
        };
        names.iter().filter(|name| name.starts_with("manifest-")).map(|it| number_in(it)).collect()
    }

    fn assert_no_spare_files(&self, db: &Db) {
        match self {
            Self::Simulated(disk) => assert_no_spare_files(db, &disk.names()),
            Self::Real(folder) => assert_no_spare_files(db, &file_names(folder.path())),
            Self::Bucket(prefix) => {
                let mut names = prefix.bucket().list().unwrap();
                // Its manifests and its log are in subfolders, and have tests of their own.
                names.retain(|name| !["manifest", "log", "hint", "probe.remix"].contains(&&**name));
                names.extend(["manifest-1", "log-1", "log-2"].map(String::from));
                assert_no_spare_files(db, &names);
            }
        }
    }
}

type Model = BTreeMap<&'static str, Oracle>;

/// Something that must go on showing the moment of its creation.
enum Held {
    Snapshot(Snapshot, Vec<(Keyspace, Rc<Map>)>),
    View(View, Rc<Map>),
    Cursor(Box<CheckedCursor>),
}

pub(super) struct Run<'a> {
    pub(super) rng: Rng,
    pub(super) model: Model,
    pub(super) work: &'a mut Work,
    held: Vec<Held>,
    /// `None` only while it is being reopened.
    db: Option<Db>,
    place: Place,
    configuration: Configuration,
    clock: Clock,
    /// What the clock shows.
    shown: Time,
    /// The store's time: the latest that the clock has shown in this opening.
    now: Time,
    /// They define no operator and no filter.
    bare_options: Options,
    new_keyspaces: KeyspaceOptions,
}

impl<'a> Run<'a> {
    pub(super) fn new(configuration: Configuration, seed: u64, work: &'a mut Work) -> Result<Self> {
        let new_keyspaces = (configuration.large_value_bytes.into_iter())
            .fold(KeyspaceOptions::new(), KeyspaceOptions::large_value_bytes)
            .compression(configuration.compression)
            .segment_size(configuration.segment_size);
        let clock = Clock::default();
        clock.set(START);
        let bare_options = (clock.drives(Options::new()))
            .memtable_bytes(configuration.memtable_bytes)
            .table_bytes(configuration.table_bytes)
            .cache_bytes(configuration.cache_bytes)
            .access(configuration.access)
            .grace_period(Duration::ZERO)
            .background_threads(configuration.background_threads)
            .new_keyspaces(new_keyspaces.clone());
        let place = Place::new(configuration.medium);
        let mut run = Self {
            rng: Rng::with_seed(seed),
            model: Model::new(),
            work,
            held: Vec::new(),
            db: Some(place.open(&define_functions(bare_options.clone()))?),
            place,
            configuration,
            clock,
            shown: START,
            now: START,
            bare_options,
            new_keyspaces,
        };
        run.create_keyspace(NAMES[0], ALL_RULES[seed as usize % ALL_RULES.len()])?;
        run.add_ballast().map(|()| run)
    }

    fn options(&self) -> Options {
        define_functions(self.bare_options.clone())
    }

    /// Puts small pairs between the usual keys, so that the store is worth more levels.
    fn add_ballast(&mut self) -> Result<()> {
        let (db, oracle) = (self.db(), self.model.get_mut(NAMES[0]).unwrap());
        let value: Rc<[u8]> =
            if oracle.rules.operator == Some("sum") { [0; 8].into() } else { [].into() };
        let suffixes = || 1..=self.configuration.ballast;
        let keys = (0..NUMBERS).flat_map(|it| {
            suffixes().map(move |end| [input::numbered_key(it), vec![end]].concat())
        });
        let mut ingest = db.ingest();
        for key in BTreeSet::from_iter(keys) {
            if !oracle.map.contains_key(&key) {
                ingest.put(&db, &key, &value)?;
                oracle.apply(Write::Put(key, Rc::clone(&value)));
            }
        }
        ingest.commit()
    }

    pub(super) fn db(&self) -> Db {
        self.db.clone().unwrap()
    }

    /// Mostly the default keyspace, so that one grows large. It is created if it is absent.
    pub(super) fn any_keyspace(&mut self) -> Result<(&'static str, Keyspace)> {
        let name = NAMES[self.rng.usize(..10).saturating_sub(6)];
        if !self.model.contains_key(name) {
            assert!(self.db().existing_keyspace(name).is_none());
            let rules = self.rng.choice(ALL_RULES).unwrap();
            self.create_keyspace(name, rules)?;
        }
        Ok((name, self.db().keyspace(name)?))
    }

    fn create_keyspace(&mut self, name: &'static str, rules: Rules) -> Result<()> {
        let options = self.new_keyspaces.clone();
        // The rules come with the keyspace, or just after it.
        if self.rng.bool() {
            assert_eq!(self.db().keyspace(name)?.options()?, options);
        }
        self.db().keyspace_with(name, rules.name_in(options.clone()))?;
        self.model.insert(name, Oracle::new(rules, options, self.now));
        Ok(())
    }

    pub(super) fn oracle(&mut self, name: &str) -> &mut Oracle {
        self.model.get_mut(name).unwrap()
    }

    pub(super) fn operate(&mut self) -> Result<()> {
        match self.rng.u32(..1000) {
            0..210 => self.write_one(),
            210..220 => self.merge_into_one_key(),
            220..390 => self.write_batch(),
            390..405 => self.compare_and_swap(),
            405..425 => self.update(),
            425..440 => self.pop(),
            440..470 => self.transact(),
            470..520 => self.race_a_transaction(),
            520..528 => self.race_merges(),
            528..535 => self.retry_a_transaction(),
            535..550 => self.ingest(),
            550..580 => {
                self.move_clock();
                Ok(())
            }
            580..800 => self.read(),
            800..820 => self.hold(),
            820..918 => self.read_held(),
            918..958 => self.step(),
            958..970 => self.db().flush(),
            970..974 => self.compact(),
            974..978 => self.change_options(),
            978..982 => self.change_rules(),
            982..986 => self.drop_keyspace(),
            986..988 => self.checkpoint(),
            988..992 => self.open_read_only(),
            992..996 => self.come_to_rest(),
            roll => self.reopen(roll % 2 == 0),
        }
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.come_to_rest()?;
        self.reopen(true)?;
        self.come_to_rest()
    }

    pub(super) fn move_clock(&mut self) {
        let time = match self.rng.u32(..10) {
            0..2 => self.now - self.rng.u64(..100),
            2 => self.now + self.rng.u64(..100),
            _ => self.now + self.rng.u64(..10),
        };
        self.set_clock(time);
    }

    /// Returns how many keys expire.
    pub(super) fn set_clock(&mut self, time: Time) -> u64 {
        if time < self.shown {
            // A store keeps to a time only if it has read it.
            drop(self.db().snapshot());
        }
        self.clock.set(time);
        self.shown = time;
        self.now = self.now.max(time);
        let expired = self.model.values_mut().map(|oracle| oracle.advance(self.now)).sum();
        self.work.expired += expired;
        expired
    }

    /// A view of the present, and what it should show.
    pub(super) fn view(&mut self, name: &str, keyspace: &Keyspace) -> Result<(View, Rc<Map>)> {
        let view = keyspace.view();
        self.work.filtered += self.oracle(name).settle(&view)?;
        Ok((view, Rc::clone(&self.model[name].map)))
    }

    pub(super) fn read_view(&mut self, name: &str, keyspace: &Keyspace) -> Result<()> {
        let (view, map) = self.view(name, keyspace)?;
        check_one_read(&mut self.rng, &view, &map)
    }

    /// The reads that do not go through a view.
    pub(super) fn get(&mut self, name: &str, keyspace: &Keyspace, key: &[u8]) -> Result<()> {
        let (is_there, expiry) = (keyspace.contains_key(key)?, keyspace.expiry(key)?);
        let oracle = self.oracle(name);
        oracle.observe(key, keyspace.get(key)?.as_deref());
        // The filter can drop the key between two calls.
        if oracle.map.contains_key(key) || !oracle.rules.may_filter {
            assert_eq!(is_there, oracle.map.contains_key(key));
            assert_eq!(expiry, expiry_in(&oracle.map, key));
        }
        let path = inspect::seek_path(keyspace, key)?;
        for search in path.staged.iter().chain(&path.partition) {
            self.work.operands_in_levels += u64::from(search.finding == Finding::Operand);
            self.work.expired_in_levels += u64::from(search.finding == Finding::Expired);
        }
        Ok(())
    }

    fn read(&mut self) -> Result<()> {
        let ((name, keyspace), key) = (self.any_keyspace()?, input::key(&mut self.rng));
        self.get(name, &keyspace, &key)?;
        self.read_view(name, &keyspace)
    }

    fn hold(&mut self) -> Result<()> {
        let ((name, keyspace), db) = (self.any_keyspace()?, self.db());
        let (view, map) = self.view(name, &keyspace)?;
        let held = match self.rng.u32(..3) {
            0 => Held::View(view, map),
            1 => Held::Cursor(Box::new(CheckedCursor::new(&view, &map, Range::any(&mut self.rng)))),
            _ => {
                let (snapshot, mut all) = (db.snapshot(), Vec::new());
                for (name, oracle) in &mut self.model {
                    let keyspace = db.keyspace(name)?;
                    oracle.settle(&keyspace.at(&snapshot))?;
                    all.push((keyspace, Rc::clone(&oracle.map)));
                }
                Held::Snapshot(snapshot, all)
            }
        };
        if self.held.len() == MOST_HELD {
            self.held.swap_remove(self.rng.usize(..MOST_HELD));
        }
        self.held.push(held);
        Ok(())
    }

    fn read_held(&mut self) -> Result<()> {
        let rng = &mut self.rng;
        match rng.choice(&mut self.held) {
            None => Ok(()),
            Some(Held::Cursor(cursor)) => cursor.wander(rng),
            Some(Held::View(view, map)) => check_one_read(rng, view, map),
            Some(Held::Snapshot(snapshot, keyspaces)) => {
                let (keyspace, map) = &keyspaces[rng.usize(..keyspaces.len())];
                check_one_read(rng, &keyspace.at(snapshot), map)
            }
        }
    }

    fn step(&mut self) -> Result<()> {
        let db = self.db();
        let in_memory = || db.stats().keyspaces[0].memtable_bytes;
        let before = in_memory();
        self.view(NAMES[0], &db).and_then(|(view, map)| check_all(&view, &map))?;
        self.work.most_staged_runs =
            self.work.most_staged_runs.max(db.stats().keyspaces[0].staged_runs);
        self.work.most_levels = self.work.most_levels.max(db.stats().keyspaces[0].levels);
        db.step()?;
        self.work.frozen_reads += u64::from((1..before).contains(&in_memory()));
        Ok(())
    }

    /// After it, no pair in the range is left for the filter.
    fn compact(&mut self) -> Result<()> {
        let ((name, keyspace), range) = (self.any_keyspace()?, Range::any(&mut self.rng));
        keyspace.compact(&range)?;
        let (_, map) = self.view(name, &keyspace)?;
        let left = map.iter().find(|(key, value)| range.contains(key) && is_doomed(&value.bytes));
        assert!(left.is_none() || !self.model[name].rules.has_filter, "{left:?} in {range:?}");
        Ok(())
    }

    fn change_rules(&mut self) -> Result<()> {
        let (name, db) = (self.any_keyspace()?.0, self.db());
        let (rng, Oracle { rules, options, .. }) =
            (&mut self.rng, self.model.get_mut(name).unwrap());
        rules.time_to_live = (rules.may_expire && rng.bool()).then(|| rng.u64(1..600));
        rules.has_filter = rules.may_filter && rng.u32(..4) > 0;
        let none = options.clone().without_time_to_live().without_compaction_filter();
        db.keyspace_with(name, rules.name_in(none)).map(drop)
    }

    /// The rules stay, since the new options do not name them.
    fn change_options(&mut self) -> Result<()> {
        let (name, options) = (self.any_keyspace()?.0, input::keyspace_options(&mut self.rng));
        // The default keyspace stays as the configuration has it.
        if name != NAMES[0] {
            self.db().keyspace_with(name, options.clone())?;
            self.oracle(name).options = options;
        }
        Ok(())
    }

    fn drop_keyspace(&mut self) -> Result<()> {
        let (db, name) = (self.db(), NAMES[self.rng.usize(1..NAMES.len())]);
        if self.model.remove(name).is_some() {
            let old = db.keyspace(name)?;
            db.drop_keyspace(name)?;
            assert_fails!(old.put("", ""), Error::NoSuchKeyspace { .. });
        }
        assert_fails!(db.drop_keyspace(name), Error::NoSuchKeyspace { .. });
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<()> {
        let target = Place::new(self.configuration.medium);
        match &target {
            Place::Simulated(disk) => self.db().checkpoint_to_store(disk.clone())?,
            Place::Real(folder) => self.db().checkpoint(folder)?,
            Place::Bucket(prefix) => self.db().checkpoint_to_store(prefix.bucket())?,
        }
        let copy = target.open(&self.options())?;
        self.check_other_opening(&copy)?;
        // The original must not notice.
        copy.delete_range(Range::any(&mut self.rng))?;
        copy.flush()?;
        copy.close()
    }

    fn open_read_only(&mut self) -> Result<()> {
        self.db().sync()?;
        if let Place::Bucket(_) = self.place {
            // The writer gives a reader no grace.
            self.db().wait_idle()?;
        }
        self.check_other_opening(&self.place.open(&self.options().read_only(true))?)
    }

    fn come_to_rest(&mut self) -> Result<()> {
        self.held.clear();
        let db = self.db();
        db.wait_idle()?;
        self.place.assert_no_spare_files(&db);
        check_store(&db, &mut self.model)
    }

    /// With `lacks_functions`, an opening that defines no operator or filter comes between.
    fn reopen(&mut self, lacks_functions: bool) -> Result<()> {
        self.held.clear();
        let db = self.db.take().unwrap();
        let (stats, work) = (db.stats(), &mut *self.work);
        work.minor += stats.minor_compactions;
        work.major += stats.major_compactions;
        work.split += stats.split_compactions;
        work.manual += stats.manual_compactions;
        work.staged += stats.staged_flushes;
        work.aborted += stats.aborted_compactions;
        work.cleanings += stats.cleanings;
        work.joins += stats.joins;
        work.drains += stats.drains;
        work.value_bytes += stats.written.values;
        work.moved_bytes += stats.written.collection;
        work.collected += stats.collected_value_files;
        work.most_partitions = work.most_partitions.max(stats.keyspaces[0].partitions);
        if self.rng.bool() {
            db.close()?
        } else {
            drop(db)
        }
        let manifests = self.place.manifests();
        work.edits += u64::from(manifests.len() > 1);
        work.snapshots += u64::from(manifests.first().is_some_and(|&first| first > 10));
        self.shown -= if self.rng.bool() { self.rng.u64(..50) } else { 0 };
        self.clock.set(self.shown);
        self.now = self.shown;
        let options = if lacks_functions { self.bare_options.clone() } else { self.options() };
        let mut db = self.place.open(&options)?;
        self.work.revived += rewind(&db, &mut self.model, self.now)?;
        if lacks_functions {
            self.work_without_functions(&db)?;
            db.close()?;
            db = self.place.open(&self.options())?;
        }
        self.db = Some(db);
        self.add_ballast()?;
        check_store(&self.db(), &mut self.model)
    }

    /// Another opening goes by the clock, although this one may have reached a later time.
    fn check_other_opening(&self, db: &Db) -> Result<()> {
        let mut model = self.model.clone();
        rewind(db, &mut model, self.shown)?;
        check_store(db, &mut model)
    }
}

/// Returns how many expired pairs are back.
fn rewind(db: &Db, model: &mut Model, now: Time) -> Result<u64> {
    model.iter_mut().map(|(name, oracle)| oracle.rewind(now, &db.keyspace(name)?.view())).sum()
}

fn check_store(db: &Db, model: &mut Model) -> Result<()> {
    let mut names = db.keyspace_names();
    names.sort();
    assert!(names.iter().eq(model.keys()), "{names:?}");
    for (name, oracle) in model {
        let keyspace = db.keyspace(name)?;
        assert_eq!(keyspace.options()?, oracle.rules.name_in(oracle.options.clone()));
        let view = keyspace.view();
        oracle.settle(&view)?;
        check_all(&view, &oracle.map)?;
    }
    Ok(())
}
