//! What a store takes on disk, and that it gives space back with no call.

use fastrand::Rng;
use remix_db::{Compression, Db, KeyspaceOptions, Options, Result, SimDisk};

use crate::support::{by_hand, bytes_of, key, open, stats_of, wait_until};

const LARGE_BYTES: usize = 56_000;
const LARGE_PAIRS: u64 = 150;

fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    Rng::with_seed(seed).fill(&mut value);
    value
}

/// All but the reserve.
fn stored_bytes(disk: &SimDisk) -> u64 {
    bytes_of(disk, "")
}

#[test]
fn no_size_of_value_wastes_much() -> Result<()> {
    let sizes =
        [100, 330, 570, 680, 810, 1010, 1400, 2040, 2100, 4100, 8200, 33_000, 70_000, 1_000_000];
    for (bytes, is_apart) in sizes.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let keyspaces = match is_apart {
            true => KeyspaceOptions::new(),
            false => KeyspaceOptions::new().large_value_bytes(u64::MAX),
        };
        let ((db, disk), value) = (open(by_hand().new_keyspaces(keyspaces))?, noise(0, bytes));
        let pairs = 4_000_000 / bytes as u64;
        (0..pairs).try_for_each(|number| db.put(format!("{number:016}"), &value))?;
        db.flush()?;
        let ratio = stored_bytes(&disk) as f64 / (pairs * (16 + bytes as u64)) as f64;
        assert!((1.0..1.15).contains(&ratio), "{ratio} at {bytes} bytes; apart: {is_apart}");
    }
    Ok(())
}

#[derive(Clone, Copy, Debug)]
enum Removal {
    Delete,
    Overwrite,
    /// Of each large value by itself.
    DeleteRange,
}

/// A few large values among `small_pairs` small ones.
fn mixed(options: Options, small_pairs: u64) -> Result<(Db, SimDisk)> {
    let (db, disk) = open(options.table_bytes(4 << 20))?;
    (0..small_pairs).try_for_each(|number| db.put(key(number), "small"))?;
    for number in 0..LARGE_PAIRS {
        db.put(large_key(number, small_pairs), noise(number, LARGE_BYTES))?;
    }
    db.flush().map(|()| (db, disk))
}

fn large_key(number: u64, small_pairs: u64) -> String {
    key(number * small_pairs / LARGE_PAIRS) + "+"
}

fn remove(db: &Db, small_pairs: u64, removal: Removal) -> Result<()> {
    (0..LARGE_PAIRS).map(|it| large_key(it, small_pairs)).try_for_each(|key| match removal {
        Removal::Delete => db.delete(key),
        Removal::Overwrite => db.put(key, ""),
        Removal::DeleteRange => db.delete_range(&key..=&key),
    })
}

#[test]
fn a_few_large_values_among_many_small_pairs_give_their_space_back() -> Result<()> {
    let in_tables = KeyspaceOptions::new().large_value_bytes(u64::MAX);
    let forms =
        [KeyspaceOptions::new(), in_tables.clone(), in_tables.compression(Compression::Lz4)];
    for (form, small_pairs) in forms.iter().flat_map(|it| [(it, 600), (it, 40_000)]) {
        for removal in [Removal::Delete, Removal::Overwrite, Removal::DeleteRange] {
            let (db, disk) = mixed(by_hand().new_keyspaces(form.clone()), small_pairs)?;
            remove(&db, small_pairs, removal)?;
            db.wait_idle()?;
            let (left, most) = (stored_bytes(&disk), 2 * 25 * small_pairs + 100_000);
            assert!(left < most, "{left} bytes after {removal:?} in {form:?}: {:?}", db.stats());
            assert_eq!(db.get(key(small_pairs - 1))?.unwrap(), "small");
        }
    }
    Ok(())
}

#[test]
fn a_background_thread_gives_it_back_with_no_call() -> Result<()> {
    let (db, disk) = mixed(Options::new(), 6000)?;
    remove(&db, 6000, Removal::Delete)?;
    wait_until(|| stats_of(&db, "default").value_files == 0 && stored_bytes(&disk) < 500_000);
    Ok(())
}

#[test]
fn many_small_deletes_beside_large_values_cost_no_rewrite() -> Result<()> {
    let in_tables = KeyspaceOptions::new().large_value_bytes(u64::MAX);
    let (db, _) = mixed(by_hand().new_keyspaces(in_tables), 6000)?;
    (0..6000).try_for_each(|number| db.delete(key(number)))?;
    db.flush().and_then(|()| db.wait_idle())?;
    let dead_bytes = stats_of(&db, "default").dead_bytes;
    assert!((150_000..250_000).contains(&dead_bytes), "{dead_bytes}");
    assert_eq!(db.stats().cleanings + db.stats().split_compactions, 0);
    Ok(())
}

#[test]
fn staged_deletes_of_large_values_are_drained_once_they_add_up() -> Result<()> {
    let (db, disk) = open(by_hand().memtable_bytes(64 << 10))?;
    let mut ingest = db.ingest();
    for number in 0..100_000 {
        ingest.put(
            &db,
            key(number),
            noise(number, if number % 1000 == 0 { LARGE_BYTES } else { 0 }),
        )?;
    }
    ingest.commit()?;
    for number in (0..100_000).step_by(1000) {
        db.put(key(number), "")?;
        db.flush()?;
    }
    db.wait_idle()?;
    let stats = db.stats();
    assert!(stats.staged_flushes > 50 && stats.drains > 0, "{stats:?}");
    assert!(bytes_of(&disk, "values-") < 20 * LARGE_BYTES as u64, "{stats:?}");
    Ok(())
}

/// Records as a service might keep them, which share most of their bytes with others far away.
fn document(number: u64) -> String {
    let mut rng = Rng::with_seed(number);
    let field = |_| {
        let mut words = Rng::with_seed(rng.u64(..300));
        String::from_iter((0..60).map(|_| words.alphabetic()))
    };
    Vec::from_iter((0..6).map(field)).join(", ")
}

#[test]
fn zstandard_learns_what_blocks_share_and_a_higher_level_or_a_larger_block_takes_less() -> Result<()>
{
    let size = |options: KeyspaceOptions| {
        let (db, _) = open(by_hand().new_keyspaces(options))?;
        (0..6000).try_for_each(|number| db.put(key(number), document(number)))?;
        db.flush()?;
        assert!((0..).zip(db.range(..)).all(|(number, pair)| pair.unwrap().1 == document(number)));
        Ok::<_, remix_db::Error>(stats_of(&db, "default").table_bytes)
    };
    let [lz4, zstd] =
        [Compression::Lz4, Compression::Zstd].map(|it| KeyspaceOptions::new().compression(it));
    let (plain, usual) = (size(KeyspaceOptions::new())?, size(zstd.clone())?);
    assert!(usual < plain / 4, "{usual} of {plain}");
    assert!(usual < size(zstd.compression_level(-7))?);
    assert!(size(lz4.clone().block_bytes(60 << 10))? < size(lz4)? * 2 / 3);
    Ok(())
}
