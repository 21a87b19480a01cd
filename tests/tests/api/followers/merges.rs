//! A follower of a keyspace with a merge operator, which it may not have.

use remix_db::{Error, KeyspaceOptions, Options, Result};

use super::tap::Tap;
use crate::support::{assert_fails, by_hand, contents, key};

fn joining() -> Options {
    by_hand().define_merge("join", |_, older, newer| [older, b",", newer].concat())
}

#[test]
fn an_operator_that_is_set_later_applies_to_what_a_follower_already_has() -> Result<()> {
    let tap = Tap::default();
    let db = joining().open_store(tap.disk())?;
    db.put("table", "0").and_then(|()| db.flush())?;
    db.put("log", "0")?;
    let follower = joining().read_only(true).open_store(tap.clone())?;
    db.keyspace_with("default", KeyspaceOptions::new().merge_operator("join"))?;
    let mut expected = String::from("0");
    for round in 1..9 {
        let (snapshot, before) = (follower.snapshot(), expected.clone());
        ["table", "log"].iter().try_for_each(|key| db.merge(key, round.to_string()))?;
        expected += &format!(",{round}");
        if round % 3 == 0 {
            db.flush()?;
        }
        for key in ["table", "log"] {
            follower.refresh()?;
            assert_eq!(follower.get(key)?.unwrap(), *expected);
            assert_eq!(follower.at(&snapshot).get(key)?.unwrap(), *before);
        }
    }
    Ok(())
}

#[test]
fn without_the_operator_only_the_reads_that_need_a_fold_fail() -> Result<()> {
    let tap = Tap::default();
    let db = joining().open_store(tap.disk())?;
    let lists = db.keyspace_with("lists", KeyspaceOptions::new().merge_operator("join"))?;
    (0..100).try_for_each(|number| lists.put(key(number), "a")).and_then(|()| db.flush())?;
    let follower = tap.follower()?;
    (90..110).chain(90..110).try_for_each(|number| lists.merge(key(number), "b"))?;
    db.put("other", "keyspace")?;
    follower.refresh()?;

    let followed = follower.existing_keyspace("lists").unwrap();
    for number in [95, 105] {
        assert_fails!(followed.get(key(number)), Error::Undefined { name, .. } if name == "join");
    }
    assert_fails!(contents(&followed), Error::Undefined { .. });
    assert_eq!(followed.get(key(5))?.unwrap(), "a");
    assert_eq!(followed.keys(..).nth(105).transpose()?.unwrap(), *key(105));
    assert_eq!((followed.count(..)?, contents(&follower)?), (110, contents(&db)?));

    lists.compact(..)?;
    follower.refresh()?;
    assert_eq!(followed.get(key(95))?.unwrap(), "a,b,b");
    assert_eq!(contents(&followed)?, contents(&lists)?);
    Ok(())
}
