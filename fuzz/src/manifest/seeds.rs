//! The seeds of the `manifest` target.
//!
//! A writer gives so small a store only short chains and one upper level, and never writes format 1.
//! So most seeds are put together here, from the sections of a snapshot that a writer made.

use std::collections::BTreeMap;

use remix_db::SimDisk;

use super::records::{Partition, ValueFile, settings_in_format_1};
use super::{MARKED, TORN, replace};
use crate::exercise::{self, Pairs};
use crate::files::manifest::parts;
use crate::files::manifest::section::{CHAIN, DROP, FOLDER, KEYSPACE, KEYSPACE_V1, SPLICE, VALUES};
use crate::input::{FILE, Fields, PART, put_varint};
use crate::store;

/// A section's kind, flags and body.
type Section = Vec<u8>;

/// The flag of a section that a reader must know.
const REQUIRED: u8 = 1;

/// Levels as a splice numbers them.
const BOTTOM: u64 = 0;
const FIRST_UPPER: u64 = 1;
const LAST_UPPER: u64 = 4;

/// The number of the snapshot in each seed that is put together here.
const SNAPSHOT: u64 = 5;

pub fn seeds() -> Vec<Vec<u8>> {
    let disk = store::disk();
    let snapshot = Snapshot::of(&disk);
    let whole = [
        own_chain(&disk),
        snapshot.chain(&[snapshot.sections()]),
        snapshot.built_by_edits(),
        snapshot.moved_through_upper_levels(snapshot.staged()),
        snapshot.moved_through_upper_levels(snapshot.named(store::EXPIRING)),
        snapshot.with_value_edits(),
        snapshot.before_a_torn_edit(),
    ];
    let mut expected = pairs(&disk);
    for (number, seed) in whole.iter().enumerate() {
        replace(&disk, seed);
        assert_eq!(pairs(&disk), expected, "seed {number} describes another store");
    }

    let fits_format_1 =
        |name: &str| ![store::APART, store::EXPIRING, store::MERGED].contains(&name);
    let format_1 =
        snapshot.in_format_1(snapshot.keyspaces.iter().filter(|it| fits_format_1(it.name())));
    replace(&disk, &format_1);
    expected.retain(|name, _| fits_format_1(name));
    assert_eq!(pairs(&disk), expected, "the seed in format 1 describes another store");

    // Shorter ones have one keyspace beside the default, or none.
    let (default, others) = snapshot.keyspaces.split_first().unwrap();
    let ignorable = vec![99, 0, 1, 2, 3];
    let short = others.iter().map(Keyspace::sections).chain([vec![ignorable]]);
    let short = short.map(|sections| snapshot.chain(&[[default.sections(), sections].concat()]));
    let short_format_1 = snapshot.in_format_1([default, snapshot.staged()]);
    let rest =
        [format_1, short_format_1, snapshot.with_keyspace_edits(), snapshot.with_no_live_bytes()];
    whole.into_iter().chain(short).chain(rest).collect()
}

/// Each keyspace's pairs, by its name.
fn pairs(disk: &SimDisk) -> BTreeMap<String, Pairs> {
    let db = store::open(disk, true).unwrap();
    db.keyspace_names().into_iter().zip(exercise::scan_all(&db).unwrap()).collect()
}

/// The manifests as the writer left them.
fn own_chain(disk: &SimDisk) -> Vec<u8> {
    let manifests = store::files(disk, "manifest");
    assert!(manifests.len() > 1, "the store's last commit is no edit");
    let marked = store::files(disk, "commit")[0].1;
    let packed = manifests.iter().map(|(name, number)| {
        let flags = if *number == marked { MARKED } else { 0 };
        pack(flags, *number, &parts(&disk.contents(name).unwrap()))
    });
    FILE.join(&Vec::from_iter(packed))
}

fn pack(flags: u8, number: u64, parts: &[Vec<u8>]) -> Vec<u8> {
    [vec![flags], varints(&[number]), PART.join(parts)].concat()
}

fn varints(numbers: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::new();
    numbers.iter().for_each(|&number| put_varint(&mut bytes, number));
    bytes
}

fn section(kind: u8, numbers: &[u64], rest: &[u8]) -> Section {
    [&[kind, REQUIRED][..], &varints(numbers), rest].concat()
}

fn header(version: u32) -> Vec<u8> {
    [&b"REMIXMAN"[..], &version.to_le_bytes()].concat()
}

/// The store's catalog, taken apart.
#[derive(Clone)]
struct Snapshot {
    /// The store's id, its counters of files and of keyspaces, and its logs.
    folder: Vec<u64>,
    keyspaces: Vec<Keyspace>,
}

#[derive(Clone)]
struct Keyspace {
    id: u64,
    /// Its name and options.
    settings: Vec<u8>,
    /// For each level that has any partitions, its number and their list.
    levels: Vec<(u64, Vec<u8>)>,
    /// The edit that adds its value files, if it has any.
    values: Option<Vec<u8>>,
}

impl Snapshot {
    /// The edits since the store's snapshot have changed only its logs.
    fn of(disk: &SimDisk) -> Self {
        let read = |(name, _): &(String, u64)| parts(&disk.contents(name).unwrap());
        let manifests = Vec::from_iter(store::files(disk, "manifest").iter().map(read));
        let (snapshot, newest) = (&manifests[0], manifests.last().unwrap());
        let (mut numbers, mut folder) = (Fields(&newest[1][2..]), Vec::new());
        while !numbers.0.is_empty() {
            folder.push(numbers.varint());
        }
        let mut keyspaces = Vec::new();
        for section in &snapshot[2..] {
            let mut body = Fields(&section[2..]);
            let id = body.varint();
            if section[0] == KEYSPACE {
                let settings = body.0.to_vec();
                keyspaces.push(Keyspace { id, settings, levels: Vec::new(), values: None });
                continue;
            }
            let keyspace = keyspaces.iter_mut().find(|keyspace| keyspace.id == id).unwrap();
            match section[0] {
                SPLICE => {
                    let [level, _first, _replaced] = [(); 3].map(|()| body.varint());
                    keyspace.levels.push((level, body.0.to_vec()));
                }
                VALUES => keyspace.values = Some(body.0.to_vec()),
                kind => panic!("a snapshot has a section of kind {kind}"),
            }
        }
        Self { folder, keyspaces }
    }

    fn sections(&self) -> Vec<Section> {
        self.keyspaces.iter().flat_map(Keyspace::sections).collect()
    }

    fn staged(&self) -> &Keyspace {
        self.named("staged")
    }

    fn apart(&self) -> &Keyspace {
        self.named(store::APART)
    }

    fn named(&self, name: &str) -> &Keyspace {
        self.keyspaces.iter().find(|keyspace| keyspace.name() == name).unwrap()
    }

    /// The manifest that follows `earlier` others of its chain.
    fn manifest(&self, flags: u8, earlier: u64, sections: &[Section]) -> Vec<u8> {
        let mut parts = vec![header(2), section(FOLDER, &self.folder, &[])];
        parts.extend((earlier > 0).then(|| section(CHAIN, &[SNAPSHOT, earlier], &[])));
        pack(flags, SNAPSHOT + earlier, &[&parts, sections].concat())
    }

    /// A snapshot and its edits. The last has a commit marker.
    fn chain(&self, manifests: &[Vec<Section>]) -> Vec<u8> {
        let packed = manifests.iter().enumerate().map(|(earlier, sections)| {
            let flags = if earlier + 1 == manifests.len() { MARKED } else { 0 };
            self.manifest(flags, earlier as u64, sections)
        });
        FILE.join(&Vec::from_iter(packed))
    }

    /// A snapshot of empty keyspaces, and an edit for each level and for the value files.
    fn built_by_edits(&self) -> Vec<u8> {
        let (empty, contents): (Vec<_>, Vec<_>) =
            self.sections().into_iter().partition(|section| section[0] == KEYSPACE);
        let edits = contents.into_iter().map(|section| vec![section]);
        self.chain(&Vec::from_iter([empty].into_iter().chain(edits)))
    }

    /// A keyspace's staged partition is replaced by one that keeps its tables, and then moves down through
    /// every upper level.
    fn moved_through_upper_levels(&self, staged: &Keyspace) -> Vec<u8> {
        let list = staged.level(FIRST_UPPER).unwrap();
        let kept = [vec![1], Partition::only_of_upper_level(list).with_kept_tables()].concat();
        let kept = vec![staged.splice(FIRST_UPPER, 1, &kept)];
        let moves = (FIRST_UPPER..LAST_UPPER)
            .map(|level| vec![staged.splice(level, 1, &[0]), staged.splice(level + 1, 0, list)]);
        self.chain(&Vec::from_iter([self.sections(), kept].into_iter().chain(moves)))
    }

    /// One edit removes the first value file, the next adds it again, and the last counts it.
    fn with_value_edits(&self) -> Vec<u8> {
        let apart = self.apart();
        let file = &apart.value_files()[0];
        let edits = [
            section(VALUES, &[apart.id, 1, file.first_origin, 0, 0], &[]),
            section(VALUES, &[apart.id, 0, 1], &[file.record, &[0]].concat()),
            section(VALUES, &[apart.id, 0, 0, 1, file.first_origin, file.value_bytes], &[]),
        ];
        self.chain(&Vec::from_iter([self.sections()].into_iter().chain(edits.map(|it| vec![it]))))
    }

    /// As a failed count of garbage leaves the value files. A collection counts each of them anew.
    fn with_no_live_bytes(&self) -> Vec<u8> {
        let mut apart = self.apart().clone();
        let files = self.apart().value_files();
        let records = files.iter().flat_map(|file| file.record).copied().collect();
        apart.values = Some([varints(&[0, files.len() as u64]), records, vec![0]].concat());
        self.chain(&[[self.keyspaces[0].sections(), apart.sections()].concat()])
    }

    /// A crash has cut off an edit, and the one before has no commit marker yet.
    fn before_a_torn_edit(&self) -> Vec<u8> {
        let dropped = section(DROP, &[self.staged().id], &[]);
        FILE.join(&[
            self.manifest(MARKED, 0, &self.sections()),
            self.manifest(0, 1, &[]),
            self.manifest(TORN, 2, &[dropped]),
        ])
    }

    /// One edit drops a keyspace and sets the options of another, and the next creates one.
    fn with_keyspace_edits(&self) -> Vec<u8> {
        let (default, staged, mut later) = (&self.keyspaces[0], self.staged(), self.clone());
        let changes =
            [section(KEYSPACE, &[default.id], &default.settings), section(DROP, &[staged.id], &[])];
        let created = section(KEYSPACE, &[self.folder[2]], &staged.settings);
        later.folder[2] += 1;
        FILE.join(&[
            self.manifest(0, 0, &[default.sections(), staged.sections()].concat()),
            self.manifest(0, 1, &changes),
            later.manifest(MARKED, 2, &[created]),
        ])
    }

    /// Format 1 has one manifest, no commit marker, and one section for each keyspace.
    fn in_format_1<'a>(&self, keyspaces: impl IntoIterator<Item = &'a Keyspace>) -> Vec<u8> {
        let mut parts = vec![header(1), section(FOLDER, &self.folder, &[])];
        parts.extend(keyspaces.into_iter().map(Keyspace::in_format_1));
        pack(0, SNAPSHOT, &parts)
    }
}

impl Keyspace {
    fn name(&self) -> &str {
        str::from_utf8(Fields(&self.settings).string()).unwrap()
    }

    fn level(&self, number: u64) -> Option<&[u8]> {
        self.levels.iter().find(|level| level.0 == number).map(|level| &level.1[..])
    }

    fn value_files(&self) -> Vec<ValueFile<'_>> {
        self.values.as_deref().map_or(Vec::new(), ValueFile::added_by)
    }

    fn sections(&self) -> Vec<Section> {
        let settings = section(KEYSPACE, &[self.id], &self.settings);
        let values = self.values.iter().map(|edit| section(VALUES, &[self.id], edit));
        let splices = self.levels.iter().map(|(level, list)| self.splice(*level, 0, list));
        [settings].into_iter().chain(splices).chain(values).collect()
    }

    /// Puts the partitions of `list` in the place of a level's first `replaced`.
    fn splice(&self, level: u64, replaced: u64, list: &[u8]) -> Section {
        section(SPLICE, &[self.id, level, 0, replaced], list)
    }

    fn in_format_1(&self) -> Section {
        assert!(self.values.is_none(), "format 1 has no value files");
        let bottom = self.level(BOTTOM).map_or(Vec::new(), Partition::of_bottom_level);
        let staged = self.level(FIRST_UPPER).map(Partition::only_of_upper_level);
        let mut body = settings_in_format_1(&self.settings).to_vec();
        put_varint(&mut body, bottom.len() as u64);
        for partition in &bottom {
            body.extend([partition.placement, &partition.in_format_1()].concat());
        }
        body.push(staged.is_some().into());
        body.extend(staged.iter().flat_map(Partition::in_format_1));
        section(KEYSPACE_V1, &[self.id], &body)
    }
}
