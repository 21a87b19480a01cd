//! Printing a keyspace's stored options.

use std::io::Write;

use anyhow::Result;
use remix_db::KeyspaceOptions;
use serde_json::{Value, json};

use crate::arguments::Json;
use crate::duration;
use crate::format::json::write_line;
use crate::output::{print_row, size};

pub(super) fn print(
    name: &str,
    options: &KeyspaceOptions,
    Json { json }: Json,
    out: &mut impl Write,
) -> Result<()> {
    if json {
        return Ok(write_line(out, &as_json(name, options))?);
    }
    let size = |bytes: Option<u64>| match bytes {
        None => "default".into(),
        Some(u64::MAX) => "never".into(),
        Some(bytes) => size(bytes),
    };
    let function = |name: Option<&str>| name.map_or("none".into(), |name| format!("{name:?}"));
    writeln!(out, "keyspace {name:?}")?;
    for (label, text) in [
        ("compression", options.get_compression().to_string()),
        ("compression level", options.get_compression_level().to_string()),
        ("block bytes", size(Some(options.get_block_bytes()))),
        ("large value bytes", size(options.get_large_value_bytes())),
        ("segment size", (options.get_segment_size() as u32).to_string()),
        ("table bytes", size(options.get_table_bytes())),
        ("merge operator", function(options.get_merge_operator())),
        ("compaction filter", function(options.get_compaction_filter())),
        ("time to live", options.get_time_to_live().map_or("none".into(), duration::show)),
    ] {
        print_row(label, &text, out)?;
    }
    Ok(())
}

fn as_json(name: &str, options: &KeyspaceOptions) -> Value {
    let seconds = options.get_time_to_live().map(|ttl| match ttl.subsec_nanos() {
        0 => json!(ttl.as_secs()),
        _ => json!(ttl.as_secs_f64()),
    });
    json!({
        "name": name,
        "compression": options.get_compression().to_string(),
        "compression_level": options.get_compression_level(),
        "block_bytes": options.get_block_bytes(),
        "large_value_bytes": options.get_large_value_bytes(),
        "segment_size": options.get_segment_size() as u32,
        "table_bytes": options.get_table_bytes(),
        "merge_operator": options.get_merge_operator(),
        "compaction_filter": options.get_compaction_filter(),
        "ttl_seconds": seconds,
    })
}
