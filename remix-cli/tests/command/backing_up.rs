//! `backup`, `backups`, `restore` and `gc`, in folders. `.ci/minio` runs them on buckets.

use remix_db::Db;
use serde_json::Value;

use crate::shell::{FRUIT, Shell};

#[test]
fn backups_are_made_beside_a_writer_and_are_listed_pruned_and_restored() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    shell.ok("load db fruit.tsv");
    let (loaded, writer) = (shell.ok("scan db"), Db::open(shell.0.path().join("db")).unwrap());
    let backup = |line| serde_json::from_str::<Value>(&shell.ok(line)).unwrap();
    let first = backup("backup db place --json");
    assert_eq!(first["bytes"], first["copied_bytes"]);
    writer.put("quince", "yellow").unwrap();
    let second = backup("backup db place --json");
    assert!((1..1000).contains(&second["copied_bytes"].as_u64().unwrap()), "{second}");
    assert_eq!(shell.ok("backups place").lines().count(), 2);

    shell.ok(&format!("restore place old --id {}", first["id"]));
    assert_eq!(shell.ok("restore place new"), format!("restored backup {}\n", second["id"]));
    assert_eq!([shell.ok("scan old"), shell.ok("scan new")], [loaded, shell.ok("scan db")]);

    assert!(shell.ok("backup db place --keep 1").contains("pruned 2 backups"));
    shell.says(&format!("restore place gone --id {}", first["id"]), 2, &["no backup"]);
    writer.put("still", "writing").unwrap();
}

#[test]
fn a_mistake_is_named_and_creates_nothing() {
    let shell = Shell::new();
    shell.ok("put db key value");
    shell.ok("backup db place");
    let before = shell.files();
    shell.says("backup absent other", 2, &["absent is not a RemixDB store"]);
    shell.says("backup db other --keep 0", 2, &["--keep"]);
    shell.says("backup place db", 2, &["db"]);
    shell.says("backups other", 0, &["other holds no backups"]);
    shell.says("restore other new", 2, &["other holds no backups"]);
    shell.says("restore place db", 2, &["not empty"]);
    shell.says("restore place s3:/bucket", 2, &["mistyped URL"]);
    shell.says("gc absent", 2, &["absent is not a RemixDB store"]);
    shell.says("gc db --grace-period soon", 2, &["such as 90s"]);
    shell.says("get db key --patience 5", 2, &["such as 90s"]);
    assert_eq!(shell.files(), before);
}

#[test]
fn gc_deletes_what_a_crash_has_left_in_a_folder() {
    let shell = Shell::new();
    shell.ok("put db key value");
    shell.write("db/table-000099.remix", [0; 5000]);
    assert!(shell.ok("gc db --dry-run --json").contains(r#""bytes":5000,"collected_bytes":0"#));
    assert!(shell.ok("gc db").starts_with("collected 4.88 KiB\n"));
    assert!(!shell.0.path().join("db/table-000099.remix").exists());
}
