//! `--ttl`, and expiries in dumps and loads.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use remix_db::{Db, Options};
use serde_json::json;

use crate::shell::{FRUIT, Shell, lines};

const HOUR: Duration = Duration::from_hours(1);
const PAST: &str = "2001-01-01T00:00:00Z";
const FUTURE: &str = "2400-01-01T00:00:00.000000001Z";

fn line(key: &str, expiry: &str) -> String {
    format!("{{\"key\":\"{key}\",\"value\":\"v\",\"key_expiry\":\"{expiry}\"}}\n")
}

/// Runs a command, which must give each of `keys` an expiry `ttl` after some moment of its run.
#[track_caller]
fn assert_gives_ttl(shell: &Shell, command: &str, keys: &[&str], ttl: Duration) {
    let start = SystemTime::now();
    shell.ok(command);
    let (allowed, path) = (start + ttl..=SystemTime::now() + ttl, shell.0.path().join("db"));
    let db = Options::new().read_only(true).open(path).unwrap();
    for key in keys {
        assert!(
            db.expiry(key).unwrap().is_some_and(|it| allowed.contains(&it)),
            "{command}: {key}"
        );
    }
}

#[test]
fn put_gives_a_key_its_own_time_to_live_or_the_keyspaces() {
    let shell = Shell::new();
    for (ttl, fault) in [("90", "90s"), ("-1h", "90s"), ("0s", "zero"), ("501y", "the most")] {
        shell.says(&format!("put db key value --ttl {ttl}"), 2, &["--ttl", fault]);
    }
    assert_eq!(shell.files().len(), 1);

    assert_gives_ttl(&shell, "put db key value --ttl 90m", &["key"], HOUR * 3 / 2);
    shell.ok("put db key value");
    assert_eq!(shell.ok("get db key --expiry"), "never\n");
    shell.ok("keyspaces db --keyspace default --ttl 2d");
    assert_gives_ttl(&shell, "put db key value", &["key"], HOUR * 48);
    shell.ok("put db key value --ttl 1ns");
    for line in ["get db key", "get db key --expiry", "get db key --expiry --json"] {
        shell.says(line, 1, &["not found"]);
    }
}

#[test]
fn load_gives_its_ttl_to_the_pairs_that_have_no_expiry() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    assert_gives_ttl(&shell, "load db fruit.tsv --ttl 1h", &["fig", "pear"], HOUR);
    shell.write("sorted.jsonl", line("a", FUTURE) + "{\"key\":\"b\",\"value\":1}\n");
    assert_gives_ttl(&shell, "load db sorted.jsonl --ttl 2h", &["b"], HOUR * 2);
    shell.ok("keyspaces db --keyspace default --ttl 3h");
    assert_gives_ttl(&shell, "load db sorted.jsonl", &["b"], HOUR * 3);
    assert_eq!(shell.ok("get db a --expiry"), format!("{FUTURE}\n"));
}

#[test]
fn json_lines_keep_each_expiry_exactly_by_ingest_and_by_the_log() {
    let shell = Shell::new();
    let db = Db::open(shell.0.path().join("db")).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut time = || UNIX_EPOCH + Duration::from_nanos(random.u64(u64::MAX / 2..u64::MAX - 1));
    let expiries = Vec::from_iter((0..5000).map(|number| (number % 3 > 0).then(&mut time)));
    for (key, expiry) in (0_u16..).map(u16::to_be_bytes).zip(&expiries) {
        let value = vec![b'v'; if key[1] == 1 { 5000 } else { 5 }];
        expiry.map_or_else(|| db.put(key, &value), |it| db.put_until(key, &value, it)).unwrap();
    }
    db.close().unwrap();

    let dump = shell.ok("dump db --format jsonl");
    assert!(shell.ok("scan db --json") == dump);
    let reversed = shell.ok("scan db --json --reverse");
    for (name, text, ingested) in [("sorted", &dump, 5000), ("reversed", &reversed, 0)] {
        shell.write("pairs.jsonl", text);
        assert_eq!(shell.json(&format!("load {name} pairs.jsonl --json"))["ingested"], ingested);
        let copy = Db::open(shell.0.path().join(name)).unwrap();
        let found = (0..5000_u16).map(|key| copy.expiry(key.to_be_bytes()).unwrap());
        assert!(found.eq(expiries.iter().copied()), "{name}");
        assert!(shell.ok(&format!("dump {name} --format jsonl")) == dump, "{name}");
    }
}

#[test]
fn other_formats_say_how_many_expiries_they_leave_out() {
    let shell = Shell::with_file("pairs.jsonl", line("a", FUTURE) + &line("b", FUTURE));
    shell.ok("load db pairs.jsonl");
    shell.ok("put db c v");
    for format in ["tsv", "csv", "mdb", "ldb"] {
        let output = shell.command(&format!("dump db --format {format}")).output().unwrap();
        let note = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && note.contains("2 keys") && note.contains("jsonl"));
    }
    assert_eq!(shell.ok("dump db --from c"), "c\tv\n");
    assert_eq!(shell.ok("get db a --json"), line("a", FUTURE));
    assert_eq!(shell.json("get db a --json --expiry"), json!({ "key": "a", "key_expiry": FUTURE }));
}

#[test]
fn a_line_that_has_expired_replaces_an_older_value_and_is_counted() {
    for (keys, ingested) in [(["a", "b", "c"], 3), (["c", "b", "a"], 0)] {
        let text = keys.map(|key| line(key, if key == "b" { FUTURE } else { PAST })).concat();
        let shell = Shell::with_file("pairs.jsonl", text);
        let summary = json!({
            "format": "jsonl", "pairs": 3, "new_keys": 1, "repeated": 0, "expired": 2,
            "ingested": ingested,
        });
        assert_eq!(shell.json("load empty pairs.jsonl --json"), summary);
        shell.ok("put db a old");
        shell.ok("put db c old");
        shell.says("load db pairs.jsonl", 0, &["2 already expired"]);
        assert_eq!(shell.ok("scan db"), "b\tv\n");
    }
}

#[test]
fn a_repeated_key_keeps_its_last_expiry() {
    let shell =
        Shell::with_file("pairs.jsonl", line("a", PAST) + &line("a", FUTURE) + &line("b", ""));
    shell.ok("load db pairs.jsonl");
    assert_eq!(shell.ok("scan db --json"), line("a", FUTURE) + "{\"key\":\"b\",\"value\":\"v\"}\n");
}

#[test]
fn keys_that_expire_during_a_load_are_not_called_repeats() {
    let shell = Shell::with_file("pairs.tsv", lines(0..10));
    shell.ok("keyspaces db --keyspace default --ttl 1ns");
    shell.says("load db pairs.tsv", 0, &["0 new keys, 10 ", "or expired since"]);
}

#[test]
fn stats_and_inspect_show_what_has_expired() {
    let shell = Shell::new();
    let options = Options::new().clock(|| UNIX_EPOCH + HOUR);
    let db = options.open(shell.0.path().join("db")).unwrap();
    (0..1000).for_each(|key| db.put_until(key.to_string(), "v", UNIX_EPOCH + HOUR * 2).unwrap());
    db.flush().unwrap();
    db.close().unwrap();
    let expired =
        || shell.json("stats db --json")["keyspaces"][0]["expired_bytes"].as_u64().unwrap();
    assert!(expired() > 1000);
    shell.says("stats db", 0, &["expired bytes:"]);
    shell.says("inspect db 7", 0, &["partition 0: expired", "runs off the end"]);
    shell.ok("compact db");
    assert_eq!(expired(), 0);
}
