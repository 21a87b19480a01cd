//! The disk cache: what it saves, its budget, and that nothing done to it changes a result.

use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use remix_db::{Bucket, Compression, Db, KeyspaceOptions, Result};
use remix_tests::files_under;
use tempfile::tempdir;

use crate::faulty::{Fault, Kind, Server};
use crate::support::{by_hand, hasty, key, reader};

const PAIRS: u64 = 20_000;
const AMPLE_BYTES: u64 = 1 << 30;

fn value(number: u64, salt: u64) -> Vec<u8> {
    let mut value = vec![0; if number.is_multiple_of(1000) { 20_000 } else { 200 }];
    Rng::with_seed(number + salt).fill(&mut value[..100]);
    value
}

fn fill(bucket: Bucket, compression: Compression, salt: u64) -> Result<Db> {
    let db = hasty().open_store(bucket)?;
    db.keyspace_with("default", KeyspaceOptions::new().compression(compression))?;
    let mut ingest = db.ingest();
    (0..PAIRS).try_for_each(|number| ingest.put(&db, key(number), value(number, salt)))?;
    ingest.commit().map(|()| db)
}

fn filled(compression: Compression) -> Result<Arc<Server>> {
    let server = Arc::<Server>::default();
    fill(server.bucket(), compression, 0)?.close().map(|()| server)
}

fn get(number: u64) -> impl Fn(&Db) -> Result<()> {
    move |db| db.get(key(number)).map(|found| assert!(found.unwrap() == value(number, 0)))
}

fn scan(salt: u64) -> impl Fn(&Db) -> Result<()> {
    move |db| {
        let found = db.range(..).map(|pair| Ok(pair?.1)).collect::<Result<Vec<_>>>()?;
        assert!(found.into_iter().eq((0..PAIRS).map(|number| value(number, salt))));
        Ok(())
    }
}

/// How many requests for tables, indexes and value files a new reader sends for `work`.
fn downloads(
    server: &Arc<Server>,
    (folder, bytes): (&Path, u64),
    work: impl Fn(&Db) -> Result<()>,
) -> Result<usize> {
    let count = Arc::new(Mutex::new(0));
    let counter = Arc::clone(&count);
    let bucket = server.bucket_with(move |kind, path| {
        *counter.lock().unwrap() += usize::from(kind == Kind::Get && path.contains('-'));
        Fault::Pass
    });
    work(&reader().open_store(bucket.disk_cache(folder, bytes))?)?;
    Ok(*count.lock().unwrap())
}

#[test]
fn a_later_process_fetches_nothing_that_an_earlier_one_has_read() -> Result<()> {
    for compression in [Compression::None, Compression::Zstd] {
        let (server, folder) = (filled(compression)?, tempdir().unwrap());
        let cache = (folder.path(), AMPLE_BYTES);
        for number in [7000, 12_345] {
            assert!(downloads(&server, cache, get(number))? > 0);
            assert_eq!(downloads(&server, cache, get(number))?, 0);
        }
        assert!(downloads(&server, cache, scan(0))? > 0);
        assert_eq!(downloads(&server, cache, get(19_999))?, 0);
    }
    Ok(())
}

#[test]
fn uploads_fill_it_and_deletions_free_it() -> Result<()> {
    let (server, folder) = (Arc::<Server>::default(), tempdir().unwrap());
    let db = fill(server.bucket().disk_cache(folder.path(), AMPLE_BYTES), Compression::None, 0)?;
    assert_eq!(downloads(&server, (folder.path(), AMPLE_BYTES), scan(0))?, 0);
    db.delete_range(..).and_then(|()| db.flush()).and_then(|()| db.wait_idle())?;
    assert_eq!(files_under(folder.path()).len(), 1);
    Ok(())
}

#[test]
fn damage_to_it_costs_only_requests() -> Result<()> {
    let (server, folder, mut rng) =
        (filled(Compression::Lz4)?, tempdir().unwrap(), Rng::with_seed(1));
    let cache = (folder.path(), AMPLE_BYTES);
    downloads(&server, cache, scan(0))?;
    for harm in 0..5 {
        let all = files_under(folder.path());
        let contents = Vec::from_iter(all.iter().map(|path| fs::read(path).unwrap()));
        for (number, (path, mut bytes)) in all.iter().zip(contents.clone()).enumerate() {
            let len = bytes.len();
            match harm {
                0 => (0..20).for_each(|_| bytes[rng.usize(..len)] ^= 1),
                1 => bytes.truncate(rng.usize(..len)),
                2 => bytes.fill(0),
                3 => bytes.clone_from(&contents[(number + 1) % all.len()]),
                _ => {
                    fs::remove_file(path).and_then(|()| fs::create_dir(path)).unwrap();
                    continue;
                }
            }
            fs::write(path, bytes).unwrap();
        }
        assert!(downloads(&server, cache, scan(0))? > 0, "harm {harm}");
        // It mends itself, unless its files cannot be written.
        downloads(&server, cache, get(12_000))?;
        assert_eq!(downloads(&server, cache, get(12_000))? == 0, harm < 4, "harm {harm}");
    }
    Ok(())
}

#[test]
fn a_cache_that_cannot_be_written_fails_no_call() -> Result<()> {
    let folder = tempdir().unwrap();
    let file = folder.path().join("file");
    fs::write(&file, "no folder").unwrap();
    for (path, bytes) in [(&*file, AMPLE_BYTES), (folder.path(), 0), (Path::new(""), 1)] {
        let server = Arc::<Server>::default();
        fill(server.bucket().disk_cache(path, bytes), Compression::None, 0)?.close()?;
        assert!(downloads(&server, (path, bytes), scan(0))? > 0);
    }
    assert_eq!(files_under(folder.path()), [file]);
    Ok(())
}

#[cfg(unix)]
#[test]
fn processes_that_share_it_keep_to_its_budget_and_to_its_own_files() -> Result<()> {
    use std::os::unix::fs::MetadataExt;

    const BUDGET: u64 = 2 << 20;
    let (server, folder) = (filled(Compression::None)?, tempdir().unwrap());
    let (cache, other) = ((folder.path(), BUDGET), folder.path().join("notes.remix-cache/1"));
    fs::create_dir(other.parent().unwrap()).and_then(|()| fs::write(&other, "")).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| downloads(&server, cache, scan(0)).unwrap());
        }
    });
    let found = files_under(folder.path()).into_iter().filter(|path| *path != other);
    let found = Vec::from_iter(found.map(|path| path.metadata().unwrap()));
    let bytes: u64 = found.iter().map(|file| 512 * file.blocks()).sum();
    assert!((1..=BUDGET).contains(&bytes) && other.exists(), "{bytes}");
    assert!(found.iter().all(|file| file.mode() & 0o077 == 0));
    // What was read last is kept.
    downloads(&server, cache, get(5))?;
    assert_eq!(downloads(&server, cache, get(5))?, 0);
    Ok(())
}

#[test]
fn stores_with_the_same_names_and_sizes_are_kept_apart() -> Result<()> {
    let (folder, original) = (tempdir().unwrap(), Arc::<Server>::default());
    by_hand().open_store(original.bucket())?.close()?;
    // Two are new stores. The others are copies, object by object, which then part ways.
    for (salt, is_copy) in [(1, false), (2, false), (3, true), (4, true)] {
        let server = Arc::<Server>::default();
        for path in original.paths().iter().filter(|_| is_copy) {
            server.overwrite(path, original.read(path));
        }
        fill(server.bucket(), Compression::None, salt)?.close()?;
        downloads(&server, (folder.path(), AMPLE_BYTES), scan(salt))?;
    }
    Ok(())
}

#[test]
fn what_the_server_sent_damaged_is_not_kept_and_a_check_reads_the_server() -> Result<()> {
    let (server, folder) = (filled(Compression::None)?, tempdir().unwrap());
    let cached = || server.bucket().disk_cache(folder.path(), AMPLE_BYTES);
    let [table] = &server.paths_of("table")[..] else { panic!("not one table") };
    let sound = server.read(table);
    for offset in [sound.len() - 30, 100] {
        let mut damaged = sound.clone();
        damaged[offset] ^= 1;
        fs::remove_dir_all(folder.path()).ok();
        server.overwrite(table, damaged.clone());
        assert!(reader().open_store(cached())?.get(key(1)).is_err());
        server.overwrite(table, sound.clone());
        get(1)(&reader().open_store(cached())?)?;
        server.overwrite(table, damaged);
        assert!(!by_hand().verify_store(cached())?.problems.is_empty());
    }
    Ok(())
}
