//! Reading the sections of a manifest, of either version, as an edit.
//!
//! Each function gives `None` for contents that no writer could have made.

use std::sync::Arc;
use std::time::Duration;

use remix_index::{Compression, MAX_RUNS, PAGE_BYTES, SegmentSize};

use super::lifetime;
use super::{KEPT_TABLE, Manifest, section};
use crate::KeyspaceOptions;
use crate::catalog::{
    Catalog, Dead, Depth, EntrySizes, KeyspaceSettings, MAX_UPPER_LEVELS, Partition,
    PendingDeletes, Placed, Splice, TableFile, ValueEdit, ValueFacts, ValueFile, VersionEdit,
};
use crate::clock::Time;
use crate::codec::Decoder;
use crate::expiries::{Expiries, QUANTILES};
use crate::files::{FileKind, FileName, Folder, StoredFile};
use crate::log::{LogExtent, LogFile};
use crate::operation::KeyspaceId;
use crate::options::Setting;
use crate::range::Span;

/// More bytes or entries than any file has. The limit keeps sums of them from overflowing.
const MAX_SIZE: u64 = 1 << 40;

/// The same for the values that one table refers to.
const MAX_VALUES_SIZE: u64 = 1 << 56;

/// `old` with the manifest's edit made.
pub(super) fn apply(folder: &Arc<Folder>, manifest: &Manifest, old: &Catalog) -> Option<Catalog> {
    let mut sections = manifest.sections();
    let (kind, mut store) = sections.next()?;
    let (store_id, next_file, next_keyspace) =
        (store.number()?, store.number()?, KeyspaceId(store.number()?));
    let logs = logs(kind, &mut store)?;

    let mut edit = VersionEdit::default();
    for (kind, mut body) in sections {
        match kind {
            section::KEYSPACE_V1 if manifest.version < 2 => {
                keyspace_v1(folder, &mut body, &mut edit)?
            }
            section::KEYSPACE => edit.keyspaces.push(settings(&mut body)?),
            section::SPLICE => edit.splices.push(splice(folder, &mut body, old)?),
            section::VALUES => edit.values.push(values(folder, &mut body)?),
            section::DROP => edit.dropped.push(KeyspaceId(body.number()?)),
            _ => return None,
        }
        body.is_empty().then_some(())?;
    }
    let new = edit.applied_to(old)?;
    let is_sound = (manifest.earlier.is_empty() || store_id == old.store_id)
        && new.next_keyspace <= next_keyspace
        && next_file.max(next_keyspace.0) <= FileName::MAX_NUMBER
        && new.keyspaces.first()?.id == KeyspaceId::DEFAULT;
    is_sound.then_some(Catalog { store_id, next_keyspace, next_file, logs, ..new })
}

/// The store's id and its log, which every manifest has whole.
pub(super) fn store_and_logs(manifest: &Manifest) -> Option<(u64, LogExtent)> {
    let (kind, mut store) = manifest.sections().next()?;
    let (store_id, _next_file, _next_keyspace) =
        (store.number()?, store.number()?, store.number()?);
    Some((store_id, logs(kind, &mut store)?))
}

/// Whether each file is named once, and has a number that the store has given out.
pub(super) fn has_sound_names(catalog: &Catalog) -> bool {
    let names = catalog.names();
    names.len() == catalog.files().count() + catalog.logs.files().len()
        && catalog.value_files().all(|it| *it.file.facts.origins.end() < catalog.next_file)
        && names.iter().all(|name| name.number < catalog.next_file)
}

fn logs(kind: u64, input: &mut Decoder<'_>) -> Option<LogExtent> {
    let mut pairs = Vec::new();
    while !input.is_empty() {
        pairs.push((input.number()?, input.number()?));
    }
    match (kind, &pairs[..]) {
        (section::FOLDER, [_, _, ..]) => {
            let file = |(number, synced_bytes)| LogFile { number, synced_bytes };
            Some(LogExtent::Files(pairs.into_iter().map(file).collect()))
        }
        (section::BUCKET, &[(floor, end)]) if floor <= end && end <= FileName::MAX_NUMBER => {
            Some(LogExtent::Objects { floor, end })
        }
        _ => None,
    }
}

fn settings(input: &mut Decoder<'_>) -> Option<KeyspaceSettings> {
    let mut settings = settings_v1(input)?;
    let options = &mut settings.options;
    (options.compression_level, options.block_bytes) = ((input.byte()? as i8).into(), size(input)?);
    options.large_value_bytes = Some(input.number()?).filter(|&bytes| bytes != 0);
    options.merge_operator = function_name(input)?;
    options.compaction_filter = match (function_name(input)?, flag(input)?) {
        (Some(name), true) => Setting::On(name),
        (None, true) => Setting::Off,
        (None, false) => Setting::Unnamed,
        (Some(_), false) => return None,
    };
    if let nanoseconds @ 1.. = input.number()? {
        options.time_to_live = Setting::On(Duration::from_nanos(nanoseconds));
    }
    options.check_ranges().is_ok().then_some(settings)
}

/// An empty name stands for none.
fn function_name(input: &mut Decoder<'_>) -> Option<Option<Arc<str>>> {
    Some(Some(str::from_utf8(input.bytes()?).ok()?).filter(|it| !it.is_empty()).map(Into::into))
}

fn settings_v1(input: &mut Decoder<'_>) -> Option<KeyspaceSettings> {
    let (id, name) = (KeyspaceId(input.number()?), str::from_utf8(input.bytes()?).ok()?.into());
    let (compression, slots) = (Compression::from_code(input.byte()?)?, input.byte()?);
    let sizes = [SegmentSize::D16, SegmentSize::D32, SegmentSize::D64];
    let segment_size = sizes.into_iter().find(|&size| size as u8 == slots)?;
    let table_bytes = Some(size(input)?).filter(|&bytes| bytes != 0);
    let options =
        KeyspaceOptions { compression, segment_size, table_bytes, ..KeyspaceOptions::new() };
    Some(KeyspaceSettings { id, name, options })
}

fn splice(folder: &Arc<Folder>, input: &mut Decoder<'_>, old: &Catalog) -> Option<Splice> {
    let keyspace = KeyspaceId(input.number()?);
    let mut count = || usize::try_from(input.number()?).ok();
    let depth = match count()? {
        0 => Depth::Bottom,
        level @ 1..=MAX_UPPER_LEVELS => Depth::Upper(level - 1),
        _ => return None,
    };
    let first = count()?;
    let replaced = first..first.checked_add(count()?)?;
    let splice = Splice { keyspace, depth, replaced, added: Vec::new() };
    let replaced = old.replaced_by(&splice).unwrap_or_default();
    let old_tables = replaced.first().map_or(&[][..], |partition| &partition.tables);
    Some(Splice { added: input.list(|input| placed(folder, input, depth, old_tables))?, ..splice })
}

/// Version 1 has a keyspace whole: its settings, its bottom level, and at most one staged view over
/// all keys, which becomes level 0. It is held to the rules of version 2, or its migration would
/// write a manifest that no opening accepts.
fn keyspace_v1(
    folder: &Arc<Folder>,
    input: &mut Decoder<'_>,
    edit: &mut VersionEdit,
) -> Option<()> {
    let settings = settings_v1(input).filter(|it| it.options.check_ranges().is_ok())?;
    let partition = |input: &mut Decoder<'_>| {
        let table = |input: &mut Decoder<'_>| {
            let name = FileKind::Table.numbered(input.number()?);
            let bytes = size(input).filter(|&bytes| bytes != KEPT_TABLE)?;
            table_v1(StoredFile::found(folder, name, bytes), input).map(Arc::new)
        };
        partition_v1(folder, input, table).map(Arc::new)
    };
    let mut add = |depth, added| {
        edit.splices.push(Splice { keyspace: settings.id, depth, replaced: 0..0, added });
    };
    let placed = |input: &mut Decoder<'_>| {
        Some(Placed { span: Span::new(input.bytes()?, None), partition: partition(input)? })
    };
    add(Depth::Bottom, input.list(placed)?);
    if flag(input)? {
        add(Depth::Upper(0), vec![Placed { span: Span::default(), partition: partition(input)? }]);
    }
    edit.keyspaces.push(settings);
    Some(())
}

fn placed(
    folder: &Arc<Folder>,
    input: &mut Decoder<'_>,
    depth: Depth,
    old_tables: &[Arc<TableFile>],
) -> Option<Placed> {
    let (mut span, mut pending) = (Span::new(input.bytes()?, None), PendingDeletes::default());
    if depth != Depth::Bottom {
        span.end = Some(input.bytes()?).filter(|end| !end.is_empty()).map(Into::into);
        let (bytes, sampled_bytes) = (input.number()?, input.number()?);
        pending = PendingDeletes { bytes, sampled_bytes, is_urgent: flag(input)? };
    }
    let mut partition = partition_v1(folder, input, |input| table(folder, input, old_tables))?;
    partition.pending = pending;
    for part in &mut partition.top_of_tree {
        let start = size(input)?;
        *part = start..start.checked_add(size(input)?)?;
    }
    if flag(input)? {
        let dead = partition.tables.iter().map(|table| dead(input, table));
        partition.dead = dead.collect::<Option<Vec<_>>>()?.into();
    }
    Some(Placed { span, partition: Arc::new(partition) })
}

/// The fields of a partition that both versions have.
fn partition_v1(
    folder: &Arc<Folder>,
    input: &mut Decoder<'_>,
    table: impl FnMut(&mut Decoder<'_>) -> Option<Arc<TableFile>>,
) -> Option<Partition> {
    let index = StoredFile::found(folder, FileKind::Index.numbered(input.number()?), size(input)?);
    let live_keys = size(input)?;
    let partition = Partition::new(input.list(table)?, index, live_keys);
    (partition.tables.len() <= MAX_RUNS && live_keys <= partition.entries()).then_some(partition)
}

fn dead(input: &mut Decoder<'_>, table: &TableFile) -> Option<Dead> {
    let (table_bytes, value_bytes) = (input.number()?, input.number()?);
    let is_sound = table_bytes <= table.data_bytes && value_bytes <= table.sizes.value_bytes;
    is_sound.then_some(Dead { table_bytes, value_bytes })
}

fn table(
    folder: &Arc<Folder>,
    input: &mut Decoder<'_>,
    old_tables: &[Arc<TableFile>],
) -> Option<Arc<TableFile>> {
    let (name, bytes) = (FileKind::Table.numbered(input.number()?), size(input)?);
    if bytes == KEPT_TABLE {
        return old_tables.iter().find(|table| table.file.name == name).cloned();
    }
    let mut table = table_v1(StoredFile::found(folder, name, bytes), input)?;
    table.sizes = EntrySizes {
        raw_bytes: size(input)?,
        value_bytes: input.number().filter(|&bytes| bytes <= MAX_VALUES_SIZE)?,
        largest_bytes: size(input)?,
    };
    (table.large_value_bytes, table.has_unfolded) = (input.number()?, flag(input)?);
    match input.byte()? {
        lifetime::LASTING => {}
        lifetime::EXPIRING => table.expiries = Some(expiries(input)?.into()),
        lifetime::TOMBSTONES => table.has_only_tombstones = true,
        _ => return None,
    }
    Some(Arc::new(table))
}

fn expiries(input: &mut Decoder<'_>) -> Option<Expiries> {
    let (has_lasting, bytes, earliest) = (flag(input)?, input.number()?, Time(input.number()?));
    let (mut quantiles, mut last) = ([earliest; QUANTILES], earliest);
    for quantile in &mut quantiles {
        last = Time(last.0.checked_add(input.number()?)?);
        *quantile = last;
    }
    (last != Time::NEVER).then_some(Expiries { earliest, quantiles, bytes, has_lasting })
}

/// Version 1 tells nothing of the entries' sizes. They are taken to be a little uneven, so that
/// garbage is counted exactly, and sampled sparsely.
fn table_v1(file: StoredFile, input: &mut Decoder<'_>) -> Option<TableFile> {
    let (id, data_bytes, entries) = (input.number()?, size(input)?, size(input)?);
    let largest_bytes = data_bytes.min(PAGE_BYTES as u64 + 4 * data_bytes / entries.max(1));
    Some(TableFile {
        file,
        id,
        data_bytes,
        entries,
        first_key: input.bytes()?.into(),
        last_key: input.bytes()?.into(),
        has_range_deletes: flag(input)?,
        compression: Compression::from_code(input.byte()?)?,
        sizes: EntrySizes { raw_bytes: data_bytes, value_bytes: 0, largest_bytes },
        large_value_bytes: u64::MAX,
        has_unfolded: false,
        has_only_tombstones: false,
        expiries: None,
    })
}

fn values(folder: &Arc<Folder>, input: &mut Decoder<'_>) -> Option<ValueEdit> {
    Some(ValueEdit {
        keyspace: KeyspaceId(input.number()?),
        removed: input.list(Decoder::number)?,
        added: input.list(|input| value_file(folder, input))?,
        live_bytes: input.list(|input| Some((input.number()?, input.number()?)))?,
    })
}

fn value_file(folder: &Arc<Folder>, input: &mut Decoder<'_>) -> Option<Arc<ValueFile>> {
    let file = StoredFile::found(folder, FileKind::Values.numbered(input.number()?), size(input)?);
    let facts = ValueFacts {
        id: input.number()?,
        origins: input.number()?..=input.number()?,
        directory_offset: size(input)?,
        values: size(input)?,
        value_bytes: size(input)?,
        least_key: input.bytes()?.into(),
        greatest_key: input.bytes()?.into(),
        compression: Compression::from_code(input.byte()?)?,
    };
    // No file is empty, and each reference counts for a byte at least.
    (1..=facts.value_bytes).contains(&facts.values).then(|| Arc::new(ValueFile::new(file, facts)))
}

fn flag(input: &mut Decoder<'_>) -> Option<bool> {
    input.byte().filter(|&flag| flag <= 1).map(|flag| flag == 1)
}

fn size(input: &mut Decoder<'_>) -> Option<u64> {
    input.number().filter(|&size| size <= MAX_SIZE)
}
