//! Indexes plain sorted slices: the least that a [`Run`] can be.

use remix_index::{Cursor, Entry, Position, Remix, RemixBuilder, Run, Visit};

/// An id, and sorted keys with their values. `None` deletes the key.
struct Slice(u64, &'static [(&'static str, Option<&'static str>)]);

impl Run for Slice {
    type Error = &'static str;
    type State = ();

    fn id(&self) -> u64 {
        self.0
    }

    fn entry_count(&self) -> u64 {
        self.1.len() as u64
    }

    fn entry(&self, at: Position, _: &mut ()) -> Result<Entry<'_>, Self::Error> {
        Ok(match self.1.get(at.0 as usize).ok_or("no such position")? {
            (key, Some(value)) => Entry::new(key.as_bytes(), value.as_bytes()),
            (key, None) => Entry::tombstone(key.as_bytes()),
        })
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let old = Slice(1, &[("apple", Some("red")), ("fig", Some("green")), ("pear", Some("hard"))]);
    let new = Slice(2, &[("fig", None), ("lime", Some("sour")), ("pear", Some("ripe"))]);
    let runs = [old, new];
    let index = RemixBuilder::new(3).build(&runs)?;
    let view = Remix::open(&index[..], index.len() as u64, &runs[..])?;

    let mut cursor = Cursor::new(Visit::Live);
    cursor.seek(&view, b"b")?;
    while let Some(entry) = cursor.entry(&view)? {
        println!("{} = {}", entry.key.escape_ascii(), entry.value.escape_ascii());
        cursor.next(&view)?;
    }
    Ok(())
}
