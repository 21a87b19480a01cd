//! A whole table file. It is read as a run, and an index that is built over it must agree.
//!
//! An input is some positions to try, and then the file.

use remix_index::{
    Compression, Entry, Kind, Position, RemixBuilder, Run, Table, TableBuilder, Visit,
};

use crate::files::table::{
    builder_with, entry, pair, pairs, pairs_of_later_kinds, read_all, to_pair, with_dictionary,
    write,
};
use crate::forged::{CODECS, Forged, pack};
use crate::input::{FILE, Fields};
use crate::remix::{self, Cursor, HostRun};

const MAX_POSITIONS: usize = 16;

pub fn run(input: &[u8]) -> Option<()> {
    let (positions, file) = FILE.cut(input);
    let table = Forged::unpack(file?).open_table()?;
    try_positions(&table, positions);
    let ranges = table.deleted_ranges(|_, _| {});
    let _ = table.annex(|annex| assert!((annex.len() as u64) < table.source().file_bytes()));
    let pairs = read_all(&table);

    // The older run is there for the table's range deletes to be applied to.
    let older = [pair("fig".into(), Some("green".into())), pair("key 0005".into(), None)];
    let older = write(!table.id(), Compression::None, &older, &[]);
    let runs = [Forged::intact(older.into()).open_table().unwrap(), table].map(HostRun::plain);
    let index = RemixBuilder::new(1).build(&runs[..]).ok()?;
    let (pairs, ()) = (pairs?, ranges.expect("an index was built without the range deletes"));
    assert!(pairs.is_sorted_by(|a, b| a.0 < b.0), "an index was built over unsorted keys");

    let view = remix::open(Forged::new(index), &runs).expect("a new index does not open");
    let mut cursor = Cursor::with_lanes(Visit::Newest);
    for pair in pairs {
        assert!(cursor.seek(&view, &pair.0).unwrap());
        assert_eq!(cursor.entry(&view).unwrap().map(to_pair), Some(pair));
    }
    Some(())
}

/// A damaged index can ask for any position.
fn try_positions(table: &Table<Forged>, positions: &[u8]) {
    let mut state = Default::default();
    for mut fields in positions.chunks(10).map(Fields).take(MAX_POSITIONS) {
        let (at, [near, far]) = (Position(fields.number(8)), [fields.byte(), fields.byte()]);
        table.prefetch(at, near.into()..far.into(), &mut state);
        if entry(table, at, &mut state).is_some() {
            table.block_neighbours(at, &state);
        }
        if let Ok(later) = table.advance(at, near.into(), &mut state) {
            entry(table, later, &mut state);
        }
    }
}

/// Each of the forms that version 2 adds, apart from columns, kinds and the annex.
fn files_of_version_2() -> [Vec<u8>; 3] {
    let mut unpadded = pairs(24, 8, 2100);
    unpadded[20].2 = vec![0; 9000];
    unpadded[22].2 = vec![0; 50_000];
    let builder = TableBuilder::new(7).compression(Compression::Lz4).unwrap();
    let mut large_blocks = builder.block_bytes(3 * 4096);
    for (key, ..) in pairs(20, 8, 0) {
        large_blocks.add(Entry::reference(&key, &[0; 1000])).unwrap();
    }
    [write(7, Compression::None, &unpadded, &[]), large_blocks.finish(), with_dictionary()]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let positions = [[0, 0, 0, 0, 0, 0, 0, 0, 0, 9], [0, 1, 0, 0, 0, 0, 0, 0, 1, 1]].concat();
    let deleted: [(&[u8], _); 2] = [(b"a", Some(&b"g"[..])), (b"key", None)];
    let shapes = [(0, 8, 0), (6, 8, 3), (3, 240, 2), (6, 8, 2100), (2, 8, 9000), (1, 4100, 1)];
    let mut seeds = Vec::new();
    for codec in CODECS {
        for (number, (count, key_bytes, value_bytes)) in shapes.into_iter().enumerate() {
            let file =
                write(7, codec, &pairs(count, key_bytes, value_bytes), &deleted[..number % 3]);
            seeds.push(FILE.join(&[positions.clone(), pack(&file)]));
        }
        for value_bytes in [Kind::EXPIRY_BYTES, 4100] {
            let mut builder = builder_with(7, codec, &pairs_of_later_kinds(value_bytes));
            builder.add_to_annex(&vec![0; value_bytes]).unwrap();
            seeds.push(FILE.join(&[positions.clone(), pack(&builder.finish())]));
        }
    }
    seeds.extend(files_of_version_2().map(|file| FILE.join(&[positions.clone(), pack(&file)])));
    seeds
}
