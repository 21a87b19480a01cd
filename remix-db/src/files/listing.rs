//! What a folder holds.

use super::{FileKind, FileName};

pub(crate) struct Listing {
    /// The store's own files, in order of kind and number.
    pub(crate) ours: Vec<FileName>,
    pub(crate) others: Vec<String>,
}

impl Listing {
    /// The names that `parse` takes are ours, and hidden and `ignored` ones are left out.
    pub(crate) fn of(
        mut names: Vec<String>,
        parse: fn(&str) -> Option<FileName>,
        ignored: &[&str],
    ) -> Self {
        let mut ours = Vec::new();
        names.retain(|name| parse(name).map(|name| ours.push(name)).is_none());
        names.retain(|name| !is_hidden(name) && !ignored.contains(&name.as_str()));
        ours.sort_unstable();
        names.sort_unstable();
        Self { ours, others: names }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ours.is_empty() && self.others.is_empty()
    }

    /// Our files of one kind, in order of number.
    pub(crate) fn of_kind(&self, kind: FileKind) -> &[FileName] {
        let later = &self.ours[self.ours.partition_point(|name| name.kind < kind)..];
        &later[..later.partition_point(|name| name.kind == kind)]
    }
}

/// Tools and desktops leave such files in any folder. Windows hides its two by an attribute.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || ["desktop.ini", "Thumbs.db"].contains(&name)
}
