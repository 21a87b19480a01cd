//! `remix-index` on an object store, with no database: two tables and their index go up, and a get
//! then costs one request.
//!
//! It uses an object store in memory. For S3, put `Bucket::from_url` in the place of `Bucket::new`.

use std::error::Error;
use std::sync::Arc;

use remix_index::{Entry, Remix, RemixBuilder, Scratch, Table, TableBuilder};
use remix_store::{Cache, Objects};
use remix_store_object::Bucket;
use remix_store_object::object_store::memory::InMemory;

fn main() -> Result<(), Box<dyn Error>> {
    let bucket = Bucket::new(Arc::new(InMemory::new()), "numbers")?;
    // An empty block cache, so that each get shows its full cost.
    let cache = Cache::new(0);

    let mut runs = Vec::new();
    for (id, step, value) in [(1, 2, "even"), (2, 3, "a multiple of three")] {
        let mut builder = TableBuilder::new(id);
        for number in (0..100_000).step_by(step) {
            builder.add(Entry::new(format!("{number:06}").as_bytes(), value.as_bytes()))?;
        }
        // What follows the data blocks is needed by every read, and so is held in memory.
        let data_bytes = builder.data_bytes();
        let (name, bytes) = (format!("table-{id}"), builder.finish());
        let len = bytes.len() as u64;
        bucket.put(&name, bytes)?;
        runs.push(Table::open(bucket.open_known(&name, len, data_bytes, &cache)?, len)?);
    }

    let index = RemixBuilder::new(3).build(&runs)?;
    let len = index.len() as u64;
    bucket.put("index", index)?;
    let view = Remix::open(bucket.open_known("index", len, 0, &cache)?, len, runs)?;

    let mut scratch = Scratch::default();
    for key in ["000004", "030003", "050003"] {
        let before = bucket.requests();
        let found = view.get(key.as_bytes(), &mut scratch)?;
        let value = found.map_or("absent".into(), |entry| entry.value.escape_ascii().to_string());
        println!("{key}: {value} (requests: {})", (bucket.requests() - before).total());
    }
    Ok(())
}
