//! Reads two tables through their REMIX, with neither `std` nor an allocator.
//!
//! If any dependency used `std`, its panic handler would clash with ours; if any used `alloc`, the
//! build would fail for want of an allocator.

#![no_std]
#![no_main]

mod runtime;

use core::convert::Infallible;

use remix_index::{Cursor, Entry, Error, FileError, Remix, Scratch, Table, Visit};

// See `build.rs` for what they hold. On a device they would lie in flash.
static OLD: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/old.table"));
static NEW: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/new.table"));
static INDEX: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/index.remix"));

/// Returns how many keys a scan found.
fn check() -> Result<u64, Error<Infallible, FileError>> {
    let open =
        |id, file: &'static [u8]| Table::open(file, file.len() as u64).map_err(failed_run(id));
    let runs = [open(1, OLD)?, open(2, NEW)?];
    let view = Remix::open(INDEX, INDEX.len() as u64, &runs[..])?;

    let mut scratch = Scratch::default();
    assert_eq!(view.get(b"0314", &mut scratch)?, Some(Entry::new(b"0314", b"old")));
    assert_eq!(view.get(b"0315", &mut scratch)?, Some(Entry::new(b"0315", b"new")));
    assert_eq!(view.get(b"0320", &mut scratch)?, Some(Entry::tombstone(b"0320")));
    assert_eq!(view.get(b"1000", &mut scratch)?, None);

    // One lane for each run keeps the cursor small.
    let mut cursor = Cursor::<_, _, 2>::with_lanes(Visit::Live);
    cursor.seek(&view, b"0500")?;
    assert_eq!(cursor.entry(&view)?, Some(Entry::new(b"0501", b"old")));
    cursor.prev(&view)?;
    assert_eq!(cursor.entry(&view)?, Some(Entry::new(b"0499", b"old")));

    let mut found = 0;
    cursor.first(&view)?;
    for number in (0..1000_u32).filter(|number| number % 10 != 0) {
        let key = [1000, 100, 10, 1].map(|unit| b'0' + (number / unit % 10) as u8);
        let value = if number % 10 == 5 { b"new" } else { b"old" };
        assert_eq!(cursor.entry(&view)?, Some(Entry::new(&key, value)));
        cursor.next(&view)?;
        found += 1;
    }
    assert_eq!(cursor.entry(&view)?, None);
    Ok(found)
}

fn failed_run(id: u64) -> impl FnOnce(FileError) -> Error<Infallible, FileError> {
    move |error| Error::Run { id, error }
}
