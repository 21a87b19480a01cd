//! Our side: tables under a REMIX, opened as the database opens them.

use std::path::Path;
use std::rc::Rc;

use anyhow::Result;
use remix_index::{
    Entry, Kernel, LendingCursor, Remix, RemixBuilder, Scratch, SegmentSearch, SegmentSize, Table,
    TableBuilder, Visit,
};
use remix_store::{Access, Cache, File, Store};
use remix_store_fs::FsStore;

use super::data;
use super::workload::{Reader, SCAN_PAIRS};

pub type View = Remix<File, Rc<[Table<File>]>>;
type Cursor<'v> = LendingCursor<'v, File, Table<File>>;

/// As in the database, a scan of more runs than this starts on all of them during its seek.
const FEW_RUNS: usize = 2;

/// One way to build and search the index.
#[derive(Clone, Copy, PartialEq)]
pub struct Variant {
    pub segment_size: SegmentSize,
    /// The paper's searches get the paper's index, which has no split bits or tags.
    pub search: SegmentSearch,
    pub kernel: Kernel,
    pub reuses_cursor: bool,
}

impl Default for Variant {
    fn default() -> Self {
        Self {
            segment_size: SegmentSize::default(),
            search: SegmentSearch::default(),
            kernel: Kernel::detect(),
            reuses_cursor: true,
        }
    }
}

/// The table files, which all variants share.
pub struct Tables<'a> {
    folder: &'a Path,
    tables: Rc<[Table<File>]>,
}

impl<'a> Tables<'a> {
    pub fn write(folder: &'a Path, runs: &[Vec<u64>]) -> Result<Self> {
        let mut tables = Vec::new();
        for (id, pairs) in (1..).zip(runs) {
            let mut builder = TableBuilder::new(id);
            for &pair in pairs {
                builder.add(Entry::new(&data::stored_key(pair), &data::value(pair)))?;
            }
            let name = format!("{id}.table");
            std::fs::write(folder.join(&name), builder.finish())?;
            let file = map(folder, &name)?;
            let file_bytes = file.len();
            tables.push(Table::open(file, file_bytes)?);
        }
        Ok(Self { folder, tables: tables.into() })
    }

    /// Builds the variant's index, unless an earlier variant has the same one.
    pub fn index(&self, variant: Variant) -> Result<View> {
        let has_extras = variant.search == SegmentSearch::SplitBits;
        let name = format!("{:?}-{has_extras}.remix", variant.segment_size);
        if !self.folder.join(&name).exists() {
            let builder = RemixBuilder::new(0).segment_size(variant.segment_size);
            let index = builder.split_bits(has_extras).tags(has_extras).build(&self.tables)?;
            std::fs::write(self.folder.join(&name), index)?;
        }
        let file = map(self.folder, &name)?;
        let file_bytes = file.len();
        let view = Remix::open(file, file_bytes, self.tables.clone())?;
        Ok(view.with_search(variant.search).with_kernel(variant.kernel))
    }
}

fn map(folder: &Path, name: &str) -> Result<File> {
    let file = FsStore::new(folder).open(name, Access::Map, &Cache::new(0))?;
    anyhow::ensure!(file.is_mapped(), "{name} could not be mapped");
    Ok(file)
}

pub struct RemixReader<'v> {
    view: &'v View,
    /// `None` to make one for each operation.
    cursor: Option<Cursor<'v>>,
}

impl<'v> RemixReader<'v> {
    pub fn new(view: &'v View, variant: Variant) -> Self {
        Self { view, cursor: variant.reuses_cursor.then(|| Cursor::with_lanes(Visit::Live)) }
    }
}

impl Reader for RemixReader<'_> {
    fn seek(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        match &mut self.cursor {
            Some(cursor) => seek(self.view, cursor, key, out),
            None => seek(self.view, &mut Cursor::with_lanes(Visit::Live), key, out),
        }
    }

    fn scan(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        match &mut self.cursor {
            Some(cursor) => scan(self.view, cursor, key, out),
            None => scan(self.view, &mut Cursor::with_lanes(Visit::Live), key, out),
        }
    }

    fn get(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if let Some(entry) = self.view.get(key, &mut Scratch::default())? {
            out.extend_from_slice(entry.value);
        }
        Ok(())
    }
}

fn seek(view: &View, cursor: &mut Cursor<'_>, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let cursor = cursor.release();
    cursor.seek(view, key)?;
    if let Some(entry) = cursor.entry(view)? {
        out.extend_from_slice(entry.key);
    }
    Ok(())
}

fn scan<'v>(view: &'v View, cursor: &mut Cursor<'v>, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
    cursor.move_and_read(view, true, |cursor, view| {
        if view.runs().len() <= FEW_RUNS {
            return cursor.seek(view, key);
        }
        let mut begun = view.begin_seek(key);
        while view.go_on(&mut begun) {}
        cursor.prepare_end(view, &mut begun, true);
        cursor.end_seek(view, begun)
    })?;
    for _ in 0..SCAN_PAIRS {
        let Some((key, value)) = cursor.pair() else { break };
        out.extend_from_slice(key);
        out.extend_from_slice(value);
        if !cursor.next_if(|_| true) {
            cursor.next_in_place(view, true)?;
        }
    }
    Ok(())
}

/// The paper compares segment sizes at this many runs.
pub const VARIANT_RUNS: usize = 8;

/// The default first, and then its neighbours.
pub fn variants() -> Vec<(String, Variant)> {
    let default = Variant::default();
    let mut variants = vec![
        (format!("default: split bits, tags, D = 32, {}", default.kernel.name()), default),
        ("a new cursor for each seek".into(), Variant { reuses_cursor: false, ..default }),
    ];
    for kernel in Kernel::available().skip(1) {
        variants.push((format!("{} kernel", kernel.name()), Variant { kernel, ..default }));
    }
    let sizes = [SegmentSize::D16, SegmentSize::D32, SegmentSize::D64];
    for (name, search, sizes) in [
        ("split bits", SegmentSearch::SplitBits, &[SegmentSize::D16, SegmentSize::D64][..]),
        ("the paper's full search", SegmentSearch::Full, &sizes),
        ("the paper's partial search", SegmentSearch::Partial, &sizes),
        ("the paper's same-block search", SegmentSearch::SameBlock, &[SegmentSize::D32]),
    ] {
        for &segment_size in sizes {
            let name = format!("{name}, D = {}", segment_size as u8);
            variants.push((name, Variant { search, segment_size, ..default }));
        }
    }
    variants
}
