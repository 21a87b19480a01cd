//! Running the command.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

pub(crate) const FRUIT: &str = "pear\t4\nfig\t1\näpple\t5\npeach\t3\nfig\t2\n";

/// Pairs in TSV, whose keys sort as their numbers do.
pub(crate) fn lines(numbers: impl IntoIterator<Item = u32>) -> String {
    numbers.into_iter().map(|number| format!("{number:08}\tvalue\n")).collect()
}

/// A folder in which commands run.
pub(crate) struct Shell(pub(crate) TempDir);

impl Shell {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn with_file(name: &str, contents: impl AsRef<[u8]>) -> Self {
        let shell = Self::new();
        shell.write(name, contents);
        shell
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_remixdb"));
        command.args(line.split(' ')).current_dir(&self.0).env("TMPDIR", self.0.path());
        // No test may reach the account of whoever runs it.
        for (name, _) in std::env::vars_os() {
            if ["AWS_", "REMIXDB_"].iter().any(|it| name.to_string_lossy().starts_with(it)) {
                command.env_remove(name);
            }
        }
        command
    }

    /// Its standard output. It must succeed, and say nothing on standard error.
    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// It must end with `status`, and say all of `parts`.
    #[track_caller]
    pub(crate) fn says(&self, line: &str, status: i32, parts: &[&str]) {
        let output = self.command(line).output().unwrap();
        let message = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(status), "{line}: {message}");
        assert!(parts.iter().all(|part| message.contains(part)), "{line}: {message}");
    }

    /// Its standard output, which is one line of JSON.
    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_slice(&self.command(line).output().unwrap().stdout).unwrap()
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    /// Every file under it, with its contents.
    pub(crate) fn files(&self) -> BTreeMap<String, Vec<u8>> {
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
