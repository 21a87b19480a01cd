//! `stats`.

use std::io::Write;

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount};
use remix_db::Db;

pub(crate) fn print(db: &Db, out: &mut impl Write) -> Result<()> {
    let stats = db.stats();
    writeln!(out, "kernel: {}", stats.kernel)?;
    for keyspace in &stats.keyspaces {
        let size = |bytes: u64| format!("{bytes} ({})", HumanBytes(bytes));
        writeln!(out, "keyspace {:?}", keyspace.name)?;
        for (label, figure) in [
            ("keys", HumanCount(db.keyspace(&keyspace.name)?.count(..)?).to_string()),
            ("partitions", keyspace.partitions.to_string()),
            ("tables", keyspace.tables.to_string()),
            ("most runs in a partition", keyspace.most_runs.to_string()),
            ("live keys in tables", HumanCount(keyspace.live_keys).to_string()),
            ("dead entries", format!("{:.1}%", 100.0 * keyspace.dead_share())),
            ("table bytes", size(keyspace.table_bytes)),
            ("index bytes", size(keyspace.index_bytes)),
            ("index bytes a key", format!("{:.2}", keyspace.index_bytes_per_key())),
            ("memtable bytes", size(keyspace.memtable_bytes)),
        ] {
            writeln!(out, "  {:26}{figure}", format!("{label}:"))?;
        }
    }
    Ok(())
}
