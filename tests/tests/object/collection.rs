//! Deleting what no one needs, and no more.

use std::sync::Arc;
use std::time::Duration;

use remix_db::{Db, Result};

use crate::faulty::Server;
use crate::support::{by_hand, hasty, keys, reader};

fn rewrite(db: &Db, value: &str) -> Result<()> {
    db.put("key", value)?;
    db.compact(..)
}

fn counts(server: &Server) -> [usize; 4] {
    ["table-", "index-", "manifest/", "log/"].map(|kind| server.paths_of(kind).len())
}

#[test]
fn all_goes_but_what_is_in_use_and_each_writers_claim_and_fence() -> Result<()> {
    let server = Arc::<Server>::default();
    let first = by_hand().open_store(server.bucket())?;
    ["1", "2"].into_iter().try_for_each(|value| rewrite(&first, value))?;
    let second = hasty().cache_bytes(0).open_store(server.bucket())?;
    let snapshot = second.snapshot();
    ["3", "4"].into_iter().try_for_each(|value| rewrite(&second, value))?;
    second.wait_idle()?;
    assert_eq!(counts(&server), [2, 2, 3, 2]);
    assert_eq!(second.at(&snapshot).get("key")?.unwrap(), "2");
    drop(snapshot);
    second.wait_idle()?;
    assert_eq!(counts(&server), [1, 1, 3, 2]);
    Ok(())
}

#[test]
fn a_fenced_writer_deletes_nothing_of_its_successors() -> Result<()> {
    let server = Arc::<Server>::default();
    let old = hasty().open_store(server.bucket())?;
    let new = by_hand().open_store(server.bucket())?;
    rewrite(&new, "1")?;
    new.put("in the log", "")?;
    let before = server.paths();
    old.wait_idle()?;
    old.close()?;
    assert_eq!(server.paths(), before);
    Ok(())
}

#[test]
fn writers_that_each_live_a_moment_collect_by_the_servers_clock() -> Result<()> {
    let server = Arc::<Server>::default();
    let visit = |value| {
        let db = by_hand().open_store(server.bucket())?;
        rewrite(&db, value).and_then(|()| db.close())
    };
    ["1", "2", "3"].into_iter().try_for_each(visit)?;
    let young = server.paths();
    server.age(Duration::from_mins(14));
    visit("4")?;
    assert!(young.iter().all(|path| server.paths().contains(path)));

    // It is within the grace period, although its table is about to be replaced.
    let reader = reader().open_store(server.bucket())?;
    server.age(Duration::from_mins(2));
    visit("5")?;
    let tables = young.iter().filter(|path| server.paths_of("table-").contains(path));
    assert_eq!(tables.count(), 1);
    assert_eq!((reader.get("key")?.unwrap(), keys(&reader)?.len()), (b"4"[..].into(), 1));
    Ok(())
}
