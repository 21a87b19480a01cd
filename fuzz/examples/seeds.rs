//! Writes each target's seeds into `corpus/TARGET`, where `cargo fuzz run` looks for them.

use std::path::Path;
use std::{fs, io};

use remix_fuzz::{backup, block, bucket, load, log, manifest, remix, table, values, whole_store};

fn main() -> io::Result<()> {
    write("table", table::seeds(), table::run)?;
    write("block", block::seeds(), block::run)?;
    write("remix", remix::seeds(), remix::run)?;
    write("values", values::seeds(), values::run)?;
    write("log", log::seeds(), log::run)?;
    write("manifest", manifest::seeds(), manifest::run)?;
    write("bucket", bucket::seeds(), bucket::run)?;
    write("backup", backup::seeds(), backup::run)?;
    write("whole_store", whole_store::seeds(), whole_store::run)?;
    write("load", load::seeds(), load::run)
}

fn write(target: &str, seeds: Vec<Vec<u8>>, run: fn(&[u8]) -> Option<()>) -> io::Result<()> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&folder)?;
    for (number, seed) in seeds.iter().enumerate() {
        // Or a change of format could leave a target running, and stuck at the first checksum.
        assert!(run(seed).is_some(), "{target} refuses its seed {number}");
        fs::write(folder.join(format!("seed-{number}")), seed)?;
    }
    println!("{target}: {} seeds", seeds.len());
    Ok(())
}
