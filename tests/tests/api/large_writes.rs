//! Batches and transactions that go straight into tables. The stores are in real folders, so that
//! their files are not on the heap.

use remix_db::{Batch, Db, Error, Options, Result};

use crate::heap::peak_bytes_of_thread;
use crate::support::assert_fails;

const PAIRS: u64 = 17 << 10;
const PAIR_BYTES: u64 = 1 << 10;

fn pair(number: u64) -> ([u8; 8], Vec<u8>) {
    let key = number.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes();
    (key, vec![number as u8; PAIR_BYTES as usize - key.len()])
}

fn options() -> Options {
    Options::new().background_threads(0).memtable_bytes(64 << 20)
}

/// `write` must put every pair.
fn check_peak(write: impl FnOnce(&Db) -> Result<()>) -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let db = options().open(folder.path())?;
    let peak = peak_bytes_of_thread(|| write(&db))?;
    assert!(peak <= 2 * PAIRS * PAIR_BYTES, "{peak} bytes");
    assert!(db.stats().written.log < 1000 && db.stats().transaction_bytes == 0);
    assert_eq!(db.count(..)?, PAIRS);
    for (key, value) in (0..PAIRS).map(pair) {
        assert_eq!(db.get(key)?.as_deref(), Some(&value[..]));
    }
    Ok(())
}

#[test]
fn a_large_batch_peaks_at_twice_its_size_at_most() -> Result<()> {
    check_peak(|db| {
        let mut batch = Batch::new();
        (0..PAIRS).map(pair).for_each(|(key, value)| batch.put(db, key, value));
        db.write(batch)
    })
}

#[test]
fn so_does_a_large_transaction_whether_or_not_it_reads() -> Result<()> {
    // It never reads, reads often, or reads once when it is large and then goes on.
    for reads_every in [u64::MAX, 100, PAIRS - 100] {
        check_peak(|db| {
            let mut transaction = db.transaction();
            for number in 0..PAIRS {
                let (key, value) = pair(number);
                transaction.put(db, key, value)?;
                if (number + 1) % reads_every == 0 {
                    let (key, value) = pair(number / 2);
                    assert_eq!(transaction.get(db, key)?.as_deref(), Some(&value[..]));
                }
            }
            transaction.commit()
        })?;
    }
    Ok(())
}

#[test]
fn a_large_transaction_conflicts_like_any_other() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let db = options().open(folder.path())?;
    let mut transaction = db.transaction();
    transaction.put(&db, "large", vec![0; 16 << 20])?;
    assert_eq!(transaction.view(&db).count(..)?, 1);
    db.put("phantom", "")?;
    assert_fails!(transaction.commit(), Error::Conflict);
    assert_eq!(db.count(..)?, 1);
    Ok(())
}
