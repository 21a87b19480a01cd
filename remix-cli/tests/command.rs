//! The `remixdb` command, run as a user runs it.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use remix_db::Db;
use tempfile::TempDir;

/// A folder in which commands run.
struct Shell(TempDir);

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn with_file(name: &str, contents: impl AsRef<[u8]>) -> Self {
        let shell = Self::new();
        fs::write(shell.0.path().join(name), contents).unwrap();
        shell
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_remixdb"));
        command.args(line.split(' ')).current_dir(&self.0).env("TMPDIR", self.0.path());
        command
    }

    /// Its standard output. It must succeed, and say nothing on standard error.
    #[track_caller]
    fn ok(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// It must end with `status`, and say all of `parts`.
    #[track_caller]
    fn says(&self, line: &str, status: i32, parts: &[&str]) {
        let output = self.command(line).output().unwrap();
        let message = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(status), "{line}: {message}");
        assert!(parts.iter().all(|part| message.contains(part)), "{line}: {message}");
    }

    /// Every file under it, with its contents.
    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        fn add(files: &mut BTreeMap<String, Vec<u8>>, path: &Path) {
            files.insert(path.display().to_string(), fs::read(path).unwrap_or_default());
            for entry in fs::read_dir(path).into_iter().flatten() {
                add(files, &entry.unwrap().path());
            }
        }
        let mut files = BTreeMap::new();
        add(&mut files, self.0.path());
        files
    }
}

const FRUIT: &str = "pear\t4\nfig\t1\näpple\t5\npeach\t3\nfig\t2\n";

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
    ] {
        assert_eq!(shell.ok(&format!("scan db {conditions}")), expected, "{conditions}");
    }
}

#[test]
fn binary_pairs_survive_a_scan_piped_into_a_load() {
    let shell = Shell::new();
    shell.ok(r"put db a\x09b \x1b[2J\xff\x0a");
    let lines = shell.ok("scan db");
    assert_eq!(lines, "a\\x09b\t\\x1b[2J\\xff\\x0a\n");

    let mut load = shell.command("load copy - --keyspace other");
    let mut load = load.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    load.stdin.take().unwrap().write_all(lines.as_bytes()).unwrap();
    assert!(load.wait().unwrap().success());
    let value = shell.command(r"get copy a\x09b --keyspace other --raw").output().unwrap().stdout;
    assert_eq!(value, b"\x1b[2J\xff\n");
    assert_eq!(shell.ok("scan copy"), "");
}

#[test]
fn a_malformed_line_is_named_and_those_before_it_are_kept() {
    let shell = Shell::with_file("bad.tsv", "a\t1\nb\t2\n\nc 3\nd\t4\n");
    shell.ok("put db old 0");
    shell.says("load db bad.tsv", 2, &["bad.tsv, line 4", "no tab", "Lines 1 to 2 were stored"]);
    assert_eq!(shell.ok("scan db"), "a\t1\nb\t2\nold\t0\n");
}

#[test]
fn a_missing_file_store_or_keyspace_is_an_error_that_creates_nothing() {
    let shell = Shell::new();
    let before = shell.files();
    shell.says("load db absent.tsv", 2, &["cannot read absent.tsv"]);
    shell.says("load db .", 2, &["cannot read ."]);
    for line in ["get db key", "delete db key", "scan db", "stats db"] {
        shell.says(line, 2, &["db is not a RemixDB store", "no such folder"]);
    }
    assert_eq!(shell.files(), before);

    shell.ok("put db key value");
    for line in ["get db key --keyspace typo", "delete db key --keyspace typo"] {
        shell.says(line, 2, &["no keyspace \"typo\""]);
    }
    assert!(!shell.ok("stats db").contains("typo"));
}

#[test]
fn a_folder_of_other_files_is_refused_and_left_alone() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    let before = shell.files();
    for line in ["load . fruit.tsv", "put . key value", "delete . key", "get . key", "scan ."] {
        shell.says(line, 2, &["is not a RemixDB store", "fruit.tsv"]);
    }
    shell.says("put fruit.tsv key value", 2, &["fruit.tsv"]);
    assert_eq!(shell.files(), before);
}

#[test]
fn a_locked_store_refuses_writes_and_can_still_be_read() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    let db = Db::open(shell.0.path().join("db")).unwrap();
    db.put("held", "open").unwrap();
    let before = shell.files();
    for line in ["load db fruit.tsv", "put db key value", "delete db held"] {
        shell.says(line, 2, &["db is locked"]);
    }
    assert_eq!(shell.ok("scan db"), "held\topen\n");
    assert_eq!(shell.files(), before);
}

#[test]
fn stats_describe_the_store_and_a_closed_pipe_ends_a_scan_quietly() {
    let lines: String = (0..50_000).map(|number| format!("{number:08}\tvalue\n")).collect();
    let shell = Shell::with_file("many.tsv", lines);
    shell.ok("load db many.tsv");
    let stats = shell.ok("stats db").split_whitespace().collect::<Vec<_>>().join(" ");
    let kernel = format!("kernel: {}", Db::open(shell.0.path().join("db")).unwrap().stats().kernel);
    for part in [&kernel, "partitions: 1 ", "tables: 1 ", "tables: 50,000 ", "bytes a key: 3."] {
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

#[test]
fn a_title_or_quotes_are_stored_as_they_are_and_pointed_out() {
    let shell = Shell::with_file("odd.tsv", "Report\t\n\n\"a\"\t\"1\"\nb\t2\n");
    let notes =
        ["first on line 3, a field is in double quotes", "first on line 1, the value is empty"];
    shell.says("load db odd.tsv", 0, &notes);
    assert_eq!(shell.ok("scan db"), "\"a\"\t\"1\"\nReport\t\nb\t2\n");
}

#[test]
fn verify_finds_damage_and_repair_mends_an_index_or_saves_the_rest() {
    let lines: String = (0..5000).map(|number| format!("{number:08}\tvalue\n")).collect();
    let shell = Shell::with_file("many.tsv", &lines);
    shell.ok("load db many.tsv");
    assert!(shell.ok("verify db").contains("entries: 5,000"));
    assert!(shell.ok("repair db").contains("damaged files: 0"));
    let damage = |kind: &str| {
        let (path, mut bytes) =
            shell.files().into_iter().find(|(path, _)| path.contains(kind)).unwrap();
        bytes[5000] ^= 1;
        fs::write(path, bytes).unwrap();
    };

    damage("/index-");
    shell.says("scan db", 2, &["index-", "damaged at byte 4096", "remixdb verify"]);
    let (reader, closed_pipe) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(shell.command("verify db").stdout(closed_pipe).status().unwrap().code(), Some(1));
    shell.says("verify db", 1, &["index-", "damaged at byte 4096", "with no loss"]);
    assert!(shell.ok("repair db").contains("indexes rebuilt: 1"));
    assert_eq!(shell.ok("scan db"), lines);

    damage("/table-");
    let before = shell.files();
    shell.says("verify db --pread", 1, &["table-", "damaged at byte 4096"]);
    shell.says("repair db/", 1, &["db.salvaged", r"from 00000254\x00 up to 00000510"]);
    shell.says("repair db", 2, &["db.salvaged is not empty"]);
    assert!(before.iter().all(|(path, bytes)| shell.files().get(path) == Some(bytes)));
    assert_eq!(shell.ok("scan db.salvaged").lines().count(), 5000 - 255);
    shell.ok("verify db.salvaged");
}

#[cfg(unix)]
#[test]
fn a_store_of_many_files_is_read_within_a_small_limit_of_descriptors() {
    let shell = Shell::new();
    let db = remix_db::Options::new().table_bytes(1024).open(shell.0.path().join("db")).unwrap();
    (0..100_u8).for_each(|key| db.put([key], [0; 1024]).unwrap());
    db.flush().unwrap();
    let limited =
        ["-c", "ulimit -n 32 && exec \"$0\" verify db --pread", env!("CARGO_BIN_EXE_remixdb")];
    let output = Command::new("sh").args(limited).current_dir(&shell.0).output().unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"tables: 100,"), "{output:?}");
}
