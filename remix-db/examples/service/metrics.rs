//! A store's health and statistics in Prometheus's text format, to serve at `/metrics`.

use std::fmt::{self, Display, Formatter};

use remix_db::{Db, Health, KeyspaceStats};

const GAUGE: &str = "gauge";
const COUNTER: &str = "counter";

/// A metric's name, its help, and where it finds its figure.
type KeyspaceGauge = (&'static str, &'static str, fn(&KeyspaceStats) -> u64);

const KEYSPACE_GAUGES: [KeyspaceGauge; 4] = [
    ("memtable_bytes", "Memory in memtables.", |it| it.memtable_bytes),
    ("disk_bytes", "Tables, indexes and value files.", |it| {
        it.table_bytes + it.index_bytes + it.staged_bytes + it.value_bytes
    }),
    ("dead_bytes", "Overwritten or deleted data.", |it| it.dead_bytes + it.dead_value_bytes),
    ("expired_bytes", "Expired data that is yet to be freed.", |it| it.expired_bytes),
];

const STATES: [&str; 8] = [
    "writing",
    "read_only",
    "degraded",
    "short_of_space",
    "out_of_space",
    "failed",
    "closed",
    "other",
];

/// Its `to_string` is the body of a response of the type `text/plain; version=0.0.4`.
pub(crate) struct Metrics<'a>(pub(crate) &'a Db);

impl Display for Metrics<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (now, stats) = (state(&self.0.health()), self.0.stats());

        header(f, "health", GAUGE, "1 for the state that the store is in, and 0 for the others.")?;
        for state in STATES {
            writeln!(f, "remixdb_health{{state=\"{state}\"}} {}", u8::from(state == now))?;
        }

        for (name, kind, help, value) in [
            ("log_bytes", GAUGE, "Log to replay after a crash.", stats.log_bytes),
            (
                "due_bytes",
                GAUGE,
                "What the flushes and compactions due will write.",
                stats.due_bytes,
            ),
            (
                "held_file_bytes",
                GAUGE,
                "Files that only readers still hold.",
                stats.held_file_bytes,
            ),
            ("written_bytes_total", COUNTER, "Bytes written to files.", stats.written.total()),
            ("stalls_total", COUNTER, "Writes that waited for a flush.", stats.stalls),
            ("conflicts_total", COUNTER, "Transactions that conflicted.", stats.conflicts),
            ("cache_hits_total", COUNTER, "Blocks found in the cache.", stats.cache_hits),
            ("cache_misses_total", COUNTER, "Blocks read into the cache.", stats.cache_misses),
        ] {
            header(f, name, kind, help)?;
            writeln!(f, "remixdb_{name} {value}")?;
        }

        // The format wants all lines of one metric together.
        for (name, help, value) in KEYSPACE_GAUGES {
            header(f, name, GAUGE, help)?;
            for keyspace in &stats.keyspaces {
                let label = escape(&keyspace.name);
                writeln!(f, "remixdb_{name}{{keyspace=\"{label}\"}} {}", value(keyspace))?;
            }
        }
        Ok(())
    }
}

fn state(health: &Health) -> &'static str {
    match health {
        Health::Writing => "writing",
        Health::ReadOnly => "read_only",
        Health::Degraded { .. } => "degraded",
        Health::ShortOfSpace => "short_of_space",
        Health::OutOfSpace { .. } => "out_of_space",
        Health::Failed { .. } => "failed",
        Health::Closed => "closed",
        _ => "other",
    }
}

fn header(f: &mut Formatter<'_>, name: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(f, "# HELP remixdb_{name} {help}\n# TYPE remixdb_{name} {kind}")
}

/// The format escapes these three characters in a label's value, and no others.
fn escape(label: &str) -> String {
    label.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n")
}
