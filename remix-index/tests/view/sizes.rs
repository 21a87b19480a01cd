//! The size of an index against the paper's Table 1. With `--nocapture` this prints the figures
//! in `docs/format.md`.

use std::convert::Infallible;

use remix_index::{Entry, Position, RemixBuilder, Run, SegmentSize};

use crate::support::case::SEGMENT_SIZES;
use crate::support::keys::paper_keys;

const KEYS: usize = 250_000;
const RUNS: usize = 8;

/// Each workload's mean key length.
const TABLE_1: [(&str, f64); 8] = [
    ("UDB", 27.1),
    ("Zippy", 47.9),
    ("UP2X", 10.45),
    ("USR", 19.0),
    ("APP", 38.0),
    ("ETC", 41.0),
    ("VAR", 35.0),
    ("SYS", 28.0),
];

/// Its positions take four bytes, as a table's do, so values have no bearing on the index.
struct Keys<'a>(u64, Vec<&'a [u8]>);

impl Run for Keys<'_> {
    type Error = Infallible;
    type State = ();

    fn id(&self) -> u64 {
        self.0
    }

    fn entry_count(&self) -> u64 {
        self.1.len() as u64
    }

    fn entry<'a>(&'a self, at: Position, (): &'a mut ()) -> Result<Entry<'a>, Infallible> {
        Ok(Entry::new(self.1[at.0 as usize], b""))
    }
}

/// Random bytes share the least, and so make the largest anchors when those are whole.
fn random_keys(mean_bytes: f64) -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(5);
    let step = u64::MAX / KEYS as u64;
    let key = |number: u64| {
        let mut key = vec![0; (mean_bytes + random.f64()) as usize];
        random.fill(&mut key);
        key[..8].copy_from_slice(&(number * step + random.u64(..step)).to_be_bytes());
        key
    };
    (0..KEYS as u64).map(key).collect()
}

fn runs(keys: &[Vec<u8>]) -> Vec<Keys<'_>> {
    let mut random = fastrand::Rng::with_seed(6);
    let mut runs: Vec<_> = (0..RUNS as u64).map(|id| Keys(id, Vec::new())).collect();
    keys.iter().for_each(|key| runs[random.usize(..RUNS)].1.push(key));
    runs
}

fn bytes_a_key(runs: &[Keys<'_>], segment_size: SegmentSize, has_extras: bool) -> f64 {
    let builder = RemixBuilder::new(1).segment_size(segment_size);
    builder.split_bits(has_extras).tags(has_extras).build(runs).unwrap().len() as f64 / KEYS as f64
}

#[test]
fn without_splits_and_tags_each_row_is_within_15_percent_of_the_formula() {
    for (workload, key_bytes) in TABLE_1 {
        let keys = random_keys(key_bytes);
        let runs = runs(&keys);
        for segment_size in SEGMENT_SIZES {
            let formula = (key_bytes + 32.0) / f64::from(segment_size as u8) + 1.0;
            let [plain, full] =
                [false, true].map(|extras| bytes_a_key(&runs, segment_size, extras));
            println!(
                "{workload} {segment_size:?}: formula {formula:.2}, without splits and tags \
                 {plain:.2} ({:+.1}%), with them {full:.2}",
                (plain / formula - 1.0) * 100.0
            );
            assert!(plain <= formula * 1.15);
        }
    }
}

#[test]
fn with_splits_and_tags_16_byte_keys_take_at_most_5_bytes_each() {
    for (name, keys) in [("the paper's", paper_keys(KEYS as u64)), ("random", random_keys(16.0))] {
        let bytes = bytes_a_key(&runs(&keys), SegmentSize::D32, true);
        println!("{name} 16-byte keys, D32: {bytes:.2} with splits and tags");
        assert!(bytes <= 5.0);
    }
}
