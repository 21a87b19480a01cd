//! `get`, `scan`, `count`, `keyspaces`, `stats` and `demo`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use remix_db::Db;
use serde_json::json;

use crate::shell::{FRUIT, Shell, lines};

#[test]
fn a_scan_keeps_to_all_its_conditions() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    shell.ok("load db fruit.tsv");
    for (conditions, expected) in [
        ("--from peach", "peach\t3\npear\t4\näpple\t5\n"),
        ("--to pear", "fig\t2\npeach\t3\n"),
        ("--prefix pe", "peach\t3\npear\t4\n"),
        ("--prefix pe --from a --to z --limit 1", "peach\t3\n"),
        ("--prefix pe --from pead", "pear\t4\n"),
        ("--prefix pe --to pead", "peach\t3\n"),
        (r"--prefix \xc3", "äpple\t5\n"),
        ("--from z --to a", ""),
        ("--from -a --limit 1", "fig\t2\n"),
        ("--limit 0", ""),
        ("--skip 1 --limit 2", "peach\t3\npear\t4\n"),
        ("--reverse --to z --skip 1 --keys-only", "peach\nfig\n"),
        ("--skip 4", ""),
        ("--hex --prefix 0x66", "666967\t32\n"),
        ("--json --to g", "{\"key\":\"fig\",\"value\":\"2\"}\n"),
        ("--json --hex --keys-only --limit 1", "{\"key_hex\":\"666967\"}\n"),
    ] {
        assert_eq!(shell.ok(&format!("scan db {conditions}")), expected, "{conditions}");
    }
}

#[test]
fn stats_describe_the_store_and_a_closed_pipe_ends_a_scan_quietly() {
    let shell = Shell::with_file("many.tsv", lines(0..50_000));
    shell.ok("load db many.tsv");
    let stats = shell.ok("stats db").split_whitespace().collect::<Vec<_>>().join(" ");
    let kernel = format!("kernel: {}", Db::open(shell.0.path().join("db")).unwrap().stats().kernel);
    for part in [&kernel, "partitions: 1 ", "tables: 1 ", "tables: 50,000 ", "bytes an entry: 3."] {
        assert!(stats.contains(part), "{part}: {stats}");
    }

    let mut scan = shell.command("scan db");
    let mut scan = scan.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let first = BufReader::new(scan.stdout.take().unwrap()).lines().next().unwrap();
    assert_eq!(first.unwrap(), "00000000\tvalue");
    let output = scan.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn the_demo_shows_results_and_rates_and_leaves_nothing_behind() {
    let shell = Shell::new();
    let before = shell.files();
    let output = shell.ok("demo");
    for part in ["sensor/765/0432\t", "sensor/007/0999\t", "\n100000\n", "gets a second"] {
        assert!(output.contains(part), "{part}: {output}");
    }
    assert_eq!(shell.files(), before);
}

#[cfg(feature = "default")]
#[test]
fn the_default_build_reads_a_store_that_uses_zstandard() {
    let shell = Shell::new();
    let db = Db::open(shell.0.path().join("db")).unwrap();
    let options = remix_db::KeyspaceOptions::new().compression(remix_db::Compression::Zstd);
    db.keyspace_with("small", options).unwrap().put("pear", "green ".repeat(100)).unwrap();
    db.flush().unwrap();
    assert_eq!(shell.ok("get db pear --keyspace small --raw"), "green ".repeat(100));
}

#[test]
fn scripts_can_have_hex_and_json() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    shell.ok("load db fruit.tsv");
    shell.ok("put db --hex 00ff 1b --keyspace binary");
    assert_eq!(shell.ok("get db --hex 00FF --keyspace binary"), "1b\n");
    let pair = json!({ "key_hex": "00ff", "value": "\x1b" });
    assert_eq!(shell.json(r"get db \x00\xff --keyspace binary --json"), pair);
    shell.says("get db --hex pear", 2, &["not hexadecimal"]);

    assert_eq!(shell.ok("count db"), "4\n");
    assert_eq!(shell.json("count db --prefix pe --json"), json!({ "keys": 2 }));
    assert_eq!(shell.ok("keyspaces db"), "default\nbinary\n");
    assert_eq!(shell.ok("keyspaces db --json"), "{\"name\":\"default\"}\n{\"name\":\"binary\"}\n");
    assert_eq!(shell.json("stats db --json")["keyspaces"][1]["keys"], 1);
}
