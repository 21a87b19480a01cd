//! What every command must and must not do.

use remix_db::{Db, KeyspaceOptions, Options};

use crate::shell::{FRUIT, Shell};

const READERS: [&str; 11] = [
    "get db fig",
    "scan db",
    "count db",
    "dump db",
    "keyspaces db",
    "keyspaces db --options",
    "get db fig --expiry",
    "stats db",
    "inspect db",
    "inspect db fig",
    "verify db",
];

#[test]
fn a_missing_file_store_or_keyspace_is_an_error_that_creates_nothing() {
    let shell = Shell::new();
    let before = shell.files();
    shell.says("load db absent.tsv", 2, &["cannot read absent.tsv"]);
    shell.says("load db .", 2, &["cannot read ."]);
    for line in READERS.into_iter().chain([
        "merge db key 1",
        "delete db key",
        "compact db",
        "checkpoint db copy",
    ]) {
        shell.says(line, 2, &["db is not a RemixDB store", "no such folder"]);
    }
    shell.says("put db key value --keyspace=", 2, &["--keyspace"]);
    shell.says(&format!("put db key value --keyspace {}", "k".repeat(256)), 2, &["255 bytes"]);
    for url in ["s3:/bucket/x", "s3:bucket/x", "S3:/bucket", "s3//bucket/x", "gs:/bucket/x"] {
        shell.says(&format!("put {url} key value"), 2, &["mistyped URL", "s3://BUCKET"]);
    }
    shell.says("put gs://bucket/db key value", 2, &["gs://"]);
    assert_eq!(shell.files(), before);

    shell.ok("put db key value");
    for line in ["get db key", "delete db key", "count db", "dump db", "compact db"] {
        shell.says(&format!("{line} --keyspace typo"), 2, &["no keyspace \"typo\""]);
    }
    assert!(!shell.ok("stats db").contains("typo"));
}

#[cfg(feature = "s3")]
#[test]
fn a_url_is_never_taken_for_a_folder_and_its_password_is_never_shown() {
    let shell = Shell::new();
    shell.ok("put db key value");
    let before = shell.files();
    for line in [
        "put URL key value",
        "scan URL",
        "verify URL",
        "repair URL",
        "checkpoint db URL",
        "backup db URL",
        "backup URL place",
        "backups URL",
        "restore URL new",
        "gc URL",
    ] {
        shell.says(&line.replace("URL", "s3://bucket/db"), 2, &["AWS_ACCESS_KEY_ID is not set"]);
        for url in ["s3://me:secret@bucket/db", "https://me:secret@host/db"] {
            let output = shell.command(&line.replace("URL", url)).output().unwrap();
            let message = String::from_utf8(output.stderr).unwrap();
            assert!(output.status.code() == Some(2) && !message.contains("secret"), "{message}");
        }
    }
    assert_eq!(shell.files(), before);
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
fn readers_change_nothing_and_a_closed_pipe_changes_no_exit_status() {
    let shell = Shell::new();
    shell.ok("put db fig purple");
    let before = shell.files();
    let others = [("completions bash", 0), ("get db lime", 1), ("get none lime", 2)];
    for (line, status) in READERS.map(|line| (line, 0)).into_iter().chain(others) {
        let (reader, pipe) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = shell.command(line);
        let ended = command.stdout(pipe.try_clone().unwrap()).stderr(pipe).status().unwrap();
        assert_eq!(ended.code(), Some(status), "{line}");
    }
    assert_eq!(shell.files(), before);
}

#[test]
fn no_control_code_of_a_store_or_a_file_is_printed() {
    let codes = "\x1b]0;\x07\u{9b}\x7f\r.";
    let shell = Shell::with_file("bad.csv", "\x1b[2J,\u{9b},c\n");
    shell.ok(&format!("put db {codes} {codes} --keyspace {codes}"));
    let pairs = [
        "scan db",
        "scan db --json",
        "dump db --format csv",
        "dump db --format mdb --printable",
        r"inspect db \x00",
    ];
    let pairs = pairs.map(|line| format!("{line} --keyspace {codes}"));
    let others =
        ["keyspaces db", "inspect db", "stats db", "stats db --json", "dump db", "load db bad.csv"];
    for line in pairs.iter().map(String::as_str).chain(others) {
        let output = shell.command(line).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let has_code = text.replace(['\t', '\n'], "").contains(char::is_control);
        assert!(text.contains("9b") && !has_code, "{line}: {text:?}");
    }
}

#[test]
fn no_control_code_in_the_name_of_an_operator_or_a_filter_is_printed() {
    let (shell, codes) = (Shell::new(), "\x1b]0;\x07\u{9b}\x7f\r.");
    let options = Options::new().define_merge(codes, |_, _, newer| newer.into());
    let db = options.define_filter(codes, |_, _| true).open(shell.0.path().join("db")).unwrap();
    let named = KeyspaceOptions::new().merge_operator(codes).compaction_filter(codes);
    db.keyspace_with("default", named).unwrap();
    db.put("key", "old").unwrap();
    db.flush().unwrap();
    db.merge("key", "new").unwrap();
    db.close().unwrap();
    for line in [
        "keyspaces db --options",
        "keyspaces db --options --json",
        "get db key",
        "dump db --to a",
        "merge db key more",
        "put db key value --ttl 1h",
        "compact db",
    ] {
        let output = shell.command(line).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let has_code = text.replace('\n', "").contains(char::is_control);
        assert!(text.contains("9b") && !has_code, "{line}: {text:?}");
    }
}

#[test]
fn every_command_has_examples_and_is_completed() {
    let shell = Shell::new();
    let (help, script) = (shell.ok("--help"), shell.ok("completions bash"));
    let commands = help.split_once("Commands:\n").unwrap().1.split_once("\n  help").unwrap().0;
    for command in commands.lines().map(|line| line.split_whitespace().next().unwrap()) {
        let help = shell.ok(&format!("{command} --help"));
        let examples = help.split_once("Examples:").unwrap().1;
        assert!(examples.contains(&format!("remixdb {command}")), "{help}");
        assert!(script.contains(&format!("remixdb,{command})")), "{command}");
    }
}
