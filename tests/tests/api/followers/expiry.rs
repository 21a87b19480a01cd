//! A follower goes by its own clock, while its writer drops pairs by another, and by a filter.

use std::collections::BTreeMap;

use fastrand::Rng;
use remix_db::{Batch, Bytes, Db, KeyspaceOptions, Result};
use remix_tests::setting;

use super::tap::Tap;
use crate::support::{Clock, by_hand, contents, key};

const KEYS: u64 = 3000;
const DOOMED: &str = "doomed";
const NEVER: u64 = u64::MAX;

/// How far each follower's clock is ahead of the writer's.
const LEADS: [i64; 3] = [-40, 0, 15];

/// Each key's last value, with its expiry.
type Written = BTreeMap<Bytes, (String, u64)>;

/// How often a follower had a pair that had expired for the writer, and how often it lacked one that had
/// not for itself, since the writer had swept it out or filtered it.
#[derive(Debug, Default)]
struct Reached {
    outlasting: u64,
    swept: u64,
    filtered: u64,
}

fn write(db: &Db, rng: &mut Rng, now: u64, written: &mut Written) -> Result<()> {
    let (mut batch, first, pattern) = (Batch::new(), rng.u64(..KEYS), rng.u8(..6));
    let (end, soonest) = (first + rng.u64(..400), now + rng.u64(..60));
    for number in first..end {
        let value = if pattern == 0 && rng.bool() { DOOMED.into() } else { format!("at {now}") };
        let expiry = match pattern {
            0 | 1 => NEVER,
            2 | 3 => soonest,
            _ => soonest + rng.u64(..60),
        };
        match expiry {
            NEVER => batch.put(db, key(number), &value),
            _ => batch.put_until(db, key(number), &value, Clock::at(expiry)),
        }
        written.insert(key(number).as_bytes().into(), (value, expiry));
    }
    db.write(batch)
}

/// Counts and skips, which leave memos, must agree with a scan.
fn check_counts(follower: &Db, rng: &mut Rng) -> Result<()> {
    let (first, last) = (follower.first()?, follower.last()?);
    let pairs = contents(follower)?;
    assert_eq!((first.as_ref(), last.as_ref()), (pairs.first(), pairs.last()));
    assert_eq!(follower.count(..)?, pairs.len() as u64);
    let (n, end) = (rng.usize(..=pairs.len()), key(rng.u64(..KEYS)));
    assert_eq!(follower.range(..).nth(n).transpose()?.as_ref(), pairs.get(n));
    assert_eq!(follower.range(..).nth_back(n).transpose()?.as_ref(), pairs.iter().nth_back(n));
    let before_end = pairs.partition_point(|(key, _)| **key < *end.as_bytes());
    assert_eq!(follower.count(..end)?, before_end as u64);
    Ok(())
}

fn follow(seed: u64, reached: &mut Reached) -> Result<()> {
    let (tap, clock, mut rng) = (Tap::default(), Clock::default(), Rng::with_seed(seed));
    let options = clock.drives(by_hand()).memtable_bytes(64 << 10).table_bytes(16 << 10);
    let options = options.define_filter("kept", |_, value| value != DOOMED.as_bytes());
    let (mut db, filters) = (options.open_store(tap.disk())?, seed % 2 == 1);
    if filters {
        db.keyspace_with("default", KeyspaceOptions::new().compaction_filter("kept"))?;
    }
    let mut followers = Vec::new();
    for lead in LEADS {
        let clock = Clock::default();
        let follower = clock.drives(by_hand()).read_only(true).open_store(tap.clone())?;
        followers.push((follower, clock, lead));
    }
    let (mut now, mut written) = (100, Written::new());
    for _ in 0..80 {
        now += rng.u64(..6);
        clock.set(now);
        match rng.u8(..20) {
            0..10 => write(&db, &mut rng, now, &mut written)?,
            10..13 => db.flush()?,
            13..17 => db.wait_idle()?,
            17 => db.compact(key(rng.u64(..KEYS))..)?,
            18 => {
                tap.replace_disk(tap.disk().after_process_death());
                db = options.open_store(tap.disk())?;
            }
            _ => {}
        }
        for (follower, clock, lead) in &followers {
            let own_now = now.strict_add_signed(*lead);
            clock.set(own_now);
            if rng.u8(..4) == 0 {
                check_counts(follower, &mut rng)?;
                continue;
            }
            follower.refresh()?;
            check_counts(follower, &mut rng)?;
            let mut shown = contents(follower)?.into_iter().peekable();
            for (key, (value, expiry)) in &written {
                match shown.next_if(|(shown, _)| shown == key) {
                    Some((_, found)) => {
                        assert!(found == **value && *expiry > own_now, "{key:?} has {found:?}");
                        reached.outlasting += u64::from(*expiry <= now);
                    }
                    None if *expiry <= own_now => {}
                    None if *expiry <= now => reached.swept += 1,
                    None => {
                        assert!(filters && value == DOOMED && !db.contains_key(key)?, "{key:?}");
                        reached.filtered += 1;
                    }
                }
            }
            assert_eq!(shown.next(), None);
        }
    }
    Ok(())
}

#[test]
fn counts_stay_exact_and_no_older_value_shows_whatever_a_followers_clock() {
    let (first, mut reached) = (setting("REMIX_SEED").unwrap_or(0), Reached::default());
    for seed in first..first + setting("REMIX_SEEDS").unwrap_or(4) {
        println!("REMIX_SEED={seed}");
        follow(seed, &mut reached).unwrap();
    }
    assert!(reached.outlasting > 0 && reached.swept > 0 && reached.filtered > 0, "{reached:?}");
}
