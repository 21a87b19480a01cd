//! Keys: awkward ones for properties, and realistic ones for measurements.

use std::collections::BTreeSet;
use std::path::Path;

use fastrand::Rng;

/// A way to draw keys, each aimed at a part of the format.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Family {
    /// Short, of bytes such as 0x00 and 0xFF: many are empty or prefixes of others.
    Edges,
    /// So few that each has many versions.
    Few,
    /// Letters in either case.
    Letters,
    Random,
    /// Shared prefixes on either side of the lengths of an anchor's head and a node's prefix.
    Stems,
    /// Splits too far apart for one byte.
    WideSplits,
    /// Splits too far apart for two.
    OverflowingSplits,
}

impl Family {
    pub(crate) const ALL: [Self; 7] = [
        Self::Edges,
        Self::Few,
        Self::Letters,
        Self::Random,
        Self::Stems,
        Self::WideSplits,
        Self::OverflowingSplits,
    ];

    pub(crate) fn key(self, random: &mut Rng) -> Vec<u8> {
        const EDGES: &[u8] = &[0, 1, 0x7F, 0x80, 0xFF];
        let (stem_bytes, alphabet, longest) = match self {
            Self::Edges => (0, EDGES, 9),
            Self::Few => (0, &b"\0aA"[..], 2),
            Self::Letters => (0, &b"abcABC_"[..], 6),
            Self::Random => return (0..random.u8(..20)).map(|_| random.u8(..)).collect(),
            Self::Stems => ([40, 46, 47, 48, 54, 55][random.usize(..6)], EDGES, 10),
            Self::WideSplits => ([0, 28, 29, 239, 300][random.usize(..5)], EDGES, 4),
            Self::OverflowingSplits => (if random.u8(..40) == 0 { 7282 } else { 0 }, EDGES, 5),
        };
        let mut key = vec![1; stem_bytes];
        key.extend((0..random.u8(..=longest)).map(|_| alphabet[random.usize(..alphabet.len())]));
        key
    }
}

/// The paper's keys: consecutive integers in 16 hexadecimal digits.
pub(crate) fn paper_keys(count: u64) -> Vec<Vec<u8>> {
    (0..count).map(|number| format!("{number:016x}").into_bytes()).collect()
}

/// The distinct lines of a file, sorted.
pub(crate) fn lines_of(path: impl AsRef<Path>) -> std::io::Result<Vec<Vec<u8>>> {
    let text = std::fs::read(path)?;
    let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    Ok(lines.collect::<BTreeSet<_>>().into_iter().map(Vec::from).collect())
}

/// Debian's largest English word list, or outside CI a stand-in; and which of the two it is.
pub(crate) fn words() -> (&'static str, Vec<Vec<u8>>) {
    const LIST: &str = "/usr/share/dict/american-english-insane";
    match lines_of(LIST) {
        Ok(words) => ("English words", words),
        Err(error) if std::env::var_os("CI").is_some() => {
            panic!("{LIST}: {error}; install the package wamerican-insane")
        }
        Err(_) => ("generated words", generated_words(200_000)),
    }
}

pub(crate) fn generated_words(count: usize) -> Vec<Vec<u8>> {
    let mut random = Rng::with_seed(2);
    let mut words = BTreeSet::new();
    while words.len() < count {
        let stem = word(&mut random);
        for ending in ["", "s", "'s", "ed", "ing", "er", "ly", "ness", "nesses"] {
            if random.u8(..3) == 0 {
                words.insert(format!("{stem}{ending}").into_bytes());
            }
        }
    }
    words.into_iter().collect()
}

fn word(random: &mut Rng) -> String {
    const ONSETS: [&str; 16] =
        ["", "b", "c", "ch", "d", "f", "g", "l", "m", "n", "p", "pr", "r", "s", "st", "t"];
    const RIMES: [&str; 12] = ["a", "al", "an", "e", "en", "er", "i", "in", "o", "on", "ou", "u"];
    (0..random.u8(1..5))
        .flat_map(|_| [ONSETS[random.usize(..16)], RIMES[random.usize(..12)]])
        .collect()
}

/// A tree of folders up to a dozen deep, with hashes in some names and families of sibling files.
pub(crate) fn generated_paths(count: usize) -> Vec<Vec<u8>> {
    const COMMON: [&str; 8] = ["src", "lib", "share", "doc", "include", "tests", "html", "vendor"];
    const ENDINGS: [&str; 6] = ["rs", "h", "html", "py", "json", "tar.gz"];
    let mut random = Rng::with_seed(3);
    let mut paths = BTreeSet::new();
    let mut folders = vec![String::new()];
    while paths.len() < count {
        if folders.len() > 12 || random.u8(..3) == 0 {
            let climb = 1 + random.u16(..).trailing_zeros() as usize * 2;
            folders.truncate(folders.len().saturating_sub(climb).max(1));
        }
        let name = match random.u8(..6) {
            0 => format!("{}-{:016x}", word(&mut random), random.u64(..)),
            1 => format!("{}-{}.{}.0", word(&mut random), random.u8(..4), random.u8(..30)),
            2 => word(&mut random),
            _ => COMMON[random.usize(..8)].into(),
        };
        let folder = format!("{}/{name}", folders.last().unwrap());
        let family = if random.bool() { format!("{}_", word(&mut random)) } else { String::new() };
        let (ending, most_files) = (ENDINGS[random.usize(..6)], 1 << random.u8(..7));
        for _ in 0..random.u8(..most_files) {
            paths.insert(format!("{folder}/{family}{}.{ending}", word(&mut random)));
        }
        paths.insert(folder.clone());
        folders.push(folder);
    }
    paths.into_iter().map(String::into_bytes).collect()
}
