//! The objects that each format version wrote to a bucket, which every later release must open.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{FutureExt, TryStreamExt};
use remix_db::object_store::memory::InMemory;
use remix_db::object_store::{ObjectStore, ObjectStoreExt};
use remix_db::{Backups, Batch, Bucket, Db, Durability, Options, Result};
use remix_store::Objects;
use remix_tests::files_under;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::contents::contents;
use crate::fixture::{FORMATS, Format, options, stores};

const SUBFOLDERS: [&str; 2] = ["manifest", "log"];

/// Saves the objects that `write` leaves in a new bucket.
fn save<T>(folder: &Path, write: impl FnOnce(Bucket) -> T) {
    let objects = Arc::new(InMemory::new());
    let _kept_open = write(Bucket::new(objects.clone(), "").unwrap());
    for object in objects.list(None).try_collect::<Vec<_>>().now_or_never().unwrap().unwrap() {
        let path = folder.join(object.location.as_ref());
        let read = async { objects.get(&object.location).await?.bytes().await };
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, read.now_or_never().unwrap().unwrap()).unwrap();
    }
}

/// The bucket's last writer has only just opened it, so that the newest manifest is a claim, and
/// the log has a fence after its batches. The backup is of `db`.
pub(crate) fn write(format: &Format, db: &Db) {
    save(&format.folder().join("bucket"), |bucket| {
        let open =
            |it: Options| it.grace_period(Duration::ZERO).open_store(bucket.clone()).unwrap();
        (format.fill)(&open).0.close().unwrap();
        open(options())
    });
    save(&format.folder().join("bucket-backups"), |bucket| {
        Backups::open_store(bucket).unwrap().add(db).unwrap()
    });
}

/// `edit` may change each object.
pub(crate) fn load(folder: &Path, edit: impl Fn(&str, &mut [u8])) -> Bucket {
    let bucket = Bucket::new(Arc::new(InMemory::new()), "").unwrap();
    for path in files_under(folder) {
        let name = path.strip_prefix(folder).unwrap().to_str().unwrap();
        let mut bytes = fs::read(&path).unwrap();
        edit(name, &mut bytes);
        bucket.put(name, bytes).unwrap();
    }
    bucket
}

#[test]
fn the_bucket_of_every_format_opens_whole_and_takes_writes() {
    for format in &FORMATS {
        let (folder, mut expected) = (format.folder().join("bucket"), format.expected());
        let bucket = load(&folder, |_, _| {});
        let read = || {
            assert!(options().verify_store(bucket.clone()).unwrap().problems.is_empty());
            contents(&options().read_only(true).open_store(bucket.clone()).unwrap())
        };
        assert!(read() == expected, "{folder:?}");

        let db = options().grace_period(Duration::ZERO).open_store(bucket.clone()).unwrap();
        db.put("new", "").unwrap();
        expected.insert(("default".into(), b"new"[..].into()), Default::default());
        db.flush().and_then(|()| db.close()).unwrap();
        assert!(read() == expected, "{folder:?}");
        // The collector must know an old release's claims and fences, which stay for ever.
        let left = SUBFOLDERS.map(|subfolder| bucket.list_after(subfolder, "0", 99).unwrap().len());
        assert_eq!(left, [format.writers + 2, format.writers + 1], "{folder:?}");
    }
}

/// That release records no close.
#[test]
fn a_bucket_of_format_1_counts_as_closed_once_it_has_been_taken_over() -> Result<()> {
    let (bucket, polite) =
        (load(&stores().join("format-1/bucket"), |_, _| {}), options().take_over(false));
    assert!(matches!(polite.open_store(bucket.clone()), Err(remix_db::Error::NotClosed { .. })));
    let found = options().collect_garbage_store(bucket.clone())?;
    assert_eq!((found.collected_bytes, found.grace_period), (0, Some(Duration::from_mins(15))));
    options().open_store(bucket.clone())?.close()?;
    polite.open_store(bucket)?.close()
}

/// A release that knows only format 1 then reports a newer format, and not a damaged log.
#[test]
fn the_first_expiry_in_a_bucket_of_format_1_follows_a_manifest_of_format_2() -> Result<()> {
    let ways: [fn(&Db, SystemTime) -> Result<()>; 3] = [
        |db, expiry| db.put_until("lease", "", expiry),
        |db, expiry| {
            let mut batch = Batch::new();
            batch.put_until(db, "lease", "", expiry);
            db.write(batch)
        },
        |db, expiry| db.transact(|transaction| transaction.put_until(db, "lease", "", expiry)),
    ];
    let expiry = SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 33);
    for put_until in ways {
        let bucket = load(&stores().join("format-1/bucket"), |_, _| {});
        let objects = |subfolder| {
            let listed = bucket.list_after(subfolder, "0", 99).unwrap();
            let names = Vec::from_iter(listed.into_iter().map(|it| it.name));
            Vec::from_iter(bucket.get_all(&names).unwrap().into_iter().map(Option::unwrap))
        };
        let newer_manifests = || {
            objects("manifest")
                .iter()
                .filter(|it| !it.starts_with(b"REMIXCLM") && it[8] == 2)
                .count()
        };
        let db = options().durability(Durability::Buffered).open_store(bucket.clone())?;
        db.put("plain", "").and_then(|()| db.sync())?;
        let logs = objects("log").len();
        assert_eq!(newer_manifests(), 0);
        for _ in 0..2 {
            put_until(&db, expiry)?;
            assert_eq!((newer_manifests(), objects("log").len()), (1, logs));
        }
        db.sync()?;
        let reader = options().read_only(true).open_store(bucket.clone())?;
        assert_eq!((reader.expiry("lease")?, reader.contains_key("plain")?), (Some(expiry), true));
    }
    Ok(())
}

#[test]
fn a_claim_or_a_log_object_of_a_newer_format_is_refused() {
    let (format, version) = (stores().join("format-1/bucket"), 1000_u32.to_le_bytes());
    let newer_claims = load(&format, |name, bytes| {
        if let (Some(digits), 36) = (name.strip_prefix("manifest/"), bytes.len()) {
            bytes[8..12].copy_from_slice(&version);
            let sum = xxh3_64_with_seed(&bytes[..28], digits[..20].parse().unwrap());
            bytes[28..].copy_from_slice(&sum.to_le_bytes());
        }
    });
    let newer_logs = load(&format, |name, bytes| {
        if name.starts_with("log/") {
            bytes[24..28].copy_from_slice(&version);
            let sum = xxh3_64(&bytes[..28]) as u32;
            bytes[28..32].copy_from_slice(&sum.to_le_bytes());
        }
    });
    for bucket in [newer_claims, newer_logs] {
        let refusal = options().open_store(bucket);
        assert!(matches!(refusal, Err(remix_db::Error::NewerFormat { .. })), "{refusal:?}");
    }
}
