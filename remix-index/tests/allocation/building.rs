//! The memory of a build or a rebuild, against the index that it makes. With `--nocapture` this
//! prints the figures in `docs/embedding.md`.

use std::convert::Infallible;

use remix_index::{Bytewise, Compression, KeyOrder, Remix, Table};

use crate::counter::peak_bytes_of;
use crate::support::case::Options;
use crate::support::keys::{generated_paths, paper_keys};
use crate::support::model::deal;
use crate::support::order::HostOrder;

/// Into a sink and in memory: the greater share of a build and of a rebuild.
fn shares_of_index<O: KeyOrder + Copy>(mut keys: Vec<Vec<u8>>, order: O) -> [f64; 2] {
    keys.sort_by(|a, b| order.compare(a, b));
    let data = deal(&keys, 8, 0);
    let files: Vec<_> = data.iter().map(|run| run.table_file(order, Compression::None)).collect();
    let open = |file: &'_ Vec<u8>| {
        let source = remix_index::InMemory::new(file.clone());
        Table::open(remix_index::CheckOnce::new(source, file.len() as u64), file.len() as u64)
    };
    let runs: Vec<_> = files.iter().map(|file| open(file).unwrap()).collect();
    let builder = Options::DEFAULT.builder(order);
    let old = builder.build(&runs[..7]).unwrap();
    let source = remix_index::CheckOnce::new(&old[..], old.len() as u64);
    let old = Remix::open_with_order(source, old.len() as u64, &runs[..7], order).unwrap();

    let share = |build: &dyn Fn() -> u64| {
        let mut file_bytes = 0;
        peak_bytes_of(|| file_bytes = build()) as f64 / file_bytes as f64
    };
    let discard = |_: &[u8]| Ok::<(), Infallible>(());
    let streamed = share(&|| builder.build_into(&runs, discard).unwrap())
        .max(share(&|| builder.rebuild_into(&old, &runs, discard).unwrap()));
    let in_memory = share(&|| builder.build(&runs).unwrap().len() as u64)
        .max(share(&|| builder.rebuild(&old, &runs).unwrap().len() as u64));
    println!("{} keys: {streamed:.2} into a sink, {in_memory:.2} in memory", keys.len());
    [streamed, in_memory]
}

#[test]
fn a_build_or_rebuild_into_a_sink_takes_a_small_part_of_its_index() {
    let [streamed, in_memory] = shares_of_index(paper_keys(400_000), Bytewise);
    assert!(streamed < 0.2 && in_memory < 1.5);
}

#[test]
fn long_anchors_take_no_more_than_the_index() {
    let paths = generated_paths(200_000);
    assert!(shares_of_index(paths.clone(), Bytewise)[0] < 1.0);
    assert!(shares_of_index(paths, HostOrder::Reverse)[0] < 1.0);
}
