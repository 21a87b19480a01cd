//! The names of a store's files, such as `table-000012.remix`.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum FileKind {
    Manifest,
    Log,
    Table,
    Index,
}

impl FileKind {
    fn word(self) -> &'static str {
        match self {
            Self::Manifest => "manifest",
            Self::Log => "log",
            Self::Table => "table",
            Self::Index => "index",
        }
    }

    pub(crate) fn numbered(self, number: u64) -> FileName {
        FileName { kind: self, number }
    }
}

/// Manifests are numbered one after another. All other files share a second counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileName {
    pub(crate) kind: FileKind,
    pub(crate) number: u64,
}

impl FileName {
    /// Leaves room to count on from any number that is found.
    pub(crate) const MAX_NUMBER: u64 = 1 << 62;

    /// `None` for any name that a store would not have written.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let (word, digits) = name.strip_suffix(".remix")?.split_once('-')?;
        let kinds = [FileKind::Manifest, FileKind::Log, FileKind::Table, FileKind::Index];
        let kind = kinds.into_iter().find(|kind| kind.word() == word)?;
        let parsed = kind.numbered(digits.parse().ok()?);
        (parsed.number <= Self::MAX_NUMBER && parsed.to_string() == name).then_some(parsed)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:06}.remix", self.kind.word(), self.number)
    }
}

#[cfg(test)]
mod tests {
    use super::{FileKind, FileName};

    #[test]
    fn only_our_own_spelling_of_a_name_is_ours() {
        for name in [FileKind::Log.numbered(7), FileKind::Manifest.numbered(12_345_678)] {
            assert_eq!(FileName::parse(&name.to_string()), Some(name));
        }
        for name in ["log-7.remix", "log-+00007.remix", "log-000007.remix.bak", "000007.log"] {
            assert_eq!(FileName::parse(name), None);
        }
    }
}
