//! How often a `File` reads, hints and allocates, and what it makes of a failing reader.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use remix_index::{
    Block, BlockSource, Compression, Damage, Entry, FileError, Run, Table, TableBuilder,
};
use remix_store::{Cache, File, Pin, ReadAt};

const PAGE: u64 = remix_index::PAGE_BYTES as u64;

type Outcome = Result<(), Box<dyn std::error::Error>>;

thread_local!(static ALLOCATED: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every request goes unchanged to the system's allocator, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        // SAFETY: the caller's guarantees are those that `System` requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller guarantees that `alloc`, and so `System`, gave this with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn bytes_allocated_by<T>(work: impl FnOnce() -> T) -> usize {
    let before = ALLOCATED.get();
    std::hint::black_box(work());
    ALLOCATED.get() - before
}

/// A reader that records its calls, and follows a script of failures and short reads.
#[derive(Clone, Debug, Default)]
struct Spy(Arc<Mutex<SpyState>>);

#[derive(Debug, Default)]
struct SpyState {
    bytes: Vec<u8>,
    script: VecDeque<Result<usize, ErrorKind>>,
    reads: usize,
    hints: Vec<Range<u64>>,
}

impl Spy {
    fn state(&self) -> MutexGuard<'_, SpyState> {
        self.0.lock().unwrap()
    }
}

impl ReadAt for Spy {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.state();
        state.reads += 1;
        let limit = state.script.pop_front().unwrap_or(Ok(buffer.len()))?;
        let mut rest = state.bytes.get(offset as usize..).unwrap_or_default();
        Read::read(&mut rest, &mut buffer[..limit])
    }

    fn will_need(&self, ranges: &[Range<u64>]) {
        self.state().hints.extend_from_slice(ranges);
    }
}

/// Notes the blocks that a table asks for, as only `remix-index` can name one.
struct Recorder<'a>(&'a [u8], RefCell<Vec<Block>>);

impl BlockSource for Recorder<'_> {
    type Error = std::convert::Infallible;
    type Pin = ();

    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut ()) -> Result<&'a [u8], Self::Error> {
        BlockSource::read(self.0, at, pin)
    }

    fn read_block<'a>(&'a self, block: Block, pin: &'a mut ()) -> Result<&'a [u8], FileError> {
        self.1.borrow_mut().push(block);
        self.0.read_block(block, pin)
    }
}

/// A table of 200 blocks of one page each, then a jumbo block of three.
struct Sample {
    bytes: Vec<u8>,
    blocks: Vec<Block>,
}

impl Sample {
    fn new(id: u64, fill: u8) -> Self {
        let mut builder = TableBuilder::new(id);
        for key in 0..=200 {
            let value = vec![fill; if key < 200 { 4000 } else { 10_000 }];
            builder.add(Entry::new(&[key], &value)).unwrap();
        }
        let bytes = builder.finish();
        let table = Table::open(Recorder(&bytes, RefCell::default()), bytes.len() as u64).unwrap();
        let mut state = Default::default();
        let blocks = (0..=200)
            .scan(table.first(), |at, index| {
                *at = table.advance(*at, index.min(1), &mut state).unwrap();
                table.entry(*at, &mut state).unwrap();
                table.source().1.borrow_mut().pop()
            })
            .collect();
        Self { bytes, blocks }
    }

    fn cached(&self, cache: &Cache) -> (File, Spy) {
        let spy = Spy::default();
        spy.state().bytes = self.bytes.clone();
        (File::cached(Box::new(spy.clone()), self.bytes.len() as u64, cache), spy)
    }

    fn block_bytes(&self, index: usize) -> &[u8] {
        let range = self.blocks[index].range();
        &self.bytes[range.start as usize..range.end as usize]
    }
}

fn damage(result: Result<&[u8], FileError<io::Error>>) -> Option<Damage> {
    match result {
        Err(FileError::Corrupt(corruption)) => Some(corruption.damage()),
        _ => None,
    }
}

#[test]
fn pinned_block_is_read_again_without_cache_or_file() -> Outcome {
    let sample = Sample::new(1, 1);
    for capacity in [0, 1 << 20] {
        let cache = Cache::new(capacity);
        let (file, spy) = sample.cached(&cache);
        let mut pin = Pin::default();
        for _ in 0..3 {
            assert_eq!(file.read_block(sample.blocks[5], &mut pin)?, sample.block_bytes(5));
        }
        assert_eq!((spy.state().reads, cache.hits(), cache.misses()), (1, 0, 1));
    }
    Ok(())
}

#[test]
fn one_pin_serves_files_whose_blocks_lie_alike() -> Outcome {
    let samples = [Sample::new(1, 1), Sample::new(1, 2)];
    assert_eq!(samples[0].blocks, samples[1].blocks);
    let cache = Cache::new(1 << 20);
    let files = samples.each_ref().map(|sample| sample.cached(&cache).0);
    let mut pin = Pin::default();
    for (file, sample) in files.iter().zip(&samples).cycle().take(4) {
        assert_eq!(file.read_block(sample.blocks[0], &mut pin)?, sample.block_bytes(0));
    }
    assert_eq!((cache.hits(), cache.misses()), (2, 2));
    Ok(())
}

#[test]
fn unchecked_bytes_bypass_the_cache_and_never_pass_for_a_block() -> Outcome {
    let (sample, cache) = (Sample::new(1, 1), Cache::new(1 << 20));
    let (file, spy) = sample.cached(&cache);
    spy.state().bytes[100] ^= 1;
    let mut pin = Pin::default();
    file.read(sample.blocks[0].range(), &mut pin)?;
    file.read(sample.blocks[0].range(), &mut pin)?;
    assert_eq!((spy.state().reads, cache.misses(), cache.used_bytes()), (1, 0, 0));
    assert_eq!(damage(file.read_block(sample.blocks[0], &mut pin)), Some(Damage::Checksum));
    assert_eq!(cache.used_bytes(), 0);
    Ok(())
}

#[test]
fn cached_block_does_not_answer_for_another_at_its_offset() -> Outcome {
    let sample = Sample::new(1, 1);
    let (file, _) = sample.cached(&Cache::new(1 << 20));
    let mut pin = Pin::default();
    file.read_block(sample.blocks[0], &mut pin)?;
    let foreign = Sample::new(2, 1).blocks[0];
    assert_eq!(damage(file.read_block(foreign, &mut pin)), Some(Damage::Checksum));
    Ok(())
}

#[test]
fn short_and_interrupted_reads_are_retried_and_others_reported() -> Outcome {
    let sample = Sample::new(1, 1);
    let (file, spy) = sample.cached(&Cache::new(1 << 20));
    let mut pin = Pin::default();
    spy.state().script = [Ok(10), Err(ErrorKind::TimedOut)].into();
    let failure = file.read_block(sample.blocks[3], &mut pin);
    assert!(matches!(failure, Err(FileError::Source(e)) if e.kind() == ErrorKind::TimedOut));

    spy.state().script = [Ok(1), Err(ErrorKind::Interrupted), Ok(2000)].into();
    assert_eq!(file.read_block(sample.blocks[3], &mut pin)?, sample.block_bytes(3));
    assert_eq!(spy.state().reads, 6);
    Ok(())
}

#[test]
fn block_past_the_end_is_corruption() {
    let (sample, cache) = (Sample::new(1, 1), Cache::new(1 << 20));
    let (shrunk, spy) = sample.cached(&cache);
    spy.state().bytes.truncate(5000);
    let mapped = File::mapped(sample.bytes[..5000].to_vec(), &cache);
    for file in [shrunk, mapped, File::cached(Box::new(spy), 5000, &cache)] {
        for &block in &sample.blocks[1..3] {
            let mut pin = Pin::default();
            assert_eq!(damage(file.read_block(block, &mut pin)), Some(Damage::Truncated));
        }
    }
}

#[test]
fn prefetch_asks_for_whole_pages_that_the_cache_lacks() -> Outcome {
    let (sample, cache) = (Sample::new(1, 1), Cache::new(1 << 20));
    let (file, spy) = sample.cached(&cache);
    for index in [2, 200] {
        file.read_block(sample.blocks[index], &mut Pin::default())?;
    }
    let hints = |ranges: &[Range<u64>]| {
        file.prefetch(ranges);
        std::mem::take(&mut spy.state().hints)
    };
    assert_eq!(hints(&[2 * PAGE + 8..2 * PAGE + 70, 9..9, u64::MAX - 1..u64::MAX]), []);
    assert_eq!(hints(&[4..8, 900..4 * PAGE + 1]), [0..2 * PAGE, 3 * PAGE..5 * PAGE]);
    assert_eq!(
        hints(&[199 * PAGE..200 * PAGE, 200 * PAGE..u64::MAX]),
        [199 * PAGE..200 * PAGE, 203 * PAGE..file.len()]
    );
    let many: Vec<_> = sample.blocks[1..200].iter().step_by(2).map(|it| it.range()).collect();
    assert_eq!(hints(&many), many);
    assert_eq!((spy.state().reads, cache.hits(), cache.misses()), (2, 0, 2));
    Ok(())
}

#[test]
fn warm_reads_and_hints_allocate_nothing() {
    let (sample, cache) = (Sample::new(1, 1), Cache::new(64 << 20));
    for file in [sample.cached(&cache).0, File::mapped(sample.bytes.clone(), &cache)] {
        let read_all = || {
            let mut pin = Pin::default();
            for &block in &sample.blocks {
                file.prefetch(&[block.range()]);
                file.read_block(block, &mut pin).unwrap();
            }
        };
        assert_eq!(bytes_allocated_by(read_all) == 0, file.is_mapped());
        assert_eq!(bytes_allocated_by(read_all), 0);
    }
}

#[test]
fn idle_cache_is_small_whatever_its_capacity() {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let bytes = bytes_allocated_by(|| Cache::new(1 << 30));
    println!("{bytes} bytes on {threads} threads");
    assert!(bytes < (32 << 10) + threads * 1024, "{bytes} bytes");
}

#[test]
fn files_that_warm_with_use_are_loaded_once_and_within_the_capacity_of_their_cache() {
    const MIB: u64 = 1 << 20;
    let (mut sample, cache) = (Sample::new(1, 1), Cache::new(4 * MIB));
    sample.bytes.resize(5 * MIB as usize / 2, 0);
    let open = || {
        let spy = Spy::default();
        let (file, loader) = (File::mapped(sample.bytes.clone(), &cache), spy.clone());
        let mut file = file.with_bulk_load(move |at| loader.will_need(&[at]));
        file.warm_with_use();
        (file, spy)
    };
    let loads_after = |(file, spy): &(File, Spy), blocks: usize| {
        for &block in &sample.blocks[..blocks] {
            file.read_block(block, &mut Pin::default()).unwrap();
        }
        spy.state().hints.clone()
    };
    let pieces = [0..MIB, MIB..2 * MIB, 2 * MIB..5 * MIB / 2];

    let first = open();
    assert_eq!(loads_after(&first, 8), []);
    assert_eq!(loads_after(&first, 9), pieces[..1]);
    assert_eq!(loads_after(&first, 100), pieces);
    assert_eq!(loads_after(&open(), 100), []);
    drop(first);
    assert_eq!(loads_after(&open(), 100), pieces);
    assert_eq!(cache.used_bytes(), 0);
}

/// Reads every value, and returns their total size.
fn scan(table: &Table<&File>) -> Result<usize, FileError<io::Error>> {
    let (mut at, mut state, mut bytes) = (table.first(), Default::default(), 0);
    for index in 0..table.entry_count() {
        at = table.advance(at, (index > 0).into(), &mut state)?;
        bytes += table.entry(at, &mut state)?.value.len();
    }
    Ok(bytes)
}

#[test]
fn blocks_with_a_dictionary_are_expanded_once() -> Outcome {
    let mut builder = TableBuilder::new(1).compression(Compression::Zstd)?.dictionary_bytes(8192);
    let mut random = fastrand::Rng::with_seed(1);
    let phrases = [(); 20].map(|()| [(); 200].map(|()| random.u8(..)));
    for key in 0..3000_u32 {
        builder.add(Entry::new(&key.to_be_bytes(), &phrases[random.usize(..20)]))?;
    }
    let (sample, cache) = (Sample { bytes: builder.finish(), blocks: vec![] }, Cache::new(8 << 20));
    // Without a dictionary, each block would have to hold a dozen of the phrases.
    assert!(sample.bytes.len() < 100_000);
    for file in [sample.cached(&cache).0, File::mapped(sample.bytes.clone(), &cache)] {
        let table = Table::open(&file, file.len())?;
        assert_eq!(scan(&table)?, 600_000);
        let misses = cache.misses();
        assert_eq!((scan(&table)?, cache.misses()), (600_000, misses));
    }
    Ok(())
}

#[test]
fn a_block_of_half_the_cache_is_read_once() -> Outcome {
    let mut builder = TableBuilder::new(1);
    builder.add(Entry::new(b"large", &vec![1; 4 << 20]))?;
    let (sample, cache) = (Sample { bytes: builder.finish(), blocks: vec![] }, Cache::new(8 << 20));
    let (file, spy) = sample.cached(&cache);
    let table = Table::open(&file, file.len())?;
    assert_eq!(scan(&table)?, 4 << 20);
    let (reads, misses) = (spy.state().reads, cache.misses());
    assert_eq!(scan(&table)?, 4 << 20);
    assert_eq!((spy.state().reads, cache.misses()), (reads, misses));
    Ok(())
}

#[test]
fn unpadded_blocks_are_hinted_whole_unless_the_cache_has_them() -> Outcome {
    let mut builder = TableBuilder::new(1);
    for key in 0..200 {
        builder.add(Entry::new(&[key], &vec![1; if key % 10 == 0 { 7000 } else { 1500 }]))?;
    }
    let (sample, cache) = (Sample { bytes: builder.finish(), blocks: vec![] }, Cache::new(8 << 20));
    let (file, spy) = sample.cached(&cache);
    let table = Table::open(&file, file.len())?;
    let hints = || {
        table.prefetch(table.first(), 0..200, &mut Default::default());
        std::mem::take(&mut spy.state().hints)
    };
    let cold = hints();
    // The second half has no padding. Only a jumbo block's later pages go without a hint.
    let pages = table.data_bytes() / PAGE / 2..table.data_bytes() / PAGE;
    let unhinted = pages.filter(|page| !cold.iter().any(|hint| hint.contains(&(page * PAGE))));
    assert!(unhinted.count() <= 10);
    scan(&table)?;
    spy.state().hints.clear();
    // This scan is long enough to read ahead.
    scan(&table)?;
    assert_eq!(hints(), []);
    Ok(())
}
