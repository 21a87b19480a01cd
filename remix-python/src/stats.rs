//! A store's statistics, as nested dicts with the library's names.

use pyo3::prelude::*;
use pyo3::types::PyDict;
use remix_db::Stats;

/// A dict of these fields of a struct.
macro_rules! fields {
    ($py:expr, $from:expr, $($name:ident)*) => {{
        let dict = PyDict::new($py);
        $(dict.set_item(stringify!($name), $from.$name)?;)*
        dict
    }};
}

pub(crate) fn to_dict<'py>(py: Python<'py>, stats: &Stats) -> PyResult<Bound<'py, PyDict>> {
    let keyspaces = PyDict::new(py);
    for keyspace in &stats.keyspaces {
        let figures = fields!(py, keyspace,
            memtable_bytes partitions tables most_runs table_bytes index_bytes entries live_keys
            dead_bytes staged_runs staged_bytes levels value_files value_bytes dead_value_bytes
            expired_bytes);
        keyspaces.set_item(&keyspace.name, figures)?;
    }
    let requests = PyDict::new(py);
    let sent = &stats.requests;
    for (kind, traffic) in
        [("get", sent.get), ("put", sent.put), ("list", sent.list), ("delete", sent.delete)]
    {
        requests.set_item(kind, fields!(py, traffic, count bytes))?;
    }
    let written = fields!(py, stats.written,
        log staged minor major split upkeep manual ingest values collection index manifest);
    let all = fields!(py, stats,
        kernel flushes staged_flushes aborted_compactions drains minor_compactions major_compactions
        split_compactions cleanings joins manual_compactions collected_value_files log_syncs
        log_bytes due_bytes largest_job_bytes slowdowns slowdown_time stalls stall_time cache_hits
        cache_misses cache_bytes snapshots conflicts transaction_bytes follower_lag
        held_memory_bytes held_file_bytes garbage_bytes collected_bytes);
    all.set_item("keyspaces", keyspaces)?;
    all.set_item("requests", requests)?;
    all.set_item("written", written)?;
    Ok(all)
}
