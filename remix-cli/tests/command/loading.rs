//! `load`. The formats have tests of their own, beside their code.

use std::io::Write;

use flate2::write::GzEncoder;
use serde_json::json;

use crate::shell::{FRUIT, Shell, lines};

#[test]
fn a_malformed_line_is_named_and_those_before_it_are_kept() {
    let shell = Shell::with_file("bad.tsv", "a\t1\nb\t2\n\nc 3\nd\t4\n");
    shell.ok("put db old 0");
    shell.says("load db bad.tsv", 2, &["bad.tsv, line 4", "no tab", "Lines 1 to 2 were stored"]);
    assert_eq!(shell.ok("scan db"), "a\t1\nb\t2\nold\t0\n");
}

#[test]
fn a_file_that_can_be_read_in_two_ways_is_stored_only_once_the_user_has_chosen() {
    for (name, text, answer, key, value) in [
        ("a.csv", &b"CORP\\xcarter,admin\n"[..], "--no-escapes", r"CORP\x5cxcarter", "admin"),
        ("a.csv", b"fruit,price\nfig,3\n", "--header", "fig", "3"),
        ("a.tsv", b"#code\tname\nAT\tAustria\n", "--drop comments", "AT", "Austria"),
        ("a.tsv", b"screen\t\"5\"\" wide\"\n", "--format csv", "screen", "5\" wide"),
        ("a.csv", b"a,\0\n", "--encoding bytes", "a", r"\x00"),
    ] {
        let shell = Shell::with_file(name, text);
        let before = shell.files();
        shell.says(&format!("load db {name}"), 2, &["line 1", answer, "Nothing was stored"]);
        assert_eq!(shell.files(), before);
        shell.ok(&format!("load db {name} {answer}"));
        assert_eq!(shell.ok("scan db"), format!("{key}\t{value}\n"));
    }
}

#[test]
fn a_gzip_file_loads_whole_or_not_at_all() {
    let gzip = |text: &str| {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let mut bytes = [gzip("fig;1,5\n"), gzip(&"pear;green\n".repeat(60_000))].concat();
    let shell = Shell::with_file("fruit.csv.gz", &bytes);
    shell.ok("load db fruit.csv.gz --delimiter ;");
    assert_eq!(shell.ok("scan db"), "fig\t1,5\npear\tgreen\n");

    let at = bytes.windows(5).position(|it| it == b"green").unwrap();
    bytes[at] = b'p';
    shell.write("fruit.csv.gz", bytes);
    let before = shell.files();
    shell.says("load other fruit.csv.gz --delimiter ;", 2, &["not whole gzip"]);
    assert_eq!(shell.files(), before);
}

#[test]
fn a_mistake_in_the_first_rows_makes_no_store() {
    let shell = Shell::with_file("prices.csv", "Prices,2024\n\nid,name,price\n1,fig,2.50\n");
    let before = shell.files();
    shell.says("load db prices.csv", 2, &["line 3", "--skip-lines 2", "Nothing was stored"]);
    shell.says("load db prices.csv --skip-lines 2", 2, &["\"price\"", "--key and --value"]);
    assert_eq!(shell.files(), before);
    shell.ok("load db prices.csv --skip-lines 2 --key name --value price");
    assert_eq!(shell.ok("scan db"), "fig\t2.50\n");
}

#[test]
fn input_is_ingested_for_as_long_as_it_is_sorted() {
    // The repeat falls where a chunk is full.
    let sorted = lines(0..4096) + "00004095\tlast\n" + &lines(4096..9000);
    let shell = Shell::with_file("sorted.tsv", &sorted);
    let summary = json!({ "format": "tsv", "pairs": 9001, "new_keys": 9000, "repeated": 1, "ingested": 9001 });
    assert_eq!(shell.json("load db sorted.tsv --json"), summary);
    assert_eq!(shell.ok("get db 00004095"), "last\n");

    shell.write("nearly.tsv", lines(0..8192) + "00000007\tlast\n");
    assert_eq!(shell.json("load other nearly.tsv --json")["ingested"], 8192);
    assert_eq!(shell.ok("scan other"), lines(0..7) + "00000007\tlast\n" + &lines(8..8192));
}

#[test]
fn repeats_in_the_input_are_told_from_keys_already_in_the_store() {
    let shell = Shell::with_file("fruit.tsv", FRUIT);
    shell.says("load empty fruit.tsv", 0, &["4 new keys, 1 repeated in the input"]);
    shell.ok("put db fig 0");
    shell.ok("put db pear 0");
    shell.says("load db fruit.tsv", 0, &["2 new keys, 2 already in the store, 1 repeated"]);
}

#[test]
fn a_late_fault_leaves_just_the_lines_before_it_whether_they_are_sorted_or_not() {
    for (db, good) in [("sorted", lines(0..9000)), ("reversed", lines((0..9000).rev()))] {
        let shell = Shell::with_file("bad.tsv", good + "no tab\n" + &lines(9000..9010));
        let account = "Lines 1 to 9000 were stored (9,000 pairs), and no others";
        shell.says(&format!("load {db} bad.tsv"), 2, &["line 9001", account]);
        assert_eq!(shell.ok(&format!("scan {db}")), lines(0..9000));
        shell.says(&format!("load {db} bad.tsv --ragged"), 0, &["11 new keys"]);
    }
}

/// No file may pass 2 MiB, or 1 MiB where the shell counts in blocks of 512 bytes.
#[cfg(unix)]
#[test]
fn a_failing_disk_leaves_what_the_load_says() {
    let all = 0..200_000;
    for input in [lines(all.clone()), lines(all.clone().rev()), lines((0..5000).chain(all.rev()))] {
        let shell = Shell::with_file("many.tsv", &input);
        let limited = "trap '' XFSZ; ulimit -f 2048 && exec \"$0\" load db many.tsv";
        let mut load = std::process::Command::new("sh");
        load.args(["-c", limited, env!("CARGO_BIN_EXE_remixdb")]).current_dir(&shell.0);
        let output = load.output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{message}");
        let line_before = |words: &str| {
            message
                .split_once(words)
                .map(|(start, _)| start.rsplit(' ').next().unwrap().parse().unwrap())
        };
        let sure = line_before(" were stored").unwrap_or(0);
        let most = line_before(" were not synced").unwrap_or(sure);

        let stored = shell.ok("scan db");
        let mut start = Vec::from_iter(input.lines().take(stored.lines().count()));
        start.sort_unstable();
        assert!((sure..=most).contains(&start.len()) && stored.lines().eq(start), "{message}");
    }
}
