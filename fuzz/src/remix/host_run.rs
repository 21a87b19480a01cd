//! A table as another engine's run, which brings out the parts of an index that tables alone do not.

use std::ops::Range;

use remix_index::{Entry, FileError, Position, Run, Table};

use crate::forged::Forged;

type State = <Table<Forged> as Run>::State;

pub(crate) struct HostRun {
    table: Table<Forged>,
    /// That of all its entries and range deletes.
    sequence: u64,
    /// Positions are turned by so many bits, so that those of later entries need wide offsets.
    rotation: u32,
}

impl HostRun {
    /// It adds nothing to the table.
    pub(crate) fn plain(table: Table<Forged>) -> Self {
        Self { table, sequence: 0, rotation: 0 }
    }

    /// Its sequence number is ten times its id.
    pub(super) fn versioned(table: Table<Forged>) -> Self {
        Self { sequence: 10 * table.id(), rotation: 28, table }
    }

    fn inward(&self, at: Position) -> Position {
        Position(at.0.rotate_right(self.rotation))
    }

    fn outward(&self, at: Position) -> Position {
        Position(at.0.rotate_left(self.rotation))
    }
}

impl Run for HostRun {
    type Error = FileError;
    type State = State;

    fn id(&self) -> u64 {
        self.table.id()
    }

    fn entry_count(&self) -> u64 {
        self.table.entry_count()
    }

    fn entry<'a>(&'a self, at: Position, state: &'a mut State) -> Result<Entry<'a>, FileError> {
        Ok(self.table.entry(self.inward(at), state)?.with_sequence(self.sequence))
    }

    fn key<'a>(&'a self, at: Position, state: &'a mut State) -> Result<Entry<'a>, FileError> {
        Ok(self.table.key(self.inward(at), state)?.with_sequence(self.sequence))
    }

    fn advance(&self, from: Position, by: u32, state: &mut State) -> Result<Position, FileError> {
        Ok(self.outward(self.table.advance(self.inward(from), by, state)?))
    }

    fn advance_to_read(
        &self,
        from: Position,
        by: u32,
        state: &mut State,
    ) -> Result<Position, FileError> {
        Ok(self.outward(self.table.advance_to_read(self.inward(from), by, state)?))
    }

    fn block_neighbours(&self, at: Position, state: &State) -> (u32, u32) {
        self.table.block_neighbours(self.inward(at), state)
    }

    fn prefetch(&self, from: Position, entries: Range<u32>, state: &mut State) {
        self.table.prefetch(self.inward(from), entries, state);
    }

    fn deleted_ranges_with_sequence(
        &self,
        mut each: impl FnMut(&[u8], Option<&[u8]>, u64),
    ) -> Result<(), FileError> {
        self.table.deleted_ranges(|start, end| each(start, end, self.sequence))
    }
}
