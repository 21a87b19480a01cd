//! The merging iterator: a min-heap of the tables' next keys.

use anyhow::Result;

use super::key::Key;
use super::table::{Table, TableIterator};

/// How the searches of several tables are scheduled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seeks {
    /// One table after another, as in the paper's baseline.
    InTurn,
    /// Each step in all tables before the next step in any, so that their cache misses overlap.
    Overlapped,
}

#[derive(Clone, Copy)]
struct Item {
    /// That of the table's next key, so that a comparison need not leave the heap.
    head: u128,
    table: usize,
}

pub struct MergingIterator<'a> {
    /// The newest first.
    tables: Vec<TableIterator<'a>>,
    heap: Vec<Item>,
    /// How far a step prefetches. The more tables there are, the slower each is passed through.
    ahead_bytes: usize,
}

impl<'a> MergingIterator<'a> {
    pub fn new(tables: &'a [Table<'a>]) -> Self {
        let heap = Vec::with_capacity(tables.len());
        let ahead_bytes = 128 + 384 / tables.len();
        Self { tables: tables.iter().map(TableIterator::new).collect(), heap, ahead_bytes }
    }

    pub fn seek(&mut self, key: &[u8], seeks: Seeks) -> Result<()> {
        let key = Key::new(key);
        if seeks == Seeks::Overlapped {
            self.tables.iter_mut().try_for_each(|table| table.start_seek(key))?;
            self.tables.iter_mut().for_each(|table| table.narrow_seek(key));
        }
        self.heap.clear();
        for (number, table) in self.tables.iter_mut().enumerate() {
            if seeks == Seeks::InTurn {
                table.start_seek(key)?;
                table.narrow_seek(key);
            }
            if table.finish_seek(key)? {
                self.heap.push(Item { head: Key::new(table.pair.0).head, table: number });
            }
        }
        for at in (0..self.heap.len() / 2).rev() {
            self.sift_down(at, self.heap[at]);
        }
        Ok(())
    }

    #[inline(always)]
    pub fn pair(&self) -> Option<(&'a [u8], &'a [u8])> {
        Some(self.tables[self.heap.first()?.table].pair)
    }

    /// Moves past the current key, and any older versions of it.
    #[inline(always)]
    pub fn next(&mut self) -> Result<()> {
        let Some(&top) = self.heap.first() else { return Ok(()) };
        let passed = self.key(top);
        loop {
            self.replace_top()?;
            match self.heap.first() {
                Some(&top) if top.head == passed.head && self.key(top).equals(passed) => {}
                _ => return Ok(()),
            }
        }
    }

    #[inline(always)]
    fn replace_top(&mut self) -> Result<()> {
        let number = self.heap[0].table;
        let table = &mut self.tables[number];
        if table.next(self.ahead_bytes)? {
            let head = Key::new(table.pair.0).head;
            self.sift_down(0, Item { head, table: number });
        } else if let Some(last) = self.heap.pop().filter(|_| !self.heap.is_empty()) {
            self.sift_down(0, last);
        }
        Ok(())
    }

    /// Puts `item` in the place of the one `at`, or below it.
    #[inline(always)]
    fn sift_down(&mut self, mut at: usize, item: Item) {
        let last = self.heap.len() - 1;
        while 2 * at < last {
            let (left, right) = (2 * at + 1, last.min(2 * at + 2));
            let is_right = left != right && self.is_before(self.heap[right], self.heap[left]);
            let child = left + usize::from(is_right);
            if self.is_before(item, self.heap[child]) {
                break;
            }
            self.heap[at] = self.heap[child];
            at = child;
        }
        self.heap[at] = item;
    }

    #[inline(always)]
    fn is_before(&self, a: Item, b: Item) -> bool {
        if a.head == b.head {
            return self.is_before_in_tie(a.table, b.table);
        }
        a.head < b.head
    }

    #[cold]
    fn is_before_in_tie(&self, a: usize, b: usize) -> bool {
        (self.tables[a].pair.0, a) < (self.tables[b].pair.0, b)
    }

    #[inline(always)]
    fn key(&self, item: Item) -> Key<'a> {
        Key { head: item.head, bytes: self.tables[item.table].pair.0 }
    }
}
