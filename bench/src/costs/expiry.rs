//! What expiries cost reads, before they are reached and after.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::options::Options;
use crate::clock::Clock;
use crate::engine::{Config, Kind};
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::{Store, measure};
use crate::work::{Model, Order, Read};

const DAY: Duration = Duration::from_secs(24 * 3600);

const EXPIRED_KEYS: usize = 1_000_000;

/// The keys that never expire: few enough that the expired ones are nearly all, and many more.
const LASTING_KEYS: [usize; 2] = [50_000, 5_000_000];

/// Two stores have the same pairs, and one has a time to live. Both use the system's clock.
pub fn not_yet_reached(options: &Options) -> Result<String> {
    let mut rows = Vec::new();
    for (pairs, is_flushed) in [(options.pairs(), true), (options.pairs() / 4, false)] {
        let load = |time_to_live| {
            let config = Config { time_to_live, ..options.config(1, 4) };
            let mut store =
                Store::create(Kind::Remix, config, Model::usual(pairs), &options.folder)?;
            store.put_numbers(&Order::Random.numbers(pairs))?;
            if is_flushed {
                store.settle()?;
            }
            let expiry = store.db()?.expiry(store.model.keys.get(0))?;
            ensure!(expiry.is_some() == time_to_live.is_some(), "a key's expiry is {expiry:?}");
            store.scan_all()?;
            Ok(store)
        };
        let stores = [load(None)?, load(Some(DAY))?];
        let place = if is_flushed { "tables" } else { "the memtable" };
        for (seed, read) in (0..).zip([Read::Get, Read::Seek, Read::Scan]) {
            let [without, with] = &options.time_both(&stores, read, seed)?;
            let case = format!("{}, {} pairs in {place}", read.name(), figure(pairs as f64));
            rows.push(vec![
                case,
                without.to_string(),
                with.to_string(),
                without.over(with).times(),
            ]);
        }
    }
    let title = "Reads of keys that expire in a day";
    Ok(table(title, &["", "without an expiry, ns", "with, ns", "rate kept"], rows))
}

/// The expired keys are neighbours, in the middle of the store.
pub fn seek_past_expired(options: &Options) -> Result<String> {
    let (expired_keys, mut rows) = (options.scaled(EXPIRED_KEYS), Vec::new());
    // A quick run has no time for the larger store.
    let most_lasting = if options.is_quick() { 2 * expired_keys } else { usize::MAX };
    for lasting in LASTING_KEYS.map(|keys| options.scaled(keys).min(most_lasting)) {
        let expired = lasting / 2..lasting / 2 + expired_keys;
        let store = store_with_expired(options, lasting + expired_keys, &expired)?;

        let mut random = Rng::with_seed(2);
        let mut seek = |numbers: Range<usize>| {
            let rate = measure(&*store.engine, options.turn(), |batch| {
                let number = random.usize(numbers.clone());
                let lands_on = if expired.contains(&number) { expired.end } else { number };
                store.model.scan_past(batch, 2 * number, 2 * lands_on, 1);
            });
            anyhow::Ok(1e9 / rate?)
        };
        // Seeks start in the first hundredth of the expired keys, so that nearly all are in the way.
        // They touch little memory, and so are also compared with seeks among as few live keys.
        let starts = expired_keys / 100;
        let [mut uniform, mut narrow, mut past] = [(); 3].map(|()| Sample::default());
        for _ in 0..options.rounds {
            uniform.push(seek(0..expired.start)?);
            narrow.push(seek(0..starts)?);
            past.push(seek(expired.start..expired.start + starts)?);
        }
        let left_bytes = store.db()?.stats().keyspaces[0].expired_bytes;
        rows.push(vec![
            format!("of {} keys", figure(store.model.keys.count() as f64)),
            figure(left_bytes as f64 / f64::from(1 << 20)),
            past.to_string(),
            uniform.to_string(),
            past.over(&uniform).times(),
            narrow.to_string(),
            past.over(&narrow).times(),
        ]);
    }
    let title = format!("A seek past {} expired keys, once idle", figure(expired_keys as f64));
    let columns = [
        "",
        "expired MiB left",
        "past them, ns",
        "ordinary, ns",
        "ratio",
        "ordinary among few keys, ns",
        "ratio",
    ];
    Ok(table(&title, &columns, rows))
}

/// Loads and flushes a store, moves its clock past the expiries, and waits until it is idle again.
fn store_with_expired(options: &Options, pairs: usize, expired: &Range<usize>) -> Result<Store> {
    let clock = Clock::default();
    let mut store =
        Store::on_clock(&clock, options.config(1, 4), Model::usual(pairs), &options.folder)?;
    for (microseconds, number) in (0..).zip(Order::Random.numbers(pairs)) {
        let (key, value) = store.model.set(2 * number);
        if expired.contains(&number) {
            let expiry = clock.now() + DAY + Duration::from_micros(microseconds);
            store.db()?.put_until(key, value, expiry)?;
        } else {
            store.db()?.put(key, value)?;
        }
    }
    store.settle()?;
    ensure!(store.engine.count()? == pairs as u64, "a key has expired early");

    clock.set(2 * DAY);
    store.engine.wait_idle()?;
    expired.clone().for_each(|number| drop(store.model.remove(2 * number)));
    ensure!(store.engine.count()? == (pairs - expired.len()) as u64, "the count is wrong");
    store.scan_all()?;
    Ok(store)
}
