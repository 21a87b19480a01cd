//! Showing and setting the options of keyspaces.

use serde_json::{Value, json};

use crate::shell::Shell;

#[test]
fn each_option_is_set_alone_and_the_others_stay() {
    let shell = Shell::new();
    shell.ok("put db key value --keyspace other");
    let mut expected = json!({
        "name": "other", "compression": "none", "compression_level": 6, "block_bytes": 8192,
        "large_value_bytes": null, "segment_size": 32, "table_bytes": null, "merge_operator": null,
        "compaction_filter": null, "ttl_seconds": null,
    });
    for (setting, field, value) in [
        ("--compaction-filter drafts", "compaction_filter", json!("drafts")),
        ("--ttl 31d", "ttl_seconds", json!(31 * 86_400)),
        ("--compression lz4", "compression", json!("lz4")),
        ("--compression-level -3", "compression_level", json!(-3)),
        ("--block-bytes 16KiB", "block_bytes", json!(16_384)),
        ("--large-value-bytes never", "large_value_bytes", json!(u64::MAX)),
        ("--segment-size 64", "segment_size", json!(64)),
        ("--table-bytes 2M", "table_bytes", json!(2 << 20)),
        ("--no-ttl", "ttl_seconds", Value::Null),
        ("--merge-operator append", "merge_operator", json!("append")),
        ("--no-compaction-filter", "compaction_filter", Value::Null),
        ("--large-value-bytes default", "large_value_bytes", Value::Null),
        ("--table-bytes default", "table_bytes", Value::Null),
    ] {
        expected[field] = value;
        assert_eq!(
            shell.json(&format!("keyspaces db --keyspace other --json {setting}")),
            expected
        );
        assert_eq!(shell.json("keyspaces db --keyspace other --json"), expected, "{setting}");
    }
    assert_eq!(shell.json("keyspaces db --keyspace default --json")["compression"], "none");
    assert_eq!(shell.ok("get db key --keyspace other"), "value\n");
}

#[test]
fn options_are_shown_only_when_asked_for() {
    let shell = Shell::new();
    let shown = shell.ok("keyspaces db --keyspace sessions --ttl 36h");
    assert!(shown.contains("time to live:             1d12h\n"), "{shown}");
    assert_eq!(shell.ok("keyspaces db"), "default\nsessions\n");
    assert_eq!(
        shell.ok("keyspaces db --options"),
        shell.ok("keyspaces db --keyspace default") + &shown
    );
    shell.says("keyspaces db --keyspace typo", 2, &["no keyspace \"typo\""]);
}

#[test]
fn a_setting_that_makes_no_sense_creates_nothing() {
    let shell = Shell::new();
    shell.says("keyspaces db --ttl 1h", 2, &["--keyspace"]);
    for (setting, fault) in [
        ("--block-bytes 1MiB", "cannot set --block-bytes"),
        ("--compression-level 23", "cannot set --compression-level"),
        ("--table-bytes large", "64MiB"),
        ("--compression gzip", "lz4"),
        ("--segment-size 20", "16, 32 or 64"),
        ("--merge-operator summ", "min-bytes"),
        ("--merge-operator sum --ttl 1h", "cannot be used with"),
        ("--compaction-filter=", "cannot set --compaction-filter"),
    ] {
        shell.says(&format!("keyspaces db --keyspace new {setting}"), 2, &[fault]);
    }
    assert_eq!(shell.files().len(), 1);
}

#[test]
fn an_operator_is_set_only_where_it_can_work_and_is_never_changed() {
    let shell = Shell::new();
    let set = |rest: &str, status, parts: &[&str]| {
        shell.says(&format!("keyspaces db --keyspace default {rest}"), status, parts);
    };
    shell.ok("put db key 5 --ttl 1h");
    set("--merge-operator sum", 2, &["\"key\"", "--decimal"]);
    set("--merge-operator append", 2, &["keys with an expiry"]);
    shell.ok("delete db --all");
    shell.ok("compact db");
    set("--ttl 1h", 0, &[]);
    set("--merge-operator sum", 2, &["--no-ttl"]);
    set("--merge-operator sum --no-ttl", 0, &["\"sum\""]);
    set("--merge-operator sum", 0, &["\"sum\""]);
    set("--merge-operator append", 2, &["\"sum\", which cannot be changed"]);
    set("--ttl 1h", 2, &["cannot expire"]);
}
