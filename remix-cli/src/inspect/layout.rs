//! Drawing a store's partitions and runs.

use std::io::{self, Write};

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount};
use remix_db::Keyspace;
use remix_db::inspect::{self, Layout, Partition, ValueFile};
use serde_json::{Value, json};

use crate::format::json::{insert_bytes, write_line};
use crate::format::notation::Notation;
use crate::output::counted;

/// The columns that the store's largest run fills.
const BAR_COLUMNS: usize = 30;

/// From one eighth of a column to seven.
const EIGHTHS: [char; 7] = ['▏', '▎', '▍', '▌', '▋', '▊', '▉'];

pub(super) fn draw(keyspaces: &[Keyspace], notation: Notation, out: &mut impl Write) -> Result<()> {
    let layouts = keyspaces.iter().map(inspect::layout).collect::<Result<Vec<_>, _>>()?;
    let partitions = layouts.iter().flat_map(|it| it.partitions.iter().chain(&it.staged));
    let largest = partitions.flat_map(|it| &it.runs).map(|run| run.bytes).max().unwrap_or(0);
    for (keyspace, Layout { memtable_bytes, staged, partitions, value_files, .. }) in
        keyspaces.iter().zip(&layouts)
    {
        let count = counted(partitions.len() as u64, "partition");
        writeln!(out, "keyspace {:?}: {count}", keyspace.name())?;
        if *memtable_bytes > 0 {
            writeln!(out, "  memtable: {}, from the log", HumanBytes(*memtable_bytes))?;
        }
        for staged in staged {
            let mut title = format!("staged in level {}", staged.level.unwrap_or(0));
            if !staged.start.is_empty() {
                title += &format!(", from {}", notation.excerpt(&staged.start));
            }
            title
                .extend(staged.end.iter().map(|end| format!(", before {}", notation.excerpt(end))));
            draw_partition(&title, staged, largest, out)?;
        }
        for (number, partition) in partitions.iter().enumerate() {
            let title = match number {
                0 => "partition 0".into(),
                _ => format!("partition {number}, from {}", notation.excerpt(&partition.start)),
            };
            draw_partition(&title, partition, largest, out)?;
        }
        draw_value_files(value_files, out)?;
    }
    Ok(())
}

fn draw_partition(
    title: &str,
    partition: &Partition,
    largest: u64,
    out: &mut impl Write,
) -> io::Result<()> {
    let (live, dead) = (counted(partition.live_keys, "live key"), 100.0 * partition.dead_share());
    writeln!(out, "  {title}: {live}, {dead:.1}% dead")?;
    let mut row = |label: &str, bytes: u64, detail: String| {
        let (bar, size) = (bar(bytes, largest), HumanBytes(bytes).to_string());
        writeln!(out, "    {label:6} {bar:BAR_COLUMNS$} {size:>11}  {detail}")
    };
    for (number, run) in partition.runs.iter().enumerate().rev() {
        let entries = if run.entries == 1 { "entry" } else { "entries" };
        row(&format!("run {number}"), run.bytes, format!("{} {entries}", HumanCount(run.entries)))?;
    }
    let for_each = partition.index_bytes as f64 / partition.entries().max(1) as f64;
    row("index", partition.index_bytes, format!("{for_each:.2} bytes an entry"))
}

/// Their bars have a scale of their own, since they dwarf the runs that refer to them.
fn draw_value_files(files: &[ValueFile], out: &mut impl Write) -> io::Result<()> {
    let Some(largest) = files.iter().map(|it| it.bytes).max() else { return Ok(()) };
    writeln!(out, "  large values: {}", counted(files.len() as u64, "file"))?;
    for ValueFile { bytes, dead_bytes, values, .. } in files {
        let (bar, size) = (bar(*bytes, largest), HumanBytes(*bytes).to_string());
        let (values, dead) =
            (counted(*values, "value"), 100.0 * *dead_bytes as f64 / *bytes as f64);
        writeln!(out, "    values {bar:BAR_COLUMNS$} {size:>11}  {values}, {dead:.1}% dead")?;
    }
    Ok(())
}

/// However small a file is, it shows.
fn bar(bytes: u64, largest: u64) -> String {
    let share = bytes as f64 / largest.max(1) as f64;
    let eighths = ((share * 8.0 * BAR_COLUMNS as f64).round() as usize).clamp(1, 8 * BAR_COLUMNS);
    let mut bar = "█".repeat(eighths / 8);
    bar.extend((eighths % 8).checked_sub(1).map(|part| EIGHTHS[part]));
    bar
}

pub(super) fn print_json(
    keyspaces: &[Keyspace],
    notation: Notation,
    out: &mut impl Write,
) -> Result<()> {
    let describe = |partition| as_json(partition, notation);
    let layouts = keyspaces.iter().map(inspect::layout).collect::<Result<Vec<_>, _>>()?;
    for (keyspace, layout) in keyspaces.iter().zip(&layouts) {
        let object = json!({
            "keyspace": keyspace.name(),
            "memtable_bytes": layout.memtable_bytes,
            "staged": Vec::from_iter(layout.staged.iter().map(describe)),
            "partitions": Vec::from_iter(layout.partitions.iter().map(describe)),
            "value_files": Vec::from_iter(layout.value_files.iter().map(|it| json!({
                "file": it.file, "bytes": it.bytes, "dead_bytes": it.dead_bytes, "values": it.values,
            }))),
        });
        write_line(out, &object)?;
    }
    Ok(())
}

fn as_json(partition: &Partition, notation: Notation) -> Value {
    let runs = partition.runs.iter();
    let runs = runs.map(|it| json!({ "file": it.file, "bytes": it.bytes, "entries": it.entries }));
    let mut object = json!({
        "runs": Vec::from_iter(runs),
        "live_keys": partition.live_keys,
        "dead_share": partition.dead_share(),
        "index_file": partition.index_file,
        "index_bytes": partition.index_bytes,
    });
    insert_bytes(&mut object, "start", &partition.start, notation);
    if let Some(level) = partition.level {
        object["level"] = level.into();
        partition.end.iter().for_each(|end| insert_bytes(&mut object, "end", end, notation));
    }
    object
}
