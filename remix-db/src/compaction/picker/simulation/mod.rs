//! A uniform load of new keys into a store of sizes alone, under the real picker.
//!
//! Its table is printed by:
//!
//! ```sh
//! cargo test --release -p remix-db --lib simulation -- --ignored --nocapture
//! ```

mod costs;
mod store;

use store::{Store, Written};

const MIB: u64 = 1 << 20;

/// A store of so many tables of 64 MiB, loaded through so many memtables.
fn loaded(tables: u64, memtables: u64) -> Store {
    let mut store = Store::new(tables * 64 * MIB / memtables, 64 * MIB);
    store.load_until(tables * 64 * MIB);
    store
}

#[test]
fn write_amplification_stays_low_however_small_the_memtable() {
    for (tables, memtables, most) in [(128, 64, 4.88), (256, 64, 6.0), (128, 1024, 6.3)] {
        let found = loaded(tables, memtables).write_amplification();
        assert!((3.0..=most).contains(&found), "{tables} tables, {memtables} memtables: {found}");
    }
}

#[test]
fn no_job_grows_with_the_store() {
    let [small, large] = [64, 2048].map(|memtables| loaded(4 * memtables, memtables));
    assert_eq!([&small, &large].map(Store::upper_levels), [1, 2]);
    let (few, many) = (small.largest_job_bytes, large.largest_job_bytes);
    assert!(few > 0 && many < 2 * few, "{few} bytes, and then {many}");
    assert!(large.most_tables() <= 10);
}

#[test]
#[ignore = "it prints the table for the docs"]
fn print_the_costs_up_to_ten_terabytes() {
    println!(
        "| Store | Memtable | Levels | log | staged | their indexes | bottom | its indexes \
         | manifests | in all | Largest job |"
    );
    for memtable_mib in [256, 4096] {
        let mut store = Store::new(memtable_mib * MIB, 64 * MIB);
        for gigabytes in [10, 100, 1000, 10_000] {
            store.load_until(gigabytes * 1_000_000_000);
            let Written { log, staged, staged_indexes, bottom, bottom_indexes, manifests } =
                store.written;
            let causes = [log, staged, staged_indexes, bottom, bottom_indexes, manifests];
            println!(
                "| {gigabytes} GB | {memtable_mib} MiB | {} | {} | {:.2} | {} MiB |",
                1 + store.upper_levels(),
                causes.map(|bytes| format!("{:.2}", store.share_of_load(bytes))).join(" | "),
                store.write_amplification(),
                store.largest_job_bytes / MIB,
            );
        }
    }
}
