//! `dump`, and loading what it wrote.

use std::io::Write;
use std::process::Stdio;

use remix_db::Db;

use crate::shell::{FRUIT, Shell};

#[test]
fn binary_pairs_survive_a_scan_piped_into_a_load() {
    let shell = Shell::new();
    shell.ok(r"put db a\x09b \x1b[2J\xff\x0a --escapes");
    let lines = shell.ok("scan db");
    assert_eq!(lines, "a\\x09b\t\\x1b[2J\\xff\\x0a\n");

    let mut load = shell.command("load copy - --keyspace other --escapes");
    let mut load = load.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    load.stdin.take().unwrap().write_all(lines.as_bytes()).unwrap();
    assert!(load.wait().unwrap().success());
    let value = shell.command(r"get copy a\x09b --keyspace other --raw").output().unwrap().stdout;
    assert_eq!(value, b"\x1b[2J\xff\n");
    assert_eq!(shell.ok("scan copy"), "");
}

#[test]
fn a_store_survives_every_format() {
    let shell = Shell::new();
    let db = Db::open(shell.0.path().join("db")).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut bytes = |most| Vec::from_iter((0..random.usize(..=most)).map(|_| random.u8(..)));
    (0..500).for_each(|_| db.put(bytes(8), bytes(40)).unwrap());
    db.put([0; 65_535], vec![b'"'; 1 << 20]).unwrap();
    db.close().unwrap();
    let expected = shell.ok("scan db --hex");
    for format in ["tsv", "csv", "jsonl", "mdb", "ldb"] {
        let note: &[_] = if format.ends_with("sv") { &["needs --escapes"] } else { &[] };
        shell.says(&format!("dump db pairs.{format}"), 0, note);
        let loaded =
            shell.json(&format!("load {format} pairs.{format} --escapes --verbatim --json"));
        assert!(loaded["format"] == format && loaded["ingested"] == loaded["pairs"], "{loaded}");
        assert!(shell.ok(&format!("scan {format} --hex")) == expected, "{format}");
    }
    shell.says("dump db again.mdb", 0, &["mdb_load will refuse 2 keys"]);
}

#[test]
fn a_csv_dump_runs_no_formula_and_says_how_to_load_it() {
    let shell = Shell::new();
    shell.ok("put db fig -5");
    assert_eq!(shell.ok("dump db --format csv"), "fig,-5\n");
    shell.ok("put db pear =1+1");
    shell.says("dump db sheet.csv", 0, &["needs --escapes"]);
    assert_eq!(std::fs::read(shell.0.path().join("sheet.csv")).unwrap(), b"fig,-5\npear,'=1+1\n");
    shell.ok("load copy sheet.csv --escapes");
    assert_eq!(shell.ok("scan copy"), "fig\t-5\npear\t=1+1\n");
}

#[test]
fn keyspaces_are_the_named_databases_of_mdb() {
    let shell = Shell::new();
    shell.ok("put db a 1");
    assert!(!shell.ok("dump db --format mdb").contains("database="));
    shell.ok("put db b 2 --keyspace other");
    shell.says("dump db", 2, &["would leave out \"other\"", "--keyspace"]);
    assert_eq!(shell.ok("dump db --keyspace default"), "a\t1\n");
    shell.ok("dump db all.mdb");
    shell.ok("load copy all.mdb");
    assert_eq!(
        [shell.ok("scan copy"), shell.ok("scan copy --keyspace other")],
        ["a\t1\n", "b\t2\n"]
    );

    shell.says("load mixed all.mdb --keyspace one", 2, &["second database", "Lines 1 to 8 were"]);
    shell.ok("dump db one.mdb --keyspace other");
    shell.ok("load renamed one.mdb --keyspace new");
    assert_eq!(shell.ok("keyspaces renamed"), "default\nnew\n");
}

#[test]
fn a_dump_replaces_a_file_only_when_told_to_and_only_by_a_whole_one() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    shell.ok("load db fruit.tsv");
    shell.ok("put db a 1 --keyspace two\nlines");
    let before = shell.files();
    shell.says("dump db fruit.csv.gz", 2, &["no .gz file"]);
    shell.says("dump db fruit.tsv --keyspace default", 2, &["--overwrite"]);
    shell.says("dump db fruit.tsv --overwrite --format mdb", 2, &["fruit.tsv was not written"]);
    assert_eq!(shell.files(), before);
    shell.ok("dump db fruit.tsv --overwrite --keyspace default --prefix f");
    assert_eq!(std::fs::read(shell.0.path().join("fruit.tsv")).unwrap(), b"fig\t2\n");
}
