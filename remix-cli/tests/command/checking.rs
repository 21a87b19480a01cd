//! `verify` and `repair`.

use std::fs;

use serde_json::json;

use crate::shell::{Shell, lines};

#[test]
fn verify_finds_damage_and_repair_mends_an_index_or_saves_the_rest() {
    let lines = lines(0..5000);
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
    assert_eq!(shell.json("verify db.salvaged --json")["problems"], json!([]));
    let lost = json!([{ "keyspace": "default", "from": "00000254\0", "to": "00000510" }]);
    assert_eq!(shell.json("repair db --into saved --json")["lost"], lost);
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
    let output =
        std::process::Command::new("sh").args(limited).current_dir(&shell.0).output().unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"tables: 100,"), "{output:?}");
}
