//! What several of these tests share.

use std::fs;
use std::path::Path;

use remix_db::Db;

pub(crate) type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// The names in a folder, in order.
pub(crate) fn names(folder: &Path) -> Vec<String> {
    let name = |entry: fs::DirEntry| entry.file_name().into_string().unwrap();
    let mut names = Vec::from_iter(fs::read_dir(folder).unwrap().map(Result::unwrap).map(name));
    names.sort();
    names
}

/// Every file of a folder, with its bytes.
pub(crate) fn files(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let with_bytes = |name: String| (name.clone(), fs::read(folder.join(name)).unwrap());
    names(folder).into_iter().map(with_bytes).collect()
}

pub(crate) fn keys(db: &Db) -> Vec<String> {
    db.keys(..).map(|key| String::from_utf8(key.unwrap().to_vec()).unwrap()).collect()
}

#[track_caller]
pub(crate) fn assert_says<T>(outcome: Result<T, impl ToString>, words: &str) {
    let message = outcome.err().expect("it succeeded").to_string();
    assert!(message.contains(words), "{message:?} does not say {words:?}");
}
