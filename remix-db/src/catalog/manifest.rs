//! The manifest: a whole catalog in one file. `docs/store-format.md` gives every byte.

use std::sync::Arc;

use remix_index::{Compression, MAX_RUNS, SegmentSize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Catalog, KeyspaceEntry, Partition, Partitions, Staged, TableFile, Views};
use crate::codec::{Decoder, put_bytes, put_number};
use crate::files::{FileKind, FileName, Folder, StoredFile};
use crate::log::{LogExtent, LogFile};
use crate::operation::KeyspaceId;
use crate::{Bytes, KeyspaceOptions, Result};

const MAGIC: [u8; 8] = *b"REMIXMAN";
const VERSION: u32 = 1;

/// The kinds of section.
const STORE: u64 = 1;
const KEYSPACE: u64 = 2;
/// In the place of `STORE` on an object store.
const OBJECT_STORE: u64 = 3;

/// A reader that does not know the section's kind must refuse the file.
const REQUIRED: u8 = 1;

/// More bytes or entries than any file has. It keeps sums of them from overflowing.
const MAX_SIZE: u64 = 1 << 40;

/// Writes and syncs a manifest, but not its folder. Returns its size.
pub(crate) fn write(folder: &Folder, number: u64, catalog: &Catalog) -> Result<u64> {
    let name = FileKind::Manifest.numbered(number);
    // Only a stray or forged file can take a counter this far, and `read` would refuse the result.
    let next_file = folder.next_number();
    if number.max(next_file).max(catalog.next_keyspace.0) > FileName::MAX_NUMBER {
        return Err(folder.damaged(name, 0, "the numbers for files or keyspaces have run out"));
    }
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    let (kind, logs): (_, &[u64]) = match catalog.logs {
        LogExtent::Files([a, b]) => (STORE, &[a.number, a.synced_bytes, b.number, b.synced_bytes]),
        LogExtent::Objects { floor, end } => (OBJECT_STORE, &[floor, end]),
    };
    put_section(&mut bytes, kind, |out| {
        let counters = [catalog.store_id, next_file, catalog.next_keyspace.0];
        counters.iter().chain(logs).for_each(|&number| put_number(out, number));
    });
    for keyspace in &catalog.keyspaces {
        put_section(&mut bytes, KEYSPACE, |out| put_keyspace(out, keyspace));
    }
    bytes.extend_from_slice(&xxh3_64_with_seed(&bytes, number).to_le_bytes());

    let size = bytes.len() as u64;
    if folder.is_remote() {
        folder.put(name, bytes)?;
        folder.allow_numbers_from(next_file);
    } else {
        let output = folder.create(name)?;
        output.append(&bytes)?;
        output.sync()?;
    }
    Ok(size)
}

fn put_section(out: &mut Vec<u8>, kind: u64, encode: impl FnOnce(&mut Vec<u8>)) {
    let mut body = Vec::new();
    encode(&mut body);
    put_number(out, kind);
    out.push(REQUIRED);
    put_bytes(out, &body);
}

fn put_keyspace(out: &mut Vec<u8>, keyspace: &KeyspaceEntry) {
    let KeyspaceEntry { id, name, options, views: Views { staged, partitions } } = keyspace;
    put_number(out, id.0);
    put_bytes(out, name.as_bytes());
    out.extend([options.compression.code(), options.segment_size as u8]);
    put_number(out, options.table_bytes.unwrap_or(0));
    put_number(out, partitions.all().len() as u64);
    for (start, partition) in partitions.iter() {
        put_bytes(out, &start);
        put_runs(out, partition.as_ref());
    }
    out.push(staged.is_some().into());
    staged.iter().for_each(|staged| put_runs(out, staged.runs()));
}

fn put_runs(out: &mut Vec<u8>, runs: &Partition) {
    put_file(out, &runs.index);
    put_number(out, runs.live_keys);
    put_number(out, runs.tables.len() as u64);
    for table in &runs.tables {
        put_file(out, &table.file);
        [table.id, table.data_bytes, table.entries].into_iter().for_each(|n| put_number(out, n));
        put_bytes(out, &table.first_key);
        put_bytes(out, &table.last_key);
        out.extend([table.has_range_deletes.into(), table.compression.code()]);
    }
}

fn put_file(out: &mut Vec<u8>, file: &StoredFile) {
    put_number(out, file.name.number);
    put_number(out, file.bytes);
}

/// Reads a manifest, and moves the folder's counter past the numbers that it has used.
/// `None` if the file fails its checksum, as one that was being written does.
pub(crate) fn read(folder: &Arc<Folder>, name: FileName) -> Result<Option<Catalog>> {
    let bytes = folder.read(name, u64::MAX)?;
    let covered = match bytes.split_last_chunk() {
        Some((covered, &sum)) if sum == xxh3_64_with_seed(covered, name.number).to_le_bytes() => {
            covered
        }
        _ => return Ok(None),
    };
    let invalid = || folder.damaged(name, 0, "its checksum is good, but its contents are invalid");
    let (version, sections) =
        covered.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(invalid)?;
    if u32::from_le_bytes(*version) > VERSION {
        return Err(folder.newer_format(name));
    }

    let mut input = Decoder::new(sections);
    let mut known = Vec::new();
    let store = if folder.is_remote() { OBJECT_STORE } else { STORE };
    while !input.is_empty() {
        let section = (|| Some((input.number()?, input.byte()?, input.bytes()?)))();
        match section.ok_or_else(invalid)? {
            (kind, _, body) if kind == store || kind == KEYSPACE => {
                known.push((kind, Decoder::new(body)))
            }
            (_, flags, _) if flags & REQUIRED != 0 => return Err(folder.newer_format(name)),
            _ => {}
        }
    }
    decode(folder, known).map(Some).ok_or_else(invalid)
}

fn decode(folder: &Arc<Folder>, sections: Vec<(u64, Decoder<'_>)>) -> Option<Catalog> {
    let mut sections = sections.into_iter();
    let (kind, mut store) = sections.next()?;
    let (store_id, next_number, next_keyspace) =
        (store.number()?, store.number()?, store.number()?);
    let mut log = || Some(LogFile { number: store.number()?, synced_bytes: store.number()? });
    let logs = match kind {
        STORE => LogExtent::Files([log()?, log()?]),
        OBJECT_STORE => {
            let (floor, end) = (store.number()?, store.number()?);
            (floor <= end && end <= FileName::MAX_NUMBER)
                .then_some(LogExtent::Objects { floor, end })?
        }
        _ => return None,
    };
    let keyspaces = sections.map(|(kind, mut body)| {
        keyspace(folder, &mut body).filter(|_| kind == KEYSPACE && body.is_empty())
    });
    let (keyspaces, next_keyspace) =
        (keyspaces.collect::<Option<Vec<_>>>()?, KeyspaceId(next_keyspace));
    let catalog = Catalog { store_id, next_keyspace, next_file: next_number, logs, keyspaces };

    let names = catalog.names();
    let is_sound = store.is_empty()
        && next_number.max(next_keyspace.0) <= FileName::MAX_NUMBER
        && names.len() == catalog.files().count() + logs.files().len()
        && names.iter().all(|name| name.number < next_number)
        && catalog.keyspaces.is_sorted_by(|a, b| a.id < b.id)
        && catalog.keyspaces.first()?.id == KeyspaceId::DEFAULT
        && catalog.keyspaces.last()?.id < next_keyspace;
    is_sound.then(|| {
        folder.skip_numbers_below(next_number);
        catalog
    })
}

fn keyspace(folder: &Arc<Folder>, input: &mut Decoder<'_>) -> Option<KeyspaceEntry> {
    let (id, name) = (KeyspaceId(input.number()?), str::from_utf8(input.bytes()?).ok()?.into());
    let (compression, slots) = (Compression::from_code(input.byte()?)?, input.byte()?);
    let sizes = [SegmentSize::D16, SegmentSize::D32, SegmentSize::D64];
    let segment_size = sizes.into_iter().find(|&size| size as u8 == slots)?;
    let table_bytes = Some(size(input)?).filter(|&bytes| bytes != 0);
    let options = KeyspaceOptions { compression, segment_size, table_bytes };

    let partitions =
        input.list(|input| Some((Bytes::from(input.bytes()?), Arc::new(runs(folder, input)?))))?;
    let staged = match input.byte()? {
        0 => None,
        1 => Some(Staged::new(runs(folder, input)?)),
        _ => return None,
    };
    partitions.is_sorted_by(|a, b| a.0 < b.0).then(|| {
        let views = Views { staged, partitions: Arc::new(Partitions::from_iter(partitions)) };
        KeyspaceEntry { id, name, options, views }
    })
}

fn runs(folder: &Arc<Folder>, input: &mut Decoder<'_>) -> Option<Partition> {
    let (index, live_keys) = (file(folder, FileKind::Index, input)?, size(input)?);
    let tables = input.list(|input| table(folder, input).map(Arc::new))?;
    let runs = Partition::new(tables, index, live_keys);
    (runs.tables.len() <= MAX_RUNS && live_keys <= runs.entries()).then_some(runs)
}

fn table(folder: &Arc<Folder>, input: &mut Decoder<'_>) -> Option<TableFile> {
    Some(TableFile {
        file: file(folder, FileKind::Table, input)?,
        id: input.number()?,
        data_bytes: size(input)?,
        entries: size(input)?,
        first_key: input.bytes()?.into(),
        last_key: input.bytes()?.into(),
        has_range_deletes: input.byte().filter(|&flag| flag <= 1)? == 1,
        compression: Compression::from_code(input.byte()?)?,
    })
}

fn file(folder: &Arc<Folder>, kind: FileKind, input: &mut Decoder<'_>) -> Option<StoredFile> {
    Some(StoredFile::found(folder, kind.numbered(input.number()?), size(input)?))
}

fn size(input: &mut Decoder<'_>) -> Option<u64> {
    input.number().filter(|&size| size <= MAX_SIZE)
}
