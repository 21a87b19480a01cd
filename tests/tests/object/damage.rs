//! Objects that are damaged or lost, and what verify, repair and salvage make of them.

use std::sync::Arc;

use remix_db::{Error, Result};

use crate::faulty::{Fault, Server};
use crate::support::{assert_says, by_hand, hasty, keys, reader};

/// One table, three batches in the log, and a newest manifest that is a claim.
fn store() -> Result<Arc<Server>> {
    let server = Arc::<Server>::default();
    let db = hasty().open_store(server.bucket())?;
    db.put("a", "")?;
    db.flush()?;
    ["b", "c", "d"].into_iter().try_for_each(|key| db.put(key, ""))?;
    db.close()?;
    std::mem::forget(by_hand().open_store(server.bucket())?);
    Ok(server)
}

fn read_all(server: &Arc<Server>) -> Result<Vec<String>> {
    keys(&reader().open_store(server.bucket())?)
}

#[test]
fn any_change_to_a_manifest_a_claim_or_a_log_object_is_an_error_that_names_it() -> Result<()> {
    let server = store()?;
    // The first of each is the claim or the fence of an epoch that is over.
    for path in [&server.paths_of("manifest/")[1..], &server.paths_of("log/")[1..]].concat() {
        let intact = server.read(&path);
        let flips =
            (0..intact.len()).map(|at| [&intact[..at], &[!intact[at]], &intact[at + 1..]].concat());
        let cuts = (0..intact.len()).map(|len| intact[..len].to_vec());
        for bytes in flips.chain(cuts).chain([[&intact[..], &[0]].concat()]) {
            server.overwrite(&path, bytes);
            assert_says(read_all(&server), &format!("{path} is damaged"));
        }
        server.overwrite(&path, intact);
    }
    assert_eq!(read_all(&server)?, ["a", "b", "c", "d"]);
    Ok(())
}

#[test]
fn a_lost_log_object_is_an_error_and_salvage_saves_the_rest() -> Result<()> {
    for (number, rest) in [(1, ["a", "c", "d"]), (2, ["a", "b", "d"]), (3, ["a", "b", "c"])] {
        let (server, target) = (store()?, Arc::<Server>::default());
        let logs = server.paths_of("log/");
        // Without the last fence, only the manifest tells where the log ends.
        [&logs[number], &logs[4]].into_iter().for_each(|path| server.remove(path));
        assert_says(read_all(&server), &logs[number]);
        assert_says(by_hand().open_store(server.bucket()), &logs[number]);
        assert_eq!(by_hand().verify_store(server.bucket())?.problems.len(), 1);
        let salvage = by_hand().salvage_store(server.bucket(), target.bucket())?;
        assert_eq!((salvage.problems.len(), salvage.lost.len()), (1, 1));
        assert_eq!(read_all(&target)?, rest);
    }
    Ok(())
}

#[test]
fn lost_manifests_are_an_error_and_never_a_new_store() -> Result<()> {
    let (server, target) = (store()?, Arc::<Server>::default());
    server.paths_of("manifest/").iter().for_each(|path| server.remove(path));
    assert!(matches!(by_hand().open_store(server.bucket()), Err(Error::Corruption { .. })));
    by_hand().salvage_store(server.bucket(), target.bucket())?;
    assert_eq!(read_all(&target)?, ["a", "b", "c", "d"]);
    Ok(())
}

#[test]
fn a_close_does_not_hide_the_log_of_a_later_writer_whose_claim_is_lost() -> Result<()> {
    let server = store()?;
    by_hand().open_store(server.bucket())?.close()?;
    let later = by_hand().open_store(server.bucket())?;
    later.put("e", "")?;
    server.remove(&server.paths_of("manifest/").pop().unwrap());
    assert_eq!(read_all(&server)?, ["a", "b", "c", "d", "e"]);
    Ok(())
}

#[test]
fn a_lost_or_truncated_index_is_rebuilt() -> Result<()> {
    for kept_bytes in [None, Some(0), Some(100)] {
        let server = store()?;
        let index = &server.paths_of("index-")[0];
        match kept_bytes {
            Some(len) => server.overwrite(index, server.read(index)[..len].into()),
            None => server.remove(index),
        }
        assert_says(read_all(&server), index);
        let found = by_hand().repair_store(server.bucket())?;
        assert!(found.problems.len() == 1 && found.is_repairable());
        assert_eq!(read_all(&server)?, ["a", "b", "c", "d"]);
    }
    Ok(())
}

#[test]
fn an_outage_is_not_taken_for_damage() -> Result<()> {
    let server = store()?;
    for fault in [Fault::Busy, Fault::LostReply, Fault::Truncated] {
        let bucket = server
            .bucket_with(move |_, path| if path.contains("table-") { fault } else { Fault::Pass });
        assert_says(by_hand().verify_store(bucket), "cannot read");
    }
    Ok(())
}

#[test]
fn a_salvage_beside_a_writer_has_the_log_before_that_is_collected() -> Result<()> {
    let (server, target) = (store()?, Arc::<Server>::default());
    let collected = Arc::clone(&server);
    let bucket = server.bucket_with(move |_, path| {
        if path.contains("table-") {
            collected.paths_of("log/").iter().for_each(|log| collected.remove(log));
        }
        Fault::Pass
    });
    assert!(by_hand().salvage_store(bucket, target.bucket())?.lost.is_empty());
    assert_eq!(read_all(&target)?, ["a", "b", "c", "d"]);
    Ok(())
}
