//! Builds the two tables and the index that the program reads. Builders need an allocator.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use remix_index::{Entry, RemixBuilder, Table, TableBuilder};

fn main() -> Result<(), Box<dyn Error>> {
    // The old table has the keys 0000 to 0999. The new one deletes each that ends in 0, and
    // overwrites each that ends in 5.
    let (mut old, mut new) = (TableBuilder::new(1), TableBuilder::new(2));
    for number in 0..1000 {
        let key = format!("{number:04}");
        old.add(Entry::new(key.as_bytes(), b"old"))?;
        match number % 10 {
            0 => new.add(Entry::tombstone(key.as_bytes()))?,
            5 => new.add(Entry::new(key.as_bytes(), b"new"))?,
            _ => {}
        }
    }
    let (old, new) = (old.finish(), new.finish());
    let runs = [Table::open(&old[..], old.len() as u64)?, Table::open(&new[..], new.len() as u64)?];
    let index = RemixBuilder::new(3).build(&runs)?;

    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("old.table"), old)?;
    fs::write(out.join("new.table"), new)?;
    fs::write(out.join("index.remix"), index)?;
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
