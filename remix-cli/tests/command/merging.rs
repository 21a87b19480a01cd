//! `merge`, counters, and stores whose operator or filter the command lacks.

use remix_db::{Db, KeyspaceOptions, Options};
use serde_json::json;

use crate::shell::Shell;

fn with_operator(operator: &str) -> Shell {
    let shell = Shell::new();
    shell.ok(&format!("keyspaces db --keyspace default --merge-operator {operator}"));
    shell
}

#[test]
fn counters_are_decimal_unless_bytes_are_asked_for() {
    let shell = with_operator("sum");
    for line in ["merge db a 5", "merge db a -8", "put db b 12345678", "merge db b +1"] {
        shell.ok(line);
    }
    assert_eq!(shell.ok("scan db"), "a\t-3\nb\t12345679\n");
    shell.ok("merge db --hex 61 0100000000000000");
    assert_eq!(shell.ok("get db a"), "-2\n");
    assert_eq!(shell.json("get db a --json"), json!({ "key": "a", "value": -2 }));
    assert_eq!(shell.ok("get db 61 --hex"), "feffffffffffffff\n");
    assert_eq!(shell.command("get db a --raw").output().unwrap().stdout, (-2_i64).to_le_bytes());

    for command in ["put", "merge"] {
        for operand in ["1.5", "1,000", "eight---", "9223372036854775808"] {
            shell.says(&format!("{command} db a {operand}"), 2, &["\"sum\"", "5 or -3"]);
        }
        shell.says(&format!("{command} db --hex 61 05"), 2, &["8 bytes"]);
    }
    assert_eq!(shell.ok("get db a"), "-2\n");
}

#[test]
fn the_other_operators_take_text() {
    for (operator, merged) in [("append", "10-29\n"), ("min-bytes", "-2\n"), ("max-bytes", "9\n")] {
        let shell = with_operator(operator);
        for operand in ["10", "-2", "9"] {
            shell.ok(&format!("merge db key {operand}"));
        }
        assert_eq!(shell.ok("get db key"), merged);
    }
}

#[test]
fn a_merge_needs_an_operator_and_an_operator_excludes_expiry() {
    let shell = with_operator("append");
    shell.ok("put db a 1 --keyspace plain");
    shell.says("merge db a 1 --keyspace plain", 2, &["no merge operator", "--merge-operator"]);
    shell.says("merge db a 1 --keyspace typo", 2, &["no keyspace"]);

    let expiring = r#"{"key":"b","value":2,"key_expiry":"2400-01-01T00:00:00Z"}"#;
    shell.write("pairs.jsonl", format!("{{\"key\":\"a\",\"value\":1}}\n{expiring}\n"));
    let fault = "\"append\", so its keys cannot expire";
    shell.says("put db a 1 --ttl 1h", 2, &[fault]);
    shell.says("load db pairs.jsonl --ttl 1h", 2, &[fault, "Nothing was stored"]);
    shell.says("load db pairs.jsonl", 2, &["line 2", fault, "Lines 1 to 1 were stored"]);
    assert_eq!(shell.ok("scan db"), "a\t1\n");
}

#[test]
fn a_value_that_is_no_counter_is_pointed_out_and_never_merged_into() {
    let shell = with_operator("sum");
    let db = Db::open(shell.0.path().join("db")).unwrap();
    db.put("text", "5").unwrap();
    db.put("broken", "5").unwrap();
    db.flush().unwrap();
    db.merge("broken", 1_i64.to_le_bytes()).unwrap();
    db.close().unwrap();
    shell.says("get db text --json", 0, &["\"value\":\"5\"", "1 value shown as text"]);
    shell.says("merge db text 1", 2, &["8 bytes", "remixdb put"]);
    shell.says("get db broken", 2, &["cannot merge", "remixdb put"]);
    shell.ok("put db broken 6");
    shell.says("scan db", 0, &["broken\t6\ntext\t5\n", "1 value shown as text"]);
}

#[test]
fn numbers_load_as_counters_only_when_that_is_said() {
    let shell = with_operator("sum");
    for (text, scan) in [("a,5\n", "a\t5\n"), ("a,12345678\n", "a\t12345678\n")] {
        shell.write("hits.csv", text);
        shell.says("load db hits.csv --verbatim", 2, &["line 1", "--decimal", "--no-decimal"]);
        shell.ok("load db hits.csv --decimal");
        assert_eq!(shell.ok("scan db"), scan);
    }
    shell.ok("load db hits.csv --no-decimal");
    assert_eq!(shell.ok("get db a --raw"), "12345678");
    shell.write("hits.csv", "a,1.5\n");
    shell.says("load new hits.csv --decimal", 2, &["line 1", "5 or -3"]);
    assert!(!shell.0.path().join("new").exists());
}

#[test]
fn counters_survive_each_format_whether_the_operator_is_set_before_or_after() {
    let shell = with_operator("sum");
    for line in ["merge db a 5", "merge db a 2", "merge db b -3"] {
        shell.ok(line);
    }
    for format in ["tsv", "csv", "jsonl", "mdb", "ldb"] {
        shell.says(
            &format!("dump db hits.{format}"),
            0,
            &["operator \"sum\"", "remixdb keyspaces"],
        );
        let mut steps = [
            format!("load {format} hits.{format} --escapes --verbatim"),
            format!("keyspaces {format} --keyspace default --merge-operator sum"),
        ];
        steps.rotate_left(format.starts_with(['c', 'j']).into());
        steps.iter().for_each(|line| drop(shell.ok(line)));
        shell.ok(&format!("merge {format} a 1"));
        assert_eq!(shell.ok(&format!("scan {format}")), "a\t8\nb\t-3\n");
    }
}

#[test]
fn a_programs_own_operator_and_filter_stop_only_what_needs_them() {
    let shell = Shell::new();
    let options = Options::new()
        .define_merge("union", |_, older, newer| [older, newer].concat())
        .define_filter("drafts", |_, _| true);
    let db = options.open(shell.0.path().join("db")).unwrap();
    db.keyspace_with("posts", KeyspaceOptions::new().compaction_filter("drafts")).unwrap();
    let tags = db.keyspace_with("tags", KeyspaceOptions::new().merge_operator("union")).unwrap();
    tags.put("a", "whole").unwrap();
    tags.put("b", "old").unwrap();
    db.flush().unwrap();
    tags.merge("b", "+new").unwrap();
    drop(tags);
    db.close().unwrap();

    let lacks = "the merge operator \"union\" is a program's own";
    for command in ["get db b", "scan db", "dump db", "dump db tags.jsonl"] {
        shell.says(&format!("{command} --keyspace tags"), 2, &[lacks, "compacted"]);
    }
    shell.says("dump db --format mdb", 2, &["incomplete", "keyspace \"tags\"", lacks]);
    assert!(!shell.0.path().join("tags.jsonl").exists());
    shell.says("merge db b more --keyspace tags", 2, &["\"union\"", "only that program"]);
    shell.says("inspect db b --keyspace tags", 0, &["memtable: operand", "partition 0: found"]);
    assert_eq!(shell.ok("scan db --keyspace tags --limit 1"), "a\twhole\n");
    assert_eq!(shell.ok("scan db --keyspace tags --keys-only"), "a\nb\n");
    assert_eq!(shell.ok("get db b --keyspace tags --expiry"), "never\n");

    for line in
        ["put db a 1 --keyspace posts", "put db a 1 --keyspace z", "compact db --keyspace z"]
    {
        shell.ok(line);
    }
    shell.ok("put db a 2 --keyspace z");
    shell.says("compact db", 2, &["\"posts\" has the compaction filter \"drafts\""]);
    assert_eq!(shell.json("stats db --json")["keyspaces"][3]["entries"], 1);
    for line in
        ["verify db", "keyspaces db --keyspace tags --compression lz4", "checkpoint db copy"]
    {
        shell.ok(line);
    }

    let copy = options.open(shell.0.path().join("copy")).unwrap();
    copy.keyspace("tags").unwrap().compact(..).unwrap();
    shell.says("dump copy --keyspace tags", 0, &["a\twhole\nb\told+new\n", "\"union\""]);
}
