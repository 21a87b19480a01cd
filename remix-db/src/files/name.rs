//! The names of a store's files, such as `table-000012.remix`.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum FileKind {
    Manifest,
    /// An empty file, whose name says that the manifest of its number is on disk.
    Commit,
    Log,
    Table,
    Index,
    Values,
}

impl FileKind {
    /// The kinds that are numbered in a series on an object store, where each has a subfolder.
    pub(crate) const SERIES: [Self; 2] = [Self::Manifest, Self::Log];

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Manifest => "manifest",
            Self::Commit => "commit",
            Self::Log => "log",
            Self::Table => "table",
            Self::Index => "index",
            Self::Values => "values",
        }
    }

    pub(crate) fn numbered(self, number: u64) -> FileName {
        FileName { kind: self, number }
    }
}

/// Manifests are numbered one after another, and so are log objects. A commit marker has its
/// manifest's number. All other files share a counter.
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
        use FileKind::{Commit, Index, Log, Manifest, Table, Values};
        let (word, digits) = name.strip_suffix(".remix")?.split_once('-')?;
        let kinds = [Manifest, Commit, Log, Table, Index, Values];
        let kind = kinds.into_iter().find(|kind| kind.word() == word)?;
        let parsed = kind.numbered(digits.parse().ok()?);
        (parsed.number <= Self::MAX_NUMBER && parsed.to_string() == name).then_some(parsed)
    }

    /// Its name on an object store, such as `log/00000000000000000012.remix`.
    pub(crate) fn as_object(self) -> String {
        match FileKind::SERIES.contains(&self.kind) {
            true => format!("{}/{}.remix", self.kind.word(), Self::sortable(self.number)),
            false => self.to_string(),
        }
    }

    /// As [`parse`](Self::parse), on an object store.
    pub(crate) fn parse_object(name: &str) -> Option<Self> {
        let parsed = match name.strip_suffix(".remix")?.split_once('/') {
            Some((word, digits)) => FileKind::SERIES
                .into_iter()
                .find(|kind| kind.word() == word)?
                .numbered(digits.parse().ok()?),
            None => Self::parse(name)?,
        };
        let is_ours = parsed.kind != FileKind::Commit && parsed.number <= Self::MAX_NUMBER;
        (is_ours && parsed.as_object() == name).then_some(parsed)
    }

    /// So that a listing can start at a number.
    pub(crate) fn sortable(number: u64) -> String {
        format!("{number:020}")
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

    #[test]
    fn an_object_has_one_spelling_too() {
        for name in [FileKind::Log, FileKind::Manifest, FileKind::Table].map(|it| it.numbered(7)) {
            assert_eq!(FileName::parse_object(&name.as_object()), Some(name));
        }
        for name in ["log-000007.remix", "log/7.remix", "table/00000000000000000007.remix"] {
            assert_eq!(FileName::parse_object(name), None);
        }
    }
}
