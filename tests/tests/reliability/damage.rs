//! Damage to each kind of file gives right data, or an error that names the file and the offset.

use std::collections::BTreeMap;

use fastrand::Rng;
use remix_db::{Access, Bytes, Db, Error, Health, Options, SimDisk};
use remix_tests::{for_each_seed, is_long};

use crate::harness::episode::Episode;
use crate::harness::model::State;
use crate::harness::rules::FILTER;
use crate::harness::script::{life, small_options};
use crate::harness::{Outcome, kind_of, require};

const SECTOR_BYTES: usize = 512;

/// The mark that ends a synced log is itself never synced. Below 2 MiB it takes at most this.
const MARK_BYTES: usize = 10;

#[derive(Clone, Debug)]
enum Damage {
    Flip {
        offset: usize,
        bit: u8,
    },
    ZeroSector {
        offset: usize,
    },
    Truncate {
        len: usize,
    },
    Extend,
    Remove,
    SwapWith(String),
    /// By the file of this name in another store, which has had the very same writes.
    Replace,
}

type Pairs = Vec<(Bytes, Bytes)>;

/// A store as an episode finds it.
struct Subject<'a> {
    episode: &'a Episode,
    twin: &'a SimDisk,
    contents: BTreeMap<String, Pairs>,
    /// The files that it needs.
    files: Vec<String>,
}

struct Case<'a> {
    subject: &'a Subject<'a>,
    name: &'a str,
    damage: Damage,
}

impl Case<'_> {
    fn damaged_disk(&self) -> SimDisk {
        let (disk, name) = (self.subject.episode.disk.after_process_death(), self.name);
        disk.set_capacity(None);
        let mut bytes = disk.contents(name).unwrap();
        match &self.damage {
            Damage::Flip { offset, bit } => bytes[*offset] ^= 1 << bit,
            Damage::ZeroSector { offset } => {
                bytes[*offset..].iter_mut().take(SECTOR_BYTES).for_each(|byte| *byte = 0);
            }
            Damage::Truncate { len } => bytes.truncate(*len),
            Damage::Extend => bytes.extend_from_within(bytes.len() / 2..),
            Damage::Replace => bytes = self.subject.twin.contents(name).unwrap(),
            Damage::SwapWith(other) => {
                let theirs = disk.contents(other).unwrap();
                disk.overwrite(other, std::mem::replace(&mut bytes, theirs));
            }
            Damage::Remove => {
                disk.remove(name);
                return disk;
            }
        }
        disk.overwrite(name, bytes);
        disk
    }

    /// The error must name the damaged file, and an offset at or before the damage.
    fn check_error(&self, error: &Error) -> Outcome {
        let is_manifest = kind_of(self.name) == "manifest";
        let names = |file: &str| match &self.damage {
            Damage::SwapWith(other) if file.ends_with(other) => true,
            // Then it is the logs that seem to be another store's.
            Damage::Replace if is_manifest => kind_of(&file["sim:/".len()..]) == "log",
            _ => file.ends_with(self.name),
        };
        let is_right = match (error, &self.damage) {
            (Error::WritesRefused { cause, .. }, _) => return self.check_error(cause),
            (Error::Corruption { file, problem, .. }, Damage::Remove) if is_manifest => {
                // A commit that ran out of space may have left a torn manifest, which is now the only one.
                let is_torn = kind_of(&file["sim:/".len()..]) == "manifest"
                    && !self.subject.files.iter().any(|it| file.ends_with(it));
                is_torn || problem.contains("manifest of its store is missing")
            }
            // Of two manifests that do not fit together, either may be the stranger.
            (Error::Corruption { file, problem, .. }, Damage::Replace)
                if is_manifest && problem.contains("does not continue") =>
            {
                file.ends_with(self.name) || problem.contains(self.name)
            }
            (Error::Io { file, .. }, Damage::Remove) => names(file),
            (Error::Corruption { file, offset, .. }, Damage::Flip { offset: at, .. }) => {
                // A trailer is found from the end of its file, so its last fields may be blamed.
                let len = self.subject.episode.disk.contents(self.name).unwrap().len();
                names(file) && (*offset <= *at as u64 || len - at < 4096)
            }
            (Error::Corruption { file, .. }, _) => names(file),
            _ => false,
        };
        require!(is_right, "the wrong error: {error}");
        Ok(())
    }

    /// Whether opening the store must fail.
    fn must_be_found(&self) -> bool {
        let Episode { disk, was_closed, .. } = self.subject.episode;
        match (kind_of(self.name), &self.damage) {
            ("manifest", _) | ("log", Damage::Remove | Damage::Replace | Damage::SwapWith(_)) => {
                true
            }
            ("log", Damage::Flip { offset: at, .. } | Damage::Truncate { len: at }) => {
                *was_closed && at + MARK_BYTES < disk.contents(self.name).unwrap().len()
            }
            _ => false,
        }
    }

    /// Returns whether the damage was reported.
    fn check(&self, options: &Options, is_read_only: bool) -> Outcome<bool> {
        let disk = self.damaged_disk();
        let names = disk.names();
        let db = match options.clone().read_only(is_read_only).open_store(disk.clone()) {
            Ok(db) => db,
            Err(error) => {
                require!(disk.names() == names, "an opening that failed changed the folder");
                return self.check_error(&error).map(|()| true);
            }
        };
        require!(!self.must_be_found(), "it went unnoticed");
        if kind_of(self.name) == "log" {
            let Episode { allowed, was_closed, .. } = self.subject.episode;
            // After a crash, damage that takes away the last marks looks like a torn tail.
            let states = match self.damage {
                _ if *was_closed => &allowed.after_death,
                Damage::Truncate { .. } | Damage::ZeroSector { .. } => &allowed.any_prefix,
                _ => &allowed.after_power_cut,
            };
            require!(states.contains(&State::read(&db)?), "the store has no state that is allowed");
            return Ok(false);
        }
        let mut errors = self.read_all(&db)?;
        if !is_read_only {
            // A compaction must not give damaged data a good checksum.
            let compact = |name: &String| db.keyspace(name)?.compact(..);
            errors.extend(self.subject.contents.keys().try_for_each(compact).err());
            errors.extend(self.read_all(&db)?);
        }
        for error in &errors {
            match (error, db.health()) {
                // A flush has merged into the damaged value. The key's error outlasts that file, so
                // only the health can name it.
                (Error::CannotMerge { .. }, Health::Degraded { cause, .. })
                    if kind_of(self.name) == "values" =>
                {
                    self.check_error(&cause)?;
                }
                _ => self.check_error(error)?,
            }
        }
        Ok(!errors.is_empty())
    }

    /// Each way of reading must be right by itself, up to its error.
    fn read_all(&self, db: &Db) -> Outcome<Vec<Error>> {
        let mut errors = Vec::new();
        for (name, pairs) in &self.subject.contents {
            let keyspace = db.keyspace(name)?;
            errors.extend(compare(keyspace.range(..), pairs.iter())?);
            errors.extend(compare(keyspace.range(..).rev(), pairs.iter().rev())?);
            for (key, value) in pairs.iter().step_by(3) {
                match keyspace.get_with(key, |found| found == &value[..]) {
                    Ok(is_same) => require!(is_same == Some(true), "a get is wrong"),
                    Err(error) => errors.push(error),
                }
            }
            let Some((middle, _)) = pairs.get(pairs.len() / 2) else { continue };
            match keyspace.count(..middle) {
                Ok(count) => require!(count == pairs.len() as u64 / 2, "a count is wrong"),
                Err(error) => errors.push(error),
            }
        }
        Ok(errors)
    }
}

fn compare<'a>(
    found: impl Iterator<Item = remix_db::Result<(Bytes, Bytes)>>,
    mut expected: impl Iterator<Item = &'a (Bytes, Bytes)>,
) -> Outcome<Option<Error>> {
    for pair in found {
        match pair {
            Ok(pair) => require!(expected.next() == Some(&pair), "a scan is wrong"),
            Err(error) => return Ok(Some(error)),
        }
    }
    require!(expected.next().is_none(), "a scan just ended");
    Ok(None)
}

fn damages(subject: &Subject<'_>, name: &str, rng: &mut Rng) -> Vec<Damage> {
    let len = subject.episode.disk.contents(name).unwrap().len();
    let effort = if is_long() { 4 } else { 1 };
    let mut offsets = Vec::from_iter((0..4 * effort).map(|_| rng.usize(..len)));
    // Pages are mostly padding, and what matters is at their ends.
    let near_page =
        |rng: &mut Rng| (rng.usize(..len) / 4096 * 4096 + rng.usize(..128)).saturating_sub(64);
    offsets.extend((0..2 * effort).map(|_| near_page(rng).min(len - 1)));
    offsets.extend((0..effort).map(|_| len - 1 - rng.usize(..len.min(64))));
    if matches!(kind_of(name), "log" | "manifest") {
        offsets.extend((0..len.min(80)).chain((0..40 * effort).map(|_| rng.usize(..len))));
    }
    let mut damages = vec![Damage::Extend, Damage::Remove];
    damages.extend(offsets.into_iter().map(|offset| Damage::Flip { offset, bit: rng.u8(..8) }));
    damages.extend(
        [0, len - 1, rng.usize(..len), rng.usize(..len)].map(|len| Damage::Truncate { len }),
    );
    damages.push(Damage::ZeroSector { offset: rng.usize(..len) / SECTOR_BYTES * SECTOR_BYTES });
    damages.extend(subject.twin.contents(name).map(|_| Damage::Replace));
    for is_same_kind in [true, false] {
        let is_fit = |it: &&String| *it != name && (kind_of(it) == kind_of(name)) == is_same_kind;
        let others = Vec::from_iter(subject.files.iter().filter(is_fit));
        damages.extend(rng.choice(others).cloned().map(Damage::SwapWith));
    }
    damages
}

/// The files that the store needs, apart from what a death left over.
fn needed_files(episode: &Episode) -> Outcome<Vec<String>> {
    let mut files = episode.disk.names();
    files.retain(|name| {
        let disk = episode.disk.after_process_death();
        disk.remove(name);
        let opened = episode.options.clone().read_only(true).open_store(disk);
        !opened.is_ok_and(|db| State::read(&db).is_ok())
    });
    require!(files.iter().any(|name| kind_of(name) == "manifest"), "no manifest is needed");
    Ok(files)
}

#[test]
fn damage_gives_right_data_or_an_error_that_names_the_file() {
    // For each kind of file: the cases, and those that were reported.
    let mut counts = BTreeMap::<_, (u64, u64)>::new();
    for_each_seed(2, |seed| {
        let (mut rng, episodes, twins) = (Rng::with_seed(seed), life(seed)?, life(seed)?);
        for was_closed in [true, false] {
            let is_fit = |it: &&Episode| it.number > 1 && it.was_closed == was_closed;
            let Some(episode) = rng.choice(Vec::from_iter(episodes.iter().filter(is_fit))) else {
                continue;
            };
            let db = episode.options.open_store(episode.disk.after_process_death())?;
            let mut contents = BTreeMap::new();
            for name in db.keyspace_names() {
                let pairs = db.keyspace(&name)?.range(..).collect::<Result<_, _>>()?;
                contents.insert(name, pairs);
            }
            let (twin, files) = (&twins[episode.number].disk, needed_files(episode)?);
            let subject = &Subject { episode, twin, contents, files };
            // The filter still reads the values, but a compaction must leave the contents as they are.
            let options = episode.options.clone().define_filter(FILTER, |_: &[u8], _: &[u8]| true);
            for name in &subject.files {
                for damage in damages(subject, name, &mut rng) {
                    let case = Case { subject, name, damage };
                    for access in [Access::Map, Access::Pread] {
                        let checked = case.check(&options.clone().access(access), rng.bool());
                        let place = || format!("episode {}, {name}, {access:?}", episode.number);
                        let is_reported = checked
                            .map_err(|it| format!("{}, {:?}: {it}", place(), case.damage))?;
                        let (cases, reported) = counts.entry(kind_of(name)).or_default();
                        (*cases, *reported) = (*cases + 1, *reported + u64::from(is_reported));
                    }
                }
            }
        }
        Ok(())
    });
    println!("damage, as (cases, reported): {counts:?}");
    assert_eq!(counts.values().filter(|(_, reported)| *reported > 0).count(), 5);
}

/// Each record's checksum covers its offset, so a misdirected write cannot reorder batches.
#[test]
fn log_records_that_change_places_are_damage() -> Outcome {
    let (disk, options) = (SimDisk::new(), small_options(0));
    let db = options.open_store(disk.clone())?;
    db.put("key", "older")?;
    db.put("key", "newer")?;
    db.close()?;

    let name = "log-000001.remix";
    let mut bytes = disk.contents(name).ok_or("no log")?;
    let end_of = |value: &[u8]| bytes.windows(5).position(|it| it == value).unwrap() + 5;
    let (middle, end) = (end_of(b"older"), end_of(b"newer"));
    let start = 2 * middle - end;
    bytes[start..end].rotate_left(middle - start);
    disk.overwrite(name, bytes);
    let error = options.open_store(disk).unwrap_err();
    assert!(matches!(error, Error::Corruption { offset, .. } if offset == start as u64), "{error}");
    Ok(())
}

#[test]
fn a_sealed_log_that_loses_its_end_after_a_crash_is_damage() -> Outcome {
    let (disk, options) = (SimDisk::new(), small_options(0));
    let db = options.open_store(disk.clone())?;
    db.put("first", [1; 5000])?;
    db.put("second", "in the next log")?;

    let (crashed, name) = (disk.after_process_death(), "log-000001.remix");
    crashed.overwrite(name, &crashed.contents(name).ok_or("no log")?[..1000]);
    let error = options.open_store(crashed).unwrap_err();
    assert!(matches!(&error, Error::Corruption { file, .. } if file.ends_with(name)), "{error}");
    Ok(())
}

#[test]
fn a_stray_file_with_the_last_number_does_not_cost_the_store() -> Outcome {
    let (disk, options) = (SimDisk::new(), small_options(0));
    options.open_store(disk.clone())?.put("pear", "ripe")?;
    let stray = format!("log-{}.remix", 1_u64 << 62);
    disk.overwrite(&stray, []);
    let error = options.open_store(disk.clone()).unwrap_err();
    assert!(error.to_string().contains("run out"), "{error}");
    disk.remove(&stray);
    assert_eq!(options.open_store(disk)?.get("pear")?.ok_or("it is lost")?, "ripe");
    Ok(())
}

#[test]
fn a_closed_store_with_no_batches_has_no_unchecked_record() -> Outcome {
    let disk = SimDisk::new();
    let db = Options::new().open_store(disk.clone())?;
    db.write(remix_db::Batch::new())?;
    db.close()?;
    for name in disk.names().iter().filter(|name| kind_of(name) == "log") {
        assert_eq!(disk.contents(name).unwrap().len(), 32, "{name} has more than its header");
    }
    Ok(())
}

#[test]
fn a_store_of_empty_keyspaces_that_loses_its_manifest_does_not_open_as_new() -> Outcome {
    let disk = SimDisk::new();
    Options::new().open_store(disk.clone())?.keyspace("empty")?;
    disk.names()
        .iter()
        .filter(|name| kind_of(name) == "manifest")
        .for_each(|it| _ = disk.remove(it));
    let error = Options::new().open_store(disk).unwrap_err();
    assert!(error.to_string().contains("manifest of its store is missing"), "{error}");
    Ok(())
}
