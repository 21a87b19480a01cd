//! Descriptors, memory and the block cache stay within bounds, however large the store.

use std::env;
use std::process::Command;

use remix_db::{Access, Cache, Db, Options, Result};

use crate::heap::peak_bytes;
use crate::support::{by_hand, file_names, ingest, key, open, to_number};

const CHILD_VARIABLE: &str = "REMIX_IS_CHILD";

/// Runs the calling test again, alone in a process that may have 256 descriptors, and does `work`
/// there.
fn in_own_process(work: fn() -> Result<()>) -> Result<()> {
    if env::var_os(CHILD_VARIABLE).is_some() {
        return work();
    }
    let child = Command::new("sh")
        .args(["-c", r#"ulimit -n 256 && exec "$0" --exact "$1" --nocapture"#])
        .arg(env::current_exe().unwrap())
        .arg(std::thread::current().name().unwrap())
        .env(CHILD_VARIABLE, "1")
        .output()
        .unwrap();
    let [out, err] = [&child.stdout, &child.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(child.status.success() && out.contains("1 passed"), "{out}{err}");
    print!("{out}");
    Ok(())
}

fn assert_holds_keys_below(db: &Db, end: u64) -> Result<()> {
    let (mut cursor, mut count) = (db.cursor(..), 0);
    while let Some((key, _)) = cursor.next()? {
        assert_eq!(to_number(key), count);
        count += 1;
    }
    assert_eq!(count, end);
    Ok(())
}

#[test]
fn five_thousand_tables_work_with_256_descriptors() -> Result<()> {
    const KEYS: u64 = 5100;
    in_own_process(|| {
        let folder = tempfile::tempdir().unwrap();
        let options = Options::new().table_bytes(1 << 10).cache_bytes(1 << 20);
        let db = options.open(&folder)?;
        ingest(&db, &db, 0..KEYS, [7; 3000])?;
        db.close()?;
        for access in [Access::Map, Access::Pread] {
            let names = file_names(folder.path());
            assert!(names.iter().filter(|name| name.starts_with("table-")).count() >= 5000);
            let db = options.clone().access(access).open(&folder)?;
            assert_holds_keys_below(&db, KEYS)?;
            (0..KEYS).step_by(50).try_for_each(|number| db.put(key(number), [8; 3000]))?;
            db.compact(key(100)..key(400))?;
            for number in 0..KEYS {
                assert_eq!(db.get(key(number))?.unwrap()[0], 7 + u8::from(number % 50 == 0));
            }
            db.close()?;
        }
        Ok(())
    })
}

#[test]
fn a_thousand_value_files_work_with_256_descriptors() -> Result<()> {
    in_own_process(|| {
        let folder = tempfile::tempdir().unwrap();
        let options = Options::new().background_threads(0).table_bytes(1 << 10);
        let db = options.open(&folder)?;
        ingest(&db, &db, 0..1000, [7; 5000])?;
        assert_eq!(db.stats().keyspaces[0].value_files, 1000);
        for access in [Access::Map, Access::Pread] {
            let reader = options.clone().read_only(true).access(access).open(&folder)?;
            assert_eq!(
                reader.range(..).filter(|it| it.as_ref().unwrap().1 == [7; 5000]).count(),
                1000
            );
        }
        Ok(())
    })
}

#[test]
fn with_pread_a_store_ten_times_its_budgets_stays_within_one_and_a_half_times_them() -> Result<()> {
    const MEMTABLE_BYTES: u64 = 6 << 20;
    const CACHE_BYTES: u64 = 6 << 20;
    const BUDGET_BYTES: u64 = 2 * MEMTABLE_BYTES + CACHE_BYTES;
    /// Prime, and enough for ten budgets.
    const KEYS: u64 = 1_500_007;
    in_own_process(|| {
        let folder = tempfile::tempdir().unwrap();
        // The proportions are those of the defaults.
        let options = Options::new().memtable_bytes(MEMTABLE_BYTES).cache_bytes(CACHE_BYTES);
        let options = options.table_bytes(MEMTABLE_BYTES / 4).background_threads(2);
        let peak = peak_bytes(|| {
            let db = options.access(Access::Pread).open(&folder)?;
            (0..KEYS).try_for_each(|number| db.put(key(number * 611_953 % KEYS), [7; 120]))?;
            db.flush()?;
            let stats = db.stats().keyspaces.remove(0);
            assert!(stats.table_bytes + stats.staged_bytes >= 10 * BUDGET_BYTES, "{stats:?}");
            assert_holds_keys_below(&db, KEYS)?;
            db.close()
        })?;
        println!("{peak} bytes at most, with budgets of {BUDGET_BYTES}");
        assert!((MEMTABLE_BYTES..=BUDGET_BYTES * 3 / 2).contains(&peak), "{peak} bytes");
        Ok(())
    })
}

#[test]
fn one_cache_serves_several_stores_within_its_capacity() -> Result<()> {
    let cache = Cache::new(1 << 20);
    let mut stores = Vec::new();
    for value in ["first", "other"] {
        let (db, _) = open(by_hand().access(Access::Pread).cache(cache.clone()))?;
        ingest(&db, &db, 0..50_000, value)?;
        stores.push((db, value));
    }
    for (db, value) in stores.iter().chain(&stores) {
        let misses = cache.misses();
        assert_eq!(db.range(..).filter(|pair| pair.as_ref().unwrap().1 == value).count(), 50_000);
        assert!(cache.misses() > misses && db.stats().cache_misses == cache.misses());
        assert!((1 << 19..=1 << 20).contains(&cache.used_bytes()), "{cache:?}");
    }
    Ok(())
}
