//! `put`, `delete`, `compact` and `checkpoint`.

use serde_json::json;

use crate::shell::{FRUIT, Shell};

#[test]
fn a_loaded_file_can_be_queried_and_changed() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    assert!(shell.ok("load db fruit.tsv").starts_with("loaded 5 pairs"));
    assert_eq!(shell.ok("scan db"), "fig\t2\npeach\t3\npear\t4\näpple\t5\n");
    assert_eq!(shell.ok("get db äpple"), "5\n");

    shell.ok("put db lime -7");
    shell.ok("delete db pear");
    shell.says("get db pear", 1, &["not found"]);
    assert_eq!(shell.ok("scan db"), "fig\t2\nlime\t-7\npeach\t3\näpple\t5\n");
}

#[test]
fn a_backslash_in_an_argument_is_never_taken_for_an_escape_by_mistake() {
    let shell = Shell::new();
    shell.says(r"put db sdk C:\x86", 2, &[r"C:\x86", "--escapes", "--no-escapes"]);
    shell.ok(r"put db CORP\xcarter byte --escapes");
    assert_eq!(shell.ok(r"get db CORP\xcarter"), "byte\n");

    shell.ok(r"put db CORP\xcarter text --no-escapes");
    for command in ["get", "delete", "inspect", "scan", "count", "dump", "compact"] {
        let flag = if ["get", "delete", "inspect"].contains(&command) { "" } else { "--prefix=" };
        shell.says(&format!(r"{command} db {flag}CORP\xcarter"), 2, &["--no-escapes"]);
    }
    assert_eq!(shell.ok(r"get db CORP\xcarter --no-escapes"), "text\n");
    assert_eq!(shell.ok(r"get db CORP\x5cxcarter"), "text\n");
    assert_eq!(shell.ok(r"get db CORP\xcarter --escapes"), "byte\n");
}

#[test]
fn a_range_is_deleted_and_everything_only_when_that_is_meant() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    shell.ok("load db fruit.tsv");
    for line in ["delete db --prefix=", "delete db --from="] {
        shell.says(line, 2, &["--all"]);
    }
    for line in ["delete db", "delete db fig --prefix p", "delete db --all --to g"] {
        shell.says(line, 2, &["Usage"]);
    }
    assert_eq!(shell.ok("delete db --prefix pe"), "deleted 2 keys\n");
    assert_eq!(shell.json("delete db pear --json"), json!({ "deleted": 0 }));
    assert_eq!(shell.ok("scan db --keys-only"), "fig\näpple\n");
    assert_eq!(shell.json("delete db --all --json"), json!({ "deleted": 2 }));
    assert_eq!(shell.ok("count db"), "0\n");
}

#[test]
fn compact_leaves_no_dead_entries_and_a_checkpoint_goes_its_own_way() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    for line in ["load db fruit.tsv", "load db fruit.tsv --keyspace other"] {
        shell.ok(line);
        shell.ok(line);
    }
    let entries =
        || [0, 1].map(|at| shell.json("stats db --json")["keyspaces"][at]["entries"].take());
    shell.ok("compact db --keyspace other");
    assert_eq!(entries(), [8, 4]);
    shell.ok("compact db");
    assert_eq!(entries(), [4, 4]);

    shell.ok("checkpoint db copy");
    shell.says("checkpoint db copy", 2, &["not empty"]);
    shell.ok("delete db --all");
    assert_eq!(shell.ok("count copy"), "4\n");
}
