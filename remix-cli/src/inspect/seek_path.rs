//! Drawing the way to one key.

use std::io::{self, Write};

use anyhow::Result;
use remix_db::inspect::{self, Entry, Finding, Layout, Partition, Search, SeekPath, Segment};
use remix_db::{Bytes, Keyspace};
use serde_json::{Value, json};

use crate::format::json::{insert_bytes, write_line};
use crate::format::notation::Notation;

pub(super) struct Seek {
    key: Vec<u8>,
    /// The first live key at or after it.
    landing: Option<Bytes>,
    path: SeekPath,
    layout: Layout,
    notation: Notation,
}

impl Seek {
    /// The store is read-only, so its layout is the one that the path goes through.
    pub(super) fn new(keyspace: &Keyspace, key: Vec<u8>, notation: Notation) -> Result<Self> {
        let (path, layout) = (inspect::seek_path(keyspace, &key)?, inspect::layout(keyspace)?);
        let landing = keyspace.keys(&key[..]..).next().transpose()?;
        Ok(Self { key, landing, path, layout, notation })
    }

    fn staged(&self) -> impl Iterator<Item = (&Search, &Partition)> {
        self.path.staged.iter().map(|search| (search, &self.layout.staged[search.partition]))
    }

    fn partition(&self) -> Option<(&Search, &Partition)> {
        let search = self.path.partition.as_ref()?;
        Some((search, &self.layout.partitions[search.partition]))
    }

    pub(super) fn draw(&self, out: &mut impl Write) -> Result<()> {
        writeln!(out, "seek {}", self.notation.excerpt(&self.key))?;
        writeln!(out, "memtable: {}", word(self.path.memtables))?;
        for (search, runs) in self.staged() {
            let title = format!("staged runs in level {}", runs.level.unwrap_or(0));
            self.draw_search(&title, search, runs, out)?;
        }
        if let Some((search, runs)) = self.partition() {
            self.draw_search(&format!("partition {}", search.partition), search, runs, out)?;
        }
        Ok(match &self.landing {
            Some(key) if *key == self.key => writeln!(out, "the seek lands on the key"),
            Some(key) => writeln!(out, "the seek lands on {}", self.notation.excerpt(key)),
            None => writeln!(out, "the seek runs off the end"),
        }?)
    }

    fn draw_search(
        &self,
        title: &str,
        search: &Search,
        runs: &Partition,
        out: &mut impl Write,
    ) -> io::Result<()> {
        writeln!(out, "{title}: {}", word(search.finding))?;
        let mut row = |label: &str, text: &str| writeln!(out, "  {label:10} {text}");
        let Some(Segment { number, anchor, entries, compared, place, .. }) = &search.segment else {
            return row("anchor", "none is at or before the key");
        };
        row("anchor", &self.notation.excerpt(anchor))?;
        row("segment", &format!("{number}, in {}", runs.index_file))?;

        let selectors = Vec::from_iter(entries.iter().map(selector));
        let shown = compared.unwrap_or(*place).min(entries.len().saturating_sub(1));
        let indent = " ".repeat(selectors[..shown].iter().map(|it| it.len() + 1).sum());
        row("selectors", &selectors.join(" "))?;
        let how = if compared.is_some() { "chosen by split bits" } else { "found by halving" };
        row("", &format!("{indent}^ {how}"))?;
        let Some(Entry { key, run, page, slot, .. }) = entries.get(shown) else { return Ok(()) };
        row("block", &format!("page {page} of run {run}, which is {}", runs.runs[*run].file))?;
        row("entry", &format!("slot {slot}: {}", self.notation.excerpt(key)))
    }

    pub(super) fn print_json(&self, out: &mut impl Write) -> Result<()> {
        let describe = |(search, runs)| self.search_as_json(search, runs);
        let mut object = json!({
            "memtable": word(self.path.memtables),
            "staged": Vec::from_iter(self.staged().map(describe)),
            "partition": self.partition().map(describe),
        });
        if let Some(key) = &self.landing {
            insert_bytes(&mut object, "lands_on", key, self.notation);
        }
        Ok(write_line(out, &object)?)
    }

    fn search_as_json(&self, search: &Search, runs: &Partition) -> Value {
        let describe_entry = |entry: &Entry| {
            let mut object = json!({
                "run": entry.run,
                "file": runs.runs[entry.run].file,
                "page": entry.page,
                "slot": entry.slot,
                "old_version": entry.is_old_version,
                "deleted": entry.is_deleted,
            });
            insert_bytes(&mut object, "key", &entry.key, self.notation);
            object
        };
        let describe_segment = |segment: &Segment| {
            let mut object = json!({
                "number": segment.number,
                "entries": Vec::from_iter(segment.entries.iter().map(describe_entry)),
                "compared": segment.compared,
                "place": segment.place,
            });
            insert_bytes(&mut object, "anchor", &segment.anchor, self.notation);
            object
        };
        json!({
            "number": search.partition,
            "finding": word(search.finding),
            "index_file": runs.index_file,
            "segment": search.segment.as_ref().map(describe_segment),
        })
    }
}

fn word(finding: Finding) -> &'static str {
    match finding {
        Finding::Value => "found",
        Finding::Deleted => "deleted",
        Finding::Operand => "operand",
        Finding::Expired => "expired",
        _ => "absent",
    }
}

/// Its run, with an `x` if it is deleted, and in brackets if it is an old version.
fn selector(entry: &Entry) -> String {
    let run = format!("{}{}", entry.run, if entry.is_deleted { "x" } else { "" });
    if entry.is_old_version { format!("({run})") } else { run }
}
