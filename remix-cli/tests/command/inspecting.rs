//! `inspect`.

use remix_db::Options;
use serde_json::json;

use crate::shell::{FRUIT, Shell, lines};

#[test]
fn runs_are_drawn_to_scale_with_the_newest_on_top() {
    let shell = Shell::new();
    for keys in [40_000, 10_000] {
        shell.write("many.tsv", lines(0..keys));
        shell.ok("load db many.tsv");
    }
    shell.ok("put db key value --keyspace other");
    let drawing = shell.ok("inspect db");
    let lines = Vec::from_iter(drawing.lines());
    assert_eq!(lines[1], "  partition 0: 40,000 live keys, 20.0% dead");
    let bars = [2, 3].map(|at| (&lines[at][4..9], lines[at].matches('█').count()));
    assert_eq!(bars, [("run 1", 7), ("run 0", 30)], "{drawing}");
    assert!(lines[5] == "keyspace \"other\": 0 partitions" && lines[6].contains("memtable"));

    let layout = shell.json("inspect db --keyspace default --json");
    assert_eq!(layout["partitions"][0]["runs"][1]["entries"], 10_000);
}

#[test]
fn value_files_are_drawn_counted_verified_and_compacted() {
    let row = |number| format!("{number}\t{}\n", "v".repeat(10_000));
    let shell = Shell::with_file("large.tsv", String::from_iter((10..50).map(row)));
    shell.ok("load db large.tsv");
    shell.ok("delete db --prefix 1");
    shell.says("inspect db", 0, &["large values: 1 file", "40 values"]);
    assert_eq!(shell.json("verify db --json")["value_files"], 1);
    shell.ok("compact db");
    let file = &shell.json("inspect db --json")["value_files"][0];
    assert_eq!([&file["values"], &file["dead_bytes"]], [30, 0]);
    assert_eq!(shell.json("stats db --json")["keyspaces"][0]["value_bytes"], file["bytes"]);
}

#[test]
fn a_seek_is_followed_from_its_anchor_to_its_block() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    shell.ok("load db fruit.tsv");
    shell.write("more.tsv", "lime\t6\npear\t7\n");
    shell.ok("load db more.tsv");
    shell.ok("delete db --prefix peac");
    let selectors = "  selectors  0 1 0x 1 (0) 0\n                    ^ chosen by split bits\n";
    let parts = ["anchor     \"fig\"", selectors, "page 0 of run 1", "slot 1: \"pear\"", "the key"];
    shell.says("inspect db pear", 0, &parts);
    shell.says("inspect db peach", 0, &["partition 0: deleted", "lands on \"pear\""]);
    shell.says("inspect db a", 0, &["none is at or before", "lands on \"fig\""]);
    shell.says("inspect db --hex ff", 0, &["partition 0: absent", "runs off the end"]);

    let path = shell.json("inspect db lemon --json");
    assert_eq!(
        [&path["lands_on"], &path["partition"]["segment"]["place"]],
        [&json!("lime"), &json!(1)]
    );
}

#[test]
fn staged_runs_show_in_the_drawing_the_seek_and_the_stats() {
    let shell = Shell::new();
    let db = Options::new().memtable_bytes(64 << 10).open(shell.0.path().join("db")).unwrap();
    let mut ingest = db.ingest();
    (0..20_000).for_each(|number| ingest.put(&db, format!("{number:05}"), "old").unwrap());
    ingest.commit().unwrap();
    for key in ["00007", "19007"] {
        db.put(key, "new").unwrap();
    }
    db.flush().unwrap();
    shell.says("inspect db", 0, &["staged in level 0: 2 live keys", "2 entries\n"]);
    shell.says("inspect db 00007", 0, &["staged runs in level 0: found", "partition 0: found"]);
    let stats = &shell.json("stats db --json")["keyspaces"][0];
    assert_eq!([&stats["staged_runs"], &stats["levels"]], [1, 2]);
}

#[test]
fn a_seek_is_drawn_through_the_staged_partition_that_has_its_key() {
    let shell = Shell::new();
    let options = Options::new().memtable_bytes(64 << 10).table_bytes(16 << 10);
    let db = options.open(shell.0.path().join("db")).unwrap();
    let mut ingest = db.ingest();
    (0..40_000).for_each(|number| ingest.put(&db, format!("{number:05}"), "old").unwrap());
    ingest.commit().unwrap();
    (0..40_000).step_by(500).for_each(|number| db.put(format!("{number:05}"), "new").unwrap());
    db.flush().unwrap();
    shell.says("inspect db", 0, &["staged in level 0, before \"", "staged in level 0, from \""]);
    let layout = shell.json("inspect db --json");
    let last = layout["staged"].as_array().unwrap().last().unwrap();
    assert!(layout["staged"][0]["end"].is_string() && last["level"] == 0);
    assert_eq!(
        shell.json("inspect db 39500 --json")["staged"][0]["index_file"],
        last["index_file"]
    );
}
