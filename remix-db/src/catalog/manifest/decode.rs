//! Reading the sections of a manifest, of either version, as an edit.
//!
//! Each function gives `None` for contents that no writer could have made.

use std::sync::Arc;

use remix_index::{Compression, MAX_RUNS, SegmentSize};

use super::{KEPT_TABLE, Manifest, section};
use crate::KeyspaceOptions;
use crate::catalog::{
    Catalog, Depth, KeyspaceSettings, MAX_UPPER_LEVELS, Partition, PendingDeletes, Placed, Splice,
    TableFile, VersionEdit,
};
use crate::codec::Decoder;
use crate::files::{FileKind, FileName, Folder, StoredFile};
use crate::log::{LogExtent, LogFile};
use crate::operation::KeyspaceId;
use crate::range::Span;

/// More bytes or entries than any file has. The limit keeps sums of them from overflowing.
const MAX_SIZE: u64 = 1 << 40;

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

/// Whether each file is named once, and has a number that the store has given out.
pub(super) fn has_sound_names(catalog: &Catalog) -> bool {
    let names = catalog.names();
    names.len() == catalog.files().count() + catalog.logs.files().len()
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
    let (id, name) = (KeyspaceId(input.number()?), str::from_utf8(input.bytes()?).ok()?.into());
    let (compression, slots) = (Compression::from_code(input.byte()?)?, input.byte()?);
    let sizes = [SegmentSize::D16, SegmentSize::D32, SegmentSize::D64];
    let segment_size = sizes.into_iter().find(|&size| size as u8 == slots)?;
    let table_bytes = Some(size(input)?).filter(|&bytes| bytes != 0);
    let options = KeyspaceOptions { compression, segment_size, table_bytes };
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
    let replaced = splice.replaced_in(old).unwrap_or_default();
    let old_tables = replaced.first().map_or(&[][..], |partition| &partition.tables);
    Some(Splice { added: input.list(|input| placed(folder, input, depth, old_tables))?, ..splice })
}

/// Version 1 has a keyspace whole: its settings, its bottom level, and at most one staged view over
/// all keys, which becomes level 0.
fn keyspace_v1(
    folder: &Arc<Folder>,
    input: &mut Decoder<'_>,
    edit: &mut VersionEdit,
) -> Option<()> {
    let settings = settings(input)?;
    let mut add = |depth, added| {
        edit.splices.push(Splice { keyspace: settings.id, depth, replaced: 0..0, added });
    };
    add(Depth::Bottom, input.list(|input| placed(folder, input, Depth::Bottom, &[]))?);
    if flag(input)? {
        let partition = Arc::new(partition(folder, input, &[])?);
        add(Depth::Upper(0), vec![Placed { span: Span::default(), partition }]);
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
        pending = PendingDeletes { bytes: input.number()?, is_urgent: flag(input)? };
    }
    let mut partition = partition(folder, input, old_tables)?;
    partition.pending = pending;
    Some(Placed { span, partition: Arc::new(partition) })
}

fn partition(
    folder: &Arc<Folder>,
    input: &mut Decoder<'_>,
    old_tables: &[Arc<TableFile>],
) -> Option<Partition> {
    let index = StoredFile::found(folder, FileKind::Index.numbered(input.number()?), size(input)?);
    let live_keys = size(input)?;
    let tables = input.list(|input| table(folder, input, old_tables))?;
    let partition = Partition::new(tables, index, live_keys);
    (partition.tables.len() <= MAX_RUNS && live_keys <= partition.entries()).then_some(partition)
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
    Some(Arc::new(TableFile {
        file: StoredFile::found(folder, name, bytes),
        id: input.number()?,
        data_bytes: size(input)?,
        entries: size(input)?,
        first_key: input.bytes()?.into(),
        last_key: input.bytes()?.into(),
        has_range_deletes: flag(input)?,
        compression: Compression::from_code(input.byte()?)?,
    }))
}

fn flag(input: &mut Decoder<'_>) -> Option<bool> {
    input.byte().filter(|&flag| flag <= 1).map(|flag| flag == 1)
}

fn size(input: &mut Decoder<'_>) -> Option<u64> {
    input.number().filter(|&size| size <= MAX_SIZE)
}
