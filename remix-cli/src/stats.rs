//! `stats`.

use std::io::Write;

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount};
use remix_db::{Db, KeyspaceStats, Requests, Traffic};
use serde_json::{Value, json};

use crate::arguments::{Json, Place, existing};
use crate::format::json::write_line;
use crate::garbage;
use crate::output::{print_row, size};

#[derive(clap::Args)]
pub(crate) struct Stats {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    json: Json,
}

impl Stats {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let db = self.place.db.read()?;
        let garbage = self.place.db.is_bucket().then(|| self.place.db.garbage()).transpose()?;
        if self.json.json {
            let mut object = as_json(&db)?;
            if let Some(garbage) = &garbage {
                object["garbage"] = garbage::as_json(garbage);
            }
            if let Some(requests) = self.place.db.requests()? {
                object["requests"] = requests_as_json(requests);
            }
            return Ok(write_line(out, &object)?);
        }
        print(&db, out)?;
        garbage.iter().try_for_each(|garbage| garbage::print(garbage, out))?;
        if let Some(requests) = self.place.db.requests()? {
            writeln!(out, "requests of this command")?;
            for (kind, Traffic { count, bytes, .. }) in by_kind(requests) {
                print_row(kind, &format!("{count} ({})", HumanBytes(bytes)), out)?;
            }
        }
        Ok(())
    }
}

pub(crate) fn requests_as_json(requests: Requests) -> Value {
    let describe = |Traffic { count, bytes, .. }| json!({ "count": count, "bytes": bytes });
    by_kind(requests).into_iter().map(|(kind, traffic)| (kind, describe(traffic))).collect()
}

fn by_kind(Requests { get, put, list, delete, .. }: Requests) -> [(&'static str, Traffic); 4] {
    [("get", get), ("put", put), ("list", list), ("delete", delete)]
}

fn as_json(db: &Db) -> Result<Value> {
    let stats = db.stats();
    let describe = |keyspace: &KeyspaceStats| {
        Ok(json!({
            "name": keyspace.name,
            "keys": existing(db, &keyspace.name)?.count(..)?,
            "partitions": keyspace.partitions,
            "tables": keyspace.tables,
            "most_runs": keyspace.most_runs,
            "entries": keyspace.entries,
            "live_keys": keyspace.live_keys,
            "dead_share": keyspace.dead_share(),
            "dead_bytes": keyspace.dead_bytes,
            "expired_bytes": keyspace.expired_bytes,
            "table_bytes": keyspace.table_bytes,
            "index_bytes": keyspace.index_bytes,
            "levels": keyspace.levels,
            "staged_runs": keyspace.staged_runs,
            "staged_bytes": keyspace.staged_bytes,
            "value_files": keyspace.value_files,
            "value_bytes": keyspace.value_bytes,
            "dead_value_bytes": keyspace.dead_value_bytes,
            "memtable_bytes": keyspace.memtable_bytes,
        }))
    };
    let keyspaces = stats.keyspaces.iter().map(describe).collect::<Result<Vec<_>>>()?;
    Ok(json!({ "kernel": stats.kernel, "log_bytes": stats.log_bytes, "keyspaces": keyspaces }))
}

pub(crate) fn print(db: &Db, out: &mut impl Write) -> Result<()> {
    let stats = db.stats();
    writeln!(out, "kernel: {}", stats.kernel)?;
    for keyspace in &stats.keyspaces {
        writeln!(out, "keyspace {:?}", keyspace.name)?;
        for (label, figure) in [
            ("keys", HumanCount(existing(db, &keyspace.name)?.count(..)?).to_string()),
            ("partitions", keyspace.partitions.to_string()),
            ("tables", keyspace.tables.to_string()),
            ("most runs in a partition", keyspace.most_runs.to_string()),
            ("live keys in tables", HumanCount(keyspace.live_keys).to_string()),
            ("dead entries", format!("{:.1}%", 100.0 * keyspace.dead_share())),
            ("dead bytes", size(keyspace.dead_bytes)),
            ("expired bytes", size(keyspace.expired_bytes)),
            ("table bytes", size(keyspace.table_bytes)),
            ("index bytes", size(keyspace.index_bytes)),
            ("index bytes an entry", format!("{:.2}", keyspace.index_bytes_per_entry())),
            ("levels", keyspace.levels.to_string()),
            ("staged runs", keyspace.staged_runs.to_string()),
            ("staged bytes", size(keyspace.staged_bytes)),
            ("value files", keyspace.value_files.to_string()),
            ("value bytes", size(keyspace.value_bytes)),
            ("dead value bytes", size(keyspace.dead_value_bytes)),
            ("memtable bytes", size(keyspace.memtable_bytes)),
        ] {
            print_row(label, &figure, out)?;
        }
    }
    Ok(())
}
