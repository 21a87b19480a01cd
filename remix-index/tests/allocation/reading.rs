//! Opening and reading allocate nothing.

use std::hint::black_box;
use std::ops::Bound;

use fastrand::Rng;
use remix_index::{
    Bytewise, CheckOnce, Compression, Cursor, Kernel, KeyOrder, Remix, Scratch, SnapshotCursor,
    Table,
};

use crate::counter::allocations_of;
use crate::support::agree::{Move, SEARCHES, VISITS, make};
use crate::support::case::{Case, for_cases};
use crate::support::model::Model;
use crate::support::order::HostOrder;

fn assert_reads_allocate_nothing<O: KeyOrder + Copy>(case: &Case, order: O) {
    let data = case.runs(&order);
    let (model, random) = (Model::merge(&data, order), &mut Rng::with_seed(case.seed));
    let keys: Vec<_> = (0..10).map(|_| model.nearby_key(random)).collect();
    let mut moves = vec![Move::First, Move::Skip(40), Move::Last, Move::SeekRank(9)];
    for key in &keys {
        moves.extend([
            Move::Seek(key.clone()),
            Move::Next,
            Move::SeekForPrev(key.clone()),
            Move::Prev,
        ]);
    }

    let files: Vec<_> = data.iter().map(|run| run.table_file(order, Compression::None)).collect();
    let mut runs = Vec::with_capacity(files.len());
    for file in &files {
        let source = CheckOnce::new(&file[..], file.len() as u64);
        let opening = allocations_of(|| runs.push(Table::open(source, file.len() as u64).unwrap()));
        assert_eq!(opening.count, 0);
    }
    let index = case.options.builder(order).build(&runs).unwrap();
    let source = CheckOnce::new(&index[..], index.len() as u64);

    let reading = allocations_of(|| {
        let mut view =
            Remix::open_with_order(source, index.len() as u64, &runs[..], order).unwrap();
        for (kernel, search) in Kernel::available().flat_map(|k| SEARCHES.map(|s| (k, s))) {
            view = view.with_kernel(kernel).with_search(search);
            for key in &keys {
                let mut scratch = Scratch::default();
                view.prefetch(key, &mut scratch);
                assert!(view.get(key, &mut scratch).unwrap() == model.get(key));
                black_box(view.get_at(key, 1, &mut scratch).unwrap());
                let mut cursor = SnapshotCursor::new(VISITS[0], 1);
                black_box((cursor.seek(&view, key).unwrap(), cursor.prev(&view).unwrap()));
                black_box(cursor.entry(&view).unwrap());
                black_box(view.get_key(key, &mut scratch).unwrap());
                black_box(view.count(Bound::Included(key), Bound::Excluded(&keys[0])).unwrap());
            }
            for mut cursor in VISITS.map(Cursor::new) {
                for step in &moves {
                    make(&mut cursor, &view, step).unwrap();
                    black_box(cursor.key(&view).unwrap());
                    black_box(cursor.rank(&view).unwrap());
                }
            }
        }
        for mut cursor in VISITS.map(Cursor::new) {
            for step in [Move::Next, Move::Prev] {
                while make(&mut cursor, &view, &step).unwrap() {
                    black_box(cursor.entry(&view).unwrap());
                }
            }
        }
    });
    assert_eq!(reading.count, 0);
}

#[test]
fn open_seek_get_next_prev_skip_and_count_allocate_nothing() {
    for_cases(100, 80, |case| assert_reads_allocate_nothing(&case, Bytewise));
}

#[test]
fn reads_in_a_hosts_order_allocate_nothing() {
    for_cases(30, 81, |case| assert_reads_allocate_nothing(&case, HostOrder::Reverse));
}
