//! The checks of mapped blocks lapse in step with the number of reads.

#![cfg(unix)]

use std::error::Error;
use std::fs;
use std::os::unix::fs::FileExt;

use remix_index::{Entry, PAGE_BYTES, Run, Table, TableBuilder};
use remix_store::{Access, Cache, File, Store};
use remix_store_fs::FsStore;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// A table of so many blocks, each with one entry that fills `pages` pages.
fn table(
    store: &FsStore,
    name: &str,
    blocks: u32,
    pages: usize,
    cache: &Cache,
) -> Outcome<Table<File>> {
    let mut builder = TableBuilder::new(1);
    for number in 0..blocks {
        builder.add(Entry::new(&number.to_be_bytes(), &vec![7; pages * PAGE_BYTES - 100]))?;
    }
    let bytes = builder.finish();
    store.create(name)?.append(&bytes)?;
    Ok(Table::open(store.open(name, Access::Map, cache)?, bytes.len() as u64)?)
}

fn failing_blocks(table: &Table<File>) -> Outcome<usize> {
    let (mut failures, state) = (0, &mut Default::default());
    for number in 0..table.entry_count() as u32 {
        let position = table.advance(table.first(), number, state)?;
        failures += usize::from(table.entry(position, state).is_err());
    }
    Ok(failures)
}

/// Damages every block of a checked table of 512 pages, reads one page of another table `reads`
/// times, and returns how many pages of the first are then found out.
fn lapsed_pages(pages_in_a_block: usize, reads: usize) -> Outcome<usize> {
    let (folder, cache) = (tempfile::tempdir()?, Cache::new(0));
    let (store, blocks) = (FsStore::new(&folder), 512 / pages_in_a_block);
    let cold = table(&store, "cold", blocks as u32, pages_in_a_block, &cache)?;
    assert_eq!(failing_blocks(&cold)?, 0);
    // Closed files must neither hold the sweep up nor make it lose its place.
    (0..20).try_for_each(|number| table(&store, &number.to_string(), 1, 1, &cache).map(drop))?;
    let hot = table(&store, "hot", 1, 1, &cache)?;

    let file = fs::File::options().write(true).open(folder.path().join("cold"))?;
    for block in 0..blocks {
        file.write_all_at(b"rot", (block * pages_in_a_block * PAGE_BYTES + 100) as u64)?;
    }
    let state = &mut Default::default();
    (0..reads).try_for_each(|_| hot.entry(hot.first(), state).map(drop))?;
    Ok(failing_blocks(&cold)? * pages_in_a_block)
}

#[test]
fn about_a_thousand_reads_pay_for_one_page_whatever_the_size_of_its_block() -> Outcome {
    for pages_in_a_block in [1, 16] {
        // Checks lapse up to 64 pages at a time.
        let [few, half, all] =
            [0, 256 << 10, 600 << 10].map(|it| lapsed_pages(pages_in_a_block, it));
        let (few, half, all) = (few?, half?, all?);
        assert!(few <= 64 && (192..=320).contains(&half) && all == 512, "{few}, {half}, {all}");
    }
    Ok(())
}
