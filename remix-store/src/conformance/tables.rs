//! Checks that read real tables through a backend's files: checksums, caching and compression.

use std::error::Error;
use std::{io, thread};

use remix_index::{Compression, Damage, Entry, FileError, Run, Table, TableBuilder};

use super::{Outcome, Subject, checks, noise, write};
use crate::{Cache, File, Store};

checks![CHECKS:
    tables_read_back_through_a_cache_of_any_size,
    second_scan_is_served_from_the_cache,
    damaged_block_is_an_error_every_time,
    stores_that_share_a_cache_keep_their_own_blocks,
];

const CODECS: [Compression; 2] = [Compression::None, Compression::Lz4];

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// Mostly small values that compress, among jumbo ones that do not.
fn pairs(fill: u8) -> Pairs {
    let value = |i: usize| if i % 400 == 399 { noise(i * 20) } else { vec![fill; i % 200] };
    (0..2000).map(|i| (format!("key{i:05}").into(), value(i))).collect()
}

fn build(pairs: &Pairs, codec: Compression) -> Result<Vec<u8>, Box<dyn Error>> {
    let mut builder = TableBuilder::new(7).compression(codec)?;
    for (key, value) in pairs {
        builder.add(Entry::new(key, value))?;
    }
    Ok(builder.finish())
}

impl Subject<'_> {
    fn table(&self, store: &dyn Store, cache: &Cache) -> Result<Table<File>, Box<dyn Error>> {
        let file = store.open("table", self.access, cache)?;
        let len = file.len();
        Ok(Table::open(file, len)?)
    }
}

/// Reads each key alone and then its value, which for a jumbo entry are two different blocks.
fn scan(table: &Table<File>) -> Result<Pairs, FileError<io::Error>> {
    let (mut at, mut state) = (table.first(), Default::default());
    let mut pairs = Pairs::new();
    table.prefetch(at, 0..64, &mut state);
    for index in 0..table.entry_count() {
        at = table.advance(at, (index > 0).into(), &mut state)?;
        let key = table.key(at, &mut state)?.key.to_vec();
        pairs.push((key, table.entry(at, &mut state)?.value.to_vec()));
    }
    Ok(pairs)
}

fn tables_read_back_through_a_cache_of_any_size(subject: &mut Subject<'_>) -> Outcome {
    let pairs = pairs(1);
    for codec in CODECS {
        let (store, _lock) = subject.locked()?;
        write(&*store, "table", &build(&pairs, codec)?)?;
        for capacity in [0, 1, 20_000, 100_000, 8 << 20, u64::MAX] {
            let cache = Cache::new(capacity);
            let table = subject.table(&*store, &cache)?;
            let scans = thread::scope(|scope| {
                [(); 3].map(|()| scope.spawn(|| scan(&table))).map(|thread| thread.join())
            });
            for scanned in scans {
                let scanned = scanned.expect("a reader panicked")?;
                assert!(scanned == pairs, "{codec} through {capacity} bytes");
            }
            assert!(cache.used_bytes() <= capacity);
        }
    }
    Ok(())
}

fn second_scan_is_served_from_the_cache(subject: &mut Subject<'_>) -> Outcome {
    for codec in CODECS {
        let (store, _lock) = subject.locked()?;
        write(&*store, "table", &build(&pairs(1), codec)?)?;
        let cache = Cache::new(64 << 20);
        let table = subject.table(&*store, &cache)?;
        scan(&table)?;
        let (hits, misses) = (cache.hits(), cache.misses());
        scan(&table)?;
        if table.source().is_mapped() && codec == Compression::None {
            assert_eq!((cache.hits(), cache.misses(), cache.used_bytes()), (0, 0, 0));
        } else {
            assert!(misses > 0 && cache.hits() >= hits + misses, "{codec}");
            assert_eq!(cache.misses(), misses, "{codec}");
        }
    }
    Ok(())
}

fn damaged_block_is_an_error_every_time(subject: &mut Subject<'_>) -> Outcome {
    for codec in CODECS {
        let (store, _lock) = subject.locked()?;
        let intact = build(&pairs(1), codec)?;
        let data_bytes = Table::open(&intact[..], intact.len() as u64)?.data_bytes() as usize;
        for offset in (0..=8).map(|eighths| (data_bytes - 1) * eighths / 8) {
            let mut bytes = intact.clone();
            bytes[offset] ^= 1;
            write(&*store, "table", &bytes)?;
            let table = subject.table(&*store, &Cache::new(64 << 20))?;
            for _ in 0..2 {
                let Err(FileError::Corrupt(corruption)) = scan(&table) else {
                    return Err(format!("{codec}: damage at byte {offset} went unnoticed").into());
                };
                assert_eq!(corruption.damage(), Damage::Checksum);
                assert!(corruption.offset() <= offset as u64);
            }
            store.delete("table")?;
        }
    }
    Ok(())
}

fn stores_that_share_a_cache_keep_their_own_blocks(subject: &mut Subject<'_>) -> Outcome {
    let cache = Cache::new(64 << 20);
    for codec in CODECS {
        // The tables have the same name, id and layout.
        for pairs in [pairs(1), pairs(2)] {
            let (store, _lock) = subject.locked()?;
            write(&*store, "table", &build(&pairs, codec)?)?;
            let table = subject.table(&*store, &cache)?;
            if store.objects().is_none() {
                store.delete("table")?;
            }
            assert!(scan(&table)? == pairs, "{codec}");
        }
    }
    Ok(())
}
