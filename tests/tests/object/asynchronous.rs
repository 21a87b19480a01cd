//! Async calls, on an executor that is no more than a parked thread.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::{join_all, try_join_all};
use futures_util::{FutureExt, TryStreamExt};
use remix_db::{
    Access, Batch, Bytes, Compression, Db, Durability, Error, Keyspace, KeyspaceOptions, Result,
    SimDisk,
};

use crate::cold_starts::ingested;
use crate::costs::{chain_of_requests, eight_runs};
use crate::faulty::{Fault, Kind, Server};
use crate::support::{assert_says, by_hand, key, reader};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Every call's future must be `Send`, so that any executor takes it.
fn block_on<T>(work: impl Future<Output = T> + Send) -> T {
    let (waker, mut work) = (Waker::from(Arc::new(Unpark(thread::current()))), pin!(work));
    loop {
        match work.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(outcome) => return outcome,
            Poll::Pending => thread::park(),
        }
    }
}

/// A bucket keeps its requests within a share of this limit.
fn allow_descriptors(_count: u16) {
    #[cfg(unix)]
    // SAFETY: both calls take a pointer to a limit, and this one outlives them.
    unsafe {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        limit.rlim_cur = limit.rlim_cur.max(_count.into());
        libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit);
    }
}

fn batch_of(db: &Db, number: u64) -> Batch {
    let mut batch = Batch::new();
    batch.put(db, key(number), "value");
    batch.put(db, "last", key(number));
    batch
}

/// Tables, staged runs and a log, with large values, operands and deletes in each.
fn churn(db: &Db, compression: Compression) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let options = KeyspaceOptions::new().compression(compression).merge_operator("append");
    let (space, mut rng) = (db.keyspace_with("space", options)?, Rng::with_seed(1));
    let mut model = BTreeMap::<Vec<u8>, Vec<u8>>::new();
    for writes in [30_000, 300, 300, 100] {
        db.flush()?;
        for _ in 0..writes {
            let number = rng.u64(..30_000);
            let (name, end) = (key(number).into_bytes(), key(number + 30).into_bytes());
            let value = vec![rng.u8(..); if rng.u8(..100) == 0 { 9000 } else { 30 }];
            match rng.u16(..200) {
                0 => {
                    space.delete_range(&name..&end)?;
                    model.extract_if(name..end, |_, _| true).for_each(drop);
                }
                1..20 => space.delete(&name).map(|()| drop(model.remove(&name)))?,
                20..40 => {
                    space.merge(&name, &value)?;
                    model.entry(name).or_default().extend(value);
                }
                _ => space.put(&name, &value).map(|()| drop(model.insert(name, value)))?,
            }
        }
    }
    assert!(db.stats().keyspaces[1].staged_runs > 0);
    db.sync().map(|()| model)
}

async fn assert_reads_agree(
    open: impl Fn() -> Result<Db>,
    model: &BTreeMap<Vec<u8>, Vec<u8>>,
) -> Result<()> {
    let cold = || -> Result<Keyspace> { Ok(open()?.existing_keyspace("space").unwrap()) };
    let keys = Vec::from_iter((0..30_000).step_by(23).map(key));
    let expected = Vec::from_iter(
        keys.iter().map(|it| model.get(it.as_bytes()).map(|it| Bytes::from(&it[..]))),
    );
    assert!(cold()?.multi_get_async(&keys).await? == expected);
    let space = cold()?;
    assert!(try_join_all(keys.iter().map(|key| space.get_async(key))).await? == expected);
    for range in [0..30_000, 12_345..12_400, 40_000..50_000] {
        let [start, end] = [range.start, range.end].map(|it| key(it).into_bytes());
        let found: Vec<_> = cold()?.stream(&start..&end).try_collect().await?;
        let found = found.iter().map(|(key, value)| (&key[..], &value[..]));
        assert!(found.eq(model.range(start..end).map(|(key, value)| (&key[..], &value[..]))));
    }
    Ok(())
}

#[test]
fn reads_in_a_bucket_agree_with_a_model_whatever_memory_they_have() -> Result<()> {
    for (compression, bytes) in [(Compression::None, 0), (Compression::Zstd, 64 << 20)] {
        let server = Arc::<Server>::default();
        let writer = by_hand().durability(Durability::Buffered).open_store(server.bucket())?;
        let model = churn(&writer, compression)?;
        let open = || reader().cache_bytes(bytes).open_store(server.bucket().index_bytes(bytes));
        block_on(assert_reads_agree(open, &model))?;
    }
    Ok(())
}

#[test]
fn reads_in_a_folder_agree_with_a_model() -> Result<()> {
    for (compression, access) in
        [(Compression::None, Access::Map), (Compression::Lz4, Access::Pread)]
    {
        let folder = tempfile::tempdir().unwrap();
        let writer = by_hand().durability(Durability::Buffered).open(&folder)?;
        let model = churn(&writer, compression)?;
        block_on(assert_reads_agree(|| reader().access(access).open(&folder), &model))?;
    }
    Ok(())
}

#[test]
fn a_thousand_cold_gets_share_their_round_trips_and_take_no_thread() -> Result<()> {
    /// Tells which threads end the waits of a task.
    struct Witness(Waker, Arc<Mutex<Vec<Thread>>>);

    impl Wake for Witness {
        fn wake(self: Arc<Self>) {
            self.1.lock().unwrap().push(thread::current());
            self.0.wake_by_ref();
        }
    }

    allow_descriptors(1024);
    let (server, wakers) = (ingested(540_000, KeyspaceOptions::new())?, Arc::default());
    let round_trips = chain_of_requests(&server, 9, |bucket, start| {
        let db = reader().open_store(bucket)?;
        let get = |number: u64| {
            let (mut get, wakers) = (Box::pin(db.get_async(key(number * 1074))), &wakers);
            std::future::poll_fn(move |context| {
                let witness = Witness(context.waker().clone(), Arc::clone(wakers));
                get.poll_unpin(&mut Context::from_waker(&Arc::new(witness).into()))
            })
        };
        start();
        assert!(block_on(try_join_all((0..1000).map(get)))?.iter().all(Option::is_some));
        Ok(db)
    })?;
    println!("{round_trips} round trips");
    let wakers = wakers.lock().unwrap();
    assert!(round_trips < 10 && wakers.len() >= 1000);
    assert!(wakers.iter().all(|thread| thread.name() == Some("remixdb-requests")));
    Ok(())
}

#[test]
fn no_poll_waits_for_a_server_that_is_stuck() -> Result<()> {
    let (server, gate) = (eight_runs()?, Arc::new(Mutex::new(())));
    let own_gate = Arc::clone(&gate);
    let db = by_hand().open_store(server.bucket_with(move |_, _| {
        drop(own_gate.lock());
        Fault::Pass
    }))?;
    let (closed, mut stream) = (gate.lock().unwrap(), db.stream(key(10)..));
    let mut calls = [
        db.get_async(key(2)).map(|it| it.map(drop)).boxed(),
        db.multi_get_async([key(4), key(90_000)]).map(|it| it.map(drop)).boxed(),
        stream.next().map(|it| it.unwrap().map(drop)).boxed(),
        db.write_async(batch_of(&db, 1)).boxed(),
    ];
    for _ in 0..3 {
        assert!(calls.iter_mut().all(|call| call.now_or_never().is_none()));
    }
    drop(closed);
    block_on(try_join_all(calls)).map(drop)
}

#[test]
fn no_poll_reads_or_writes_a_local_disk() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let db = by_hand().open(&folder)?;
    db.put("flushed", "value").and_then(|()| db.flush()).and_then(|()| db.close())?;
    // A merge operator runs on the thread that reads the value beneath its operand.
    let threads = Arc::new(Mutex::new(Vec::new()));
    let noted = Arc::clone(&threads);
    let options = by_hand().define_merge("last", move |_: &[u8], _: &[u8], newer: &[u8]| {
        noted.lock().unwrap().push(thread::current().name().map(String::from));
        newer.to_vec()
    });
    let db = options.open(&folder)?;
    db.keyspace_with("default", KeyspaceOptions::new().merge_operator("last"))?;
    db.merge("flushed", "operand")?;
    for _ in 0..2 {
        assert_eq!(block_on(db.get_async("flushed"))?.unwrap(), "operand");
    }
    let own = thread::current().name().map(String::from);
    assert_eq!(*threads.lock().unwrap(), [Some("remixdb-async".into()), own]);
    Ok(())
}

#[test]
fn writes_keep_their_order_share_uploads_and_are_durable_when_they_return() -> Result<()> {
    let (server, is_armed) = (Arc::<Server>::default(), Arc::new(AtomicBool::new(false)));
    let (barrier, armed) = (Arc::new(Barrier::new(2)), Arc::clone(&is_armed));
    let own_barrier = Arc::clone(&barrier);
    let db = by_hand().open_store(server.bucket_with(move |_, _| {
        if armed.swap(false, SeqCst) {
            own_barrier.wait();
        }
        Fault::Pass
    }))?;
    let before = db.stats().requests.put.count;
    is_armed.store(true, SeqCst);
    let mut writes = Vec::from_iter((0..1000).map(|it| db.write_async(batch_of(&db, it)).boxed()));
    // The first upload is held up until all have been applied.
    while db.count(..)? < 1001 {
        assert!(writes.iter_mut().all(|write| write.now_or_never().is_none()));
    }
    assert!(writes.iter_mut().all(|write| write.now_or_never().is_none()));
    barrier.wait();
    block_on(try_join_all(writes))?;
    assert!(db.stats().requests.put.count - before <= 2);
    let follower = reader().open_store(server.bucket())?;
    assert_eq!(
        (follower.count(..)?, follower.get("last")?.unwrap()),
        (1001, key(999).as_bytes().into())
    );
    Ok(())
}

#[test]
fn a_sync_makes_buffered_writes_survive_a_power_cut() -> Result<()> {
    let disk = SimDisk::new();
    let db = by_hand().durability(Durability::Buffered).open_store(disk.clone())?;
    let survivors = || by_hand().open_store(disk.after_power_cut())?.count(..);
    block_on(db.write_async(batch_of(&db, 1)))?;
    assert_eq!(survivors()?, 0);
    block_on(db.sync_async())?;
    assert_eq!(survivors()?, 2);
    // No worker holds the store open.
    drop(db);
    by_hand().open_store(disk).map(drop)
}

#[test]
fn a_sync_and_a_close_wait_for_writes_whose_futures_were_dropped() -> Result<()> {
    let disk = SimDisk::new();
    let db = by_hand().durability(Durability::Buffered).open_store(disk.clone())?;
    let abandon = |numbers: std::ops::Range<u64>| {
        numbers.for_each(|number| drop(db.write_async(batch_of(&db, number)).now_or_never()));
    };
    abandon(0..3000);
    block_on(db.sync_async())?;
    assert_eq!(by_hand().open_store(disk.after_power_cut())?.count(..)?, 3001);
    abandon(3000..6000);
    db.close()?;
    assert_eq!(by_hand().open_store(disk)?.count(..)?, 6001);
    Ok(())
}

#[test]
fn failures_reach_every_caller_and_end_a_stream() -> Result<()> {
    let (server, passes) = (eight_runs()?, Arc::new(AtomicUsize::new(usize::MAX)));
    let left = Arc::clone(&passes);
    let bucket = server.bucket_with(move |kind, _| {
        let is_spent = left.fetch_update(SeqCst, SeqCst, |it| it.checked_sub(1)).is_err();
        if is_spent && kind != Kind::List { Fault::Busy } else { Fault::Pass }
    });
    let db = by_hand().open_store(bucket.retries(0, Duration::ZERO))?;
    passes.store(40, SeqCst);
    let (mut stream, mut pairs) = (db.stream(..), 0);
    while let Some(Ok((found, _))) = block_on(stream.next()) {
        assert_eq!(found, key(2 * pairs).as_bytes());
        pairs += 1;
    }
    assert!((1..80_000).contains(&pairs) && block_on(stream.next()).is_none());
    assert_says(block_on(db.get_async(key(150_000))), "busy");
    let writes = join_all((0..5).map(|number| db.write_async(batch_of(&db, number))));
    assert!(block_on(writes).iter().all(Result::is_err));
    passes.store(usize::MAX, SeqCst);
    assert!(block_on(db.get_async(key(150_000)))?.is_some());

    let _ = db.shut_down();
    let outcomes = [
        block_on(db.get_async("a")).map(drop),
        block_on(db.multi_get_async(["a"])).map(drop),
        block_on(db.stream(..).next()).unwrap().map(drop),
        block_on(db.write_async(Batch::new())),
        block_on(db.sync_async()),
    ];
    assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(Error::Closed))));
    assert_says(block_on(by_hand().open_url_async("http://host")), "s3://bucket/prefix");
    Ok(())
}

#[test]
fn a_read_inside_a_callers_function_waits_as_usual() -> Result<()> {
    let db = reader().open_store(eight_runs()?.bucket())?;
    let inner = db.get_with(key(2), |_| db.count(key(1000)..key(100_000)))?;
    assert_eq!(inner.unwrap()?, 49_500);

    let other = reader().open_store(eight_runs()?.bucket())?;
    let options = by_hand().define_merge("count", move |_: &[u8], _: &[u8], _: &[u8]| {
        other.count(key(1000)..).unwrap_or(0).to_string().into_bytes()
    });
    let db = options.open_store(Arc::<Server>::default().bucket())?;
    db.keyspace_with("default", KeyspaceOptions::new().merge_operator("count"))?;
    db.put("key", "value").and_then(|()| db.flush()).and_then(|()| db.merge("key", "operand"))?;
    assert_eq!(db.get("key")?.unwrap(), "79500");
    Ok(())
}
