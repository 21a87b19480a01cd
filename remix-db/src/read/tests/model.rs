//! Long dead stretches and many counts, beside all that can make a memo false, against a `BTreeSet`.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;

use super::{by_hand, key};
use crate::{Batch, Db, Result, Transaction, View};

const KEYS: u32 = 1500;

type Keys = Rc<BTreeSet<u32>>;

fn any_range(rng: &mut Rng, longest: u32) -> Range<u32> {
    let start = rng.u32(..KEYS);
    start..start + rng.u32(1..=longest)
}

fn check_reads(rng: &mut Rng, view: &View, model: &Keys) -> Result<()> {
    let number = |key: crate::Bytes| u32::from_be_bytes(key[..].try_into().unwrap());
    for _ in 0..3 {
        let range = if rng.bool() { 0..u32::MAX } else { any_range(rng, KEYS) };
        let (bounds, n) = (key(range.start)..key(range.end), rng.usize(..KEYS as usize / 2));
        let (mut keys, mut expected) = (view.keys(&bounds), model.range(range.clone()).copied());
        let (found, expected): (Vec<_>, Vec<_>) = match rng.u8(..5) {
            0 => (keys.take(20).collect(), expected.take(20).collect()),
            1 => (keys.rev().take(20).collect(), expected.rev().take(20).collect()),
            2 => (Vec::from_iter(keys.nth(n)), Vec::from_iter(expected.nth(n))),
            3 => (Vec::from_iter(keys.nth_back(n)), Vec::from_iter(expected.nth_back(n))),
            _ => {
                assert_eq!(view.count(&bounds)?, expected.count() as u64, "{range:?}");
                continue;
            }
        };
        let found = found.into_iter().map(|key| key.map(number)).collect::<Result<Vec<_>>>()?;
        assert_eq!(found, expected, "{range:?}, {n}");
    }
    Ok(())
}

enum Write {
    Put(u32),
    Delete(u32),
    DeleteRange(Range<u32>),
}

/// Some writes of one pattern, which it also makes in `model`.
fn any_writes(rng: &mut Rng, model: &mut Keys) -> Vec<Write> {
    let writes = match rng.u8(..16) {
        0..4 => any_range(rng, 150).map(Write::Put).collect(),
        4..7 => any_range(rng, 150).map(Write::Delete).collect(),
        7 => vec![Write::DeleteRange(any_range(rng, 300))],
        8 => any_range(rng, 40).map(|it| Write::DeleteRange(it..it + 1)).collect(),
        9 => Vec::from_iter(model.iter().take(10).map(|&it| Write::Delete(it))),
        10 => Vec::from_iter(model.iter().rev().take(10).map(|&it| Write::Delete(it))),
        11 => vec![Write::Delete(rng.u32(..KEYS))],
        _ => vec![Write::Put(rng.u32(..KEYS))],
    };
    let model = Rc::make_mut(model);
    for write in &writes {
        match write {
            Write::Put(number) => drop(model.insert(*number)),
            Write::Delete(number) => drop(model.remove(number)),
            Write::DeleteRange(range) => model.retain(|it| !range.contains(it)),
        }
    }
    writes
}

fn write_batch(db: &Db, writes: Vec<Write>) -> Result<()> {
    let mut batch = Batch::new();
    for write in writes {
        match write {
            Write::Put(number) => batch.put(db, key(number), "value"),
            Write::Delete(number) => batch.delete(db, key(number)),
            Write::DeleteRange(range) => batch.delete_range(db, key(range.start)..key(range.end)),
        }
    }
    db.write(batch)
}

fn write_in(db: &Db, transaction: &mut Transaction, writes: Vec<Write>) -> Result<()> {
    writes.into_iter().try_for_each(|write| match write {
        Write::Put(number) => transaction.put(db, key(number), "value"),
        Write::Delete(number) => transaction.delete(db, key(number)),
        Write::DeleteRange(range) => transaction.delete_range(db, key(range.start)..key(range.end)),
    })
}

/// Returns how often a read found memos of dead stretches, and of counts.
fn run(seed: u64, memtable_bytes: u64) -> Result<[u32; 2]> {
    let (mut rng, db, mut model) = (Rng::with_seed(seed), by_hand(memtable_bytes), Keys::default());
    let (mut held, mut with_memos) = (Vec::<(View, Keys)>::new(), [0; 2]);
    for _ in 0..400 {
        match rng.u8(..40) {
            0..20 => write_batch(&db, any_writes(&mut rng, &mut model))?,
            20..23 => held.push((db.view(), Rc::clone(&model))),
            23..26 => drop(db.step()?),
            26 if rng.bool() => db.flush()?,
            26 => {
                // A read between the flush and the ingest leaves memos in an empty memtable.
                db.flush()?;
                check_reads(&mut rng, &db.view(), &model)?;
                let (mut ingest, range) = (db.ingest(), any_range(&mut rng, 400));
                range.clone().step_by(7).try_for_each(|it| ingest.put(&db, key(it), "value"))?;
                Rc::make_mut(&mut model).extend(range.step_by(7));
                ingest.commit()?;
            }
            27..31 => {
                let (mut transaction, mut own) = (db.transaction(), Rc::clone(&model));
                for _ in 0..rng.u8(1..6) {
                    write_in(&db, &mut transaction, any_writes(&mut rng, &mut own))?;
                    check_reads(&mut rng, &transaction.view(&db), &own)?;
                    held.extend((rng.u8(..8) == 0).then(|| (transaction.view(&db), own.clone())));
                }
                if rng.bool() {
                    transaction.commit()?;
                    model = own;
                }
            }
            _ => {
                held.drain(..held.len().saturating_sub(6));
                held.iter().try_for_each(|(view, model)| check_reads(&mut rng, view, model))?;
            }
        }
        let version = db.handle.versions.current.load_full();
        let memos = &version.layers(db.id).unwrap().active.memos;
        with_memos[0] += u32::from(!memos.dead.is_empty(Default::default()));
        with_memos[1] += u32::from(!memos.counts.is_empty(Default::default()));
        check_reads(&mut rng, &db.view(), &model)?;
    }
    Ok(with_memos)
}

#[test]
fn memos_hold_through_writes_flushes_snapshots_transactions_and_ingests() {
    for seed in 0..24 {
        let with_memos = run(seed, [8 << 10, 64 << 10, 4 << 20][seed as usize % 3]).unwrap();
        assert!(with_memos.iter().all(|&times| times > 20), "seed {seed}: {with_memos:?}");
    }
}
