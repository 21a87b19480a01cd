//! One store beside its model, and the operations that concern the whole of it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use remix_db::{
    Db, Error, Keyspace, KeyspaceOptions, Options, Result, SimDisk, Snapshot, Store, View,
};
use tempfile::TempDir;

use super::input::{self, NUMBERS, Range};
use super::reads::{CheckedCursor, check_all, check_one_read, value_in};
use super::{Configuration, Map, Medium};
use crate::any_server::Prefix;
use crate::support::{assert_fails, assert_no_spare_files, file_names, number_in};

const NAMES: [&str; 4] = ["default", "fig", "pear", "plum"];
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
                names.retain(|name| !["manifest", "log", "probe.remix"].contains(&&**name));
                names.extend(["manifest-1", "log-1", "log-2"].map(String::from));
                assert_no_spare_files(db, &names);
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct Modelled {
    pub(super) map: Rc<Map>,
    options: KeyspaceOptions,
}

pub(super) type Model = BTreeMap<&'static str, Modelled>;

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
    options: Options,
    new_keyspaces: KeyspaceOptions,
}

impl<'a> Run<'a> {
    pub(super) fn new(configuration: Configuration, seed: u64, work: &'a mut Work) -> Result<Self> {
        let new_keyspaces = (configuration.large_value_bytes.into_iter())
            .fold(KeyspaceOptions::new(), KeyspaceOptions::large_value_bytes)
            .compression(configuration.compression)
            .segment_size(configuration.segment_size);
        let options = Options::new()
            .memtable_bytes(configuration.memtable_bytes)
            .table_bytes(configuration.table_bytes)
            .cache_bytes(configuration.cache_bytes)
            .access(configuration.access)
            .grace_period(Duration::ZERO)
            .background_threads(configuration.background_threads)
            .new_keyspaces(new_keyspaces.clone());
        let place = Place::new(configuration.medium);
        let default = Modelled { map: Rc::default(), options: new_keyspaces.clone() };
        let mut run = Self {
            rng: Rng::with_seed(seed),
            model: Model::from([(NAMES[0], default)]),
            work,
            held: Vec::new(),
            db: Some(place.open(&options)?),
            place,
            configuration,
            options,
            new_keyspaces,
        };
        run.add_ballast().map(|()| run)
    }

    /// Puts small pairs between the usual keys, so that the store is worth more levels.
    fn add_ballast(&mut self) -> Result<()> {
        let (db, map) = (self.db(), &mut self.model.get_mut(NAMES[0]).unwrap().map);
        let suffixes = || 1..=self.configuration.ballast;
        let keys = (0..NUMBERS).flat_map(|it| {
            suffixes().map(move |end| [input::numbered_key(it), vec![end]].concat())
        });
        let mut ingest = db.ingest();
        for key in BTreeSet::from_iter(keys) {
            if !map.contains_key(&key) {
                ingest.put(&db, &key, "")?;
                Rc::make_mut(map).insert(key, Rc::default());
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
        let new = || Modelled { map: Rc::default(), options: self.new_keyspaces.clone() };
        self.model.entry(name).or_insert_with(new);
        Ok((name, self.db().keyspace(name)?))
    }

    pub(super) fn operate(&mut self) -> Result<()> {
        match self.rng.u32(..1000) {
            0..300 => self.write_one(),
            300..470 => self.write_batch(),
            470..490 => self.compare_and_swap(),
            490..520 => self.transact(),
            520..545 => self.race_a_transaction(),
            545..560 => self.ingest(),
            560..800 => self.read(),
            800..820 => self.hold(),
            820..920 => self.read_held(),
            920..960 => self.step(),
            960..972 => self.db().flush(),
            972..976 => self.any_keyspace()?.1.compact(Range::any(&mut self.rng)),
            976..982 => self.change_options(),
            982..986 => self.drop_keyspace(),
            986..988 => self.checkpoint(),
            988..992 => self.open_read_only(),
            992..996 => self.come_to_rest(),
            _ => self.reopen(),
        }
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.come_to_rest()?;
        self.reopen()?;
        self.come_to_rest()
    }

    fn read(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let (map, key) = (&self.model[name].map, input::key(&mut self.rng));
        // These two do not go through a view.
        assert_eq!(keyspace.get(&key)?, value_in(map, &key));
        assert_eq!(keyspace.contains_key(&key)?, map.contains_key(&key));
        check_one_read(&mut self.rng, &keyspace.view(), map)
    }

    fn hold(&mut self) -> Result<()> {
        let ((name, keyspace), db) = (self.any_keyspace()?, self.db());
        let map = Rc::clone(&self.model[name].map);
        let held = match self.rng.u32(..3) {
            0 => Held::View(keyspace.view(), map),
            1 => {
                let range = Range::any(&mut self.rng);
                Held::Cursor(Box::new(CheckedCursor::new(&keyspace.view(), &map, range)))
            }
            _ => {
                let all =
                    self.model.iter().map(|(name, m)| Ok((db.keyspace(name)?, m.map.clone())));
                Held::Snapshot(db.snapshot(), all.collect::<Result<_>>()?)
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
        check_all(&db.view(), &self.model[NAMES[0]].map)?;
        self.work.most_staged_runs =
            self.work.most_staged_runs.max(db.stats().keyspaces[0].staged_runs);
        self.work.most_levels = self.work.most_levels.max(db.stats().keyspaces[0].levels);
        db.step()?;
        self.work.frozen_reads += u64::from((1..before).contains(&in_memory()));
        Ok(())
    }

    fn change_options(&mut self) -> Result<()> {
        let (name, options) = (self.any_keyspace()?.0, input::keyspace_options(&mut self.rng));
        // The default keyspace stays as the configuration has it.
        if name != NAMES[0] {
            self.db().keyspace_with(name, options.clone())?;
            self.model.get_mut(name).unwrap().options = options;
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
        let copy = target.open(&self.options)?;
        self.check_store(&copy)?;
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
        self.check_store(&self.place.open(&self.options.clone().read_only(true))?)
    }

    fn come_to_rest(&mut self) -> Result<()> {
        self.held.clear();
        let db = self.db();
        db.wait_idle()?;
        self.place.assert_no_spare_files(&db);
        self.check_store(&db)
    }

    fn reopen(&mut self) -> Result<()> {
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
        self.db = Some(self.place.open(&self.options)?);
        self.add_ballast()?;
        self.check_store(&self.db())
    }

    fn check_store(&self, db: &Db) -> Result<()> {
        let mut names = db.keyspace_names();
        names.sort();
        assert!(names.iter().eq(self.model.keys()), "{names:?}");
        for (name, Modelled { map, options }) in &self.model {
            let keyspace = db.keyspace(name)?;
            assert_eq!(keyspace.options()?, *options);
            check_all(&keyspace.view(), map)?;
        }
        Ok(())
    }
}
