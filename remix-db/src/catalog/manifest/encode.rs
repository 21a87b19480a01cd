//! Writing an edit as the sections of a manifest.

use std::sync::Arc;

use super::envelope::ManifestBuilder;
use super::lifetime;
use super::{KEPT_TABLE, Tenure, section};
use crate::catalog::{
    Catalog, Depth, EntrySizes, KeyspaceSettings, Partition, Placed, Splice, TableFile, ValueEdit,
    ValueFile, VersionEdit,
};
use crate::codec::{put_bytes, put_number};
use crate::log::LogExtent;
use crate::options::Setting;

/// Manifest `number`, which makes `old` into `new`. `earlier` is the chain that holds `old`.
pub(super) fn encode(
    number: u64,
    earlier: &[u64],
    (old, edit, new): (&Catalog, &VersionEdit, &Catalog),
    next_file: u64,
    tenure: Option<Tenure>,
) -> Vec<u8> {
    let mut manifest = ManifestBuilder::new();
    let (kind, logs) = match &new.logs {
        LogExtent::Files(files) => {
            (section::FOLDER, files.iter().flat_map(|it| [it.number, it.synced_bytes]).collect())
        }
        LogExtent::Objects { floor, end } => (section::BUCKET, vec![*floor, *end]),
    };
    manifest.section(kind, |out| {
        let counters = [new.store_id, next_file, new.next_keyspace.0];
        counters.into_iter().chain(logs).for_each(|number| put_number(out, number));
    });
    if !earlier.is_empty() {
        manifest.chain(earlier);
    }
    for keyspace in &edit.keyspaces {
        manifest.section(section::KEYSPACE, |out| put_keyspace(out, keyspace));
    }
    for splice in &edit.splices {
        let replaced = old.replaced_by(splice).unwrap_or_default();
        manifest.section(section::SPLICE, |out| put_splice(out, splice, replaced));
    }
    for values in &edit.values {
        manifest.section(section::VALUES, |out| put_values(out, values));
    }
    for id in &edit.dropped {
        manifest.section(section::DROP, |out| put_number(out, id.0));
    }
    if let Some(tenure) = tenure {
        manifest.section(section::TENURE, |out| tenure.encode(out));
    }
    manifest.finish(number)
}

fn put_keyspace(out: &mut Vec<u8>, KeyspaceSettings { id, name, options }: &KeyspaceSettings) {
    put_number(out, id.0);
    put_bytes(out, name.as_bytes());
    out.extend([options.compression.code(), options.segment_size as u8]);
    put_number(out, options.table_bytes.unwrap_or(0));
    out.push(options.compression_level as u8);
    put_number(out, options.block_bytes);
    put_number(out, options.large_value_bytes.unwrap_or(0));
    put_bytes(out, options.get_merge_operator().unwrap_or_default().as_bytes());
    put_bytes(out, options.get_compaction_filter().unwrap_or_default().as_bytes());
    out.push((options.compaction_filter != Setting::Unnamed).into());
    put_number(out, options.get_time_to_live().map_or(0, |it| it.as_nanos() as u64));
}

fn put_splice(out: &mut Vec<u8>, splice: &Splice, replaced: &[Arc<Partition>]) {
    let level = match splice.depth {
        Depth::Bottom => 0,
        Depth::Upper(number) => number + 1,
    };
    put_number(out, splice.keyspace.0);
    for number in [level, splice.replaced.start, splice.replaced.len(), splice.added.len()] {
        put_number(out, number as u64);
    }
    // Only a splice that replaces one partition keeps any of its tables.
    let old_tables = replaced.first().map_or(&[][..], |partition| &partition.tables);
    for Placed { span, partition } in &splice.added {
        put_bytes(out, &span.start);
        if splice.depth != Depth::Bottom {
            // No span ends at the empty key, so that stands for no end.
            put_bytes(out, span.end().unwrap_or_default());
            put_number(out, partition.pending.bytes);
            put_number(out, partition.pending.sampled_bytes);
            out.push(partition.pending.is_urgent.into());
        }
        let Partition { index, live_keys, tables, .. } = &**partition;
        for number in [index.name.number, index.bytes, *live_keys, tables.len() as u64] {
            put_number(out, number);
        }
        for table in tables {
            put_number(out, table.file.name.number);
            match old_tables.iter().any(|old| Arc::ptr_eq(old, table)) {
                true => put_number(out, KEPT_TABLE),
                false => put_table(out, table),
            }
        }
        for part in &partition.top_of_tree {
            put_number(out, part.start);
            put_number(out, part.end - part.start);
        }
        out.push(partition.dead.get().is_some().into());
        for dead in partition.dead.get().into_iter().flatten() {
            put_number(out, dead.table_bytes);
            put_number(out, dead.value_bytes);
        }
    }
}

fn put_table(out: &mut Vec<u8>, table: &TableFile) {
    for number in [table.file.bytes, table.id, table.data_bytes, table.entries] {
        put_number(out, number);
    }
    put_bytes(out, &table.first_key);
    put_bytes(out, &table.last_key);
    out.extend([table.has_range_deletes.into(), table.compression.code()]);
    let EntrySizes { raw_bytes, value_bytes, largest_bytes } = table.sizes;
    for number in [raw_bytes, value_bytes, largest_bytes, table.large_value_bytes] {
        put_number(out, number);
    }
    let lifetime = match table.expiries {
        Some(_) => lifetime::EXPIRING,
        None if table.has_only_tombstones => lifetime::TOMBSTONES,
        None => lifetime::LASTING,
    };
    out.extend([table.has_unfolded.into(), lifetime]);
    if let Some(expiries) = &table.expiries {
        out.push(expiries.has_lasting.into());
        put_number(out, expiries.bytes);
        let mut last = 0;
        for time in [expiries.earliest].iter().chain(&expiries.quantiles) {
            put_number(out, time.0 - std::mem::replace(&mut last, time.0));
        }
    }
}

fn put_values(out: &mut Vec<u8>, edit: &ValueEdit) {
    put_number(out, edit.keyspace.0);
    put_number(out, edit.removed.len() as u64);
    edit.removed.iter().for_each(|&first| put_number(out, first));
    put_number(out, edit.added.len() as u64);
    edit.added.iter().for_each(|file| put_value_file(out, file));
    put_number(out, edit.live_bytes.len() as u64);
    for &(first, live_bytes) in &edit.live_bytes {
        put_number(out, first);
        put_number(out, live_bytes);
    }
}

fn put_value_file(out: &mut Vec<u8>, ValueFile { file, facts, .. }: &ValueFile) {
    let (first, last) = facts.origins.clone().into_inner();
    let counts = [facts.directory_offset, facts.values, facts.value_bytes];
    for number in [file.name.number, file.bytes, facts.id, first, last].into_iter().chain(counts) {
        put_number(out, number);
    }
    put_bytes(out, &facts.least_key);
    put_bytes(out, &facts.greatest_key);
    out.push(facts.compression.code());
}
