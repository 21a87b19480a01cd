//! Operations that are made up before the clock starts, and checked after it stops.

use anyhow::{Result, bail, ensure};

/// Few enough that a batch and its results stay in the processor's cache, and enough that reading
/// the clock costs nothing.
const FULL_PAIRS: usize = 1024;

/// The same limit for large values, of which far fewer fit in that cache.
const FULL_BYTES: usize = 512 << 10;

pub(super) const COUNTER_BYTES: usize = size_of::<i64>();

/// An engine's side of a batch. Reads copy what they find to the end of `found`.
pub trait Session {
    /// Copies the value, if there is one.
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()>;

    /// Seeks with a new cursor, and copies the keys and values of up to `pairs` pairs.
    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()>;

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()>;

    /// Adds to a counter, which is a little-endian number of 64 bits that wraps.
    fn merge(&mut self, _key: &[u8], _operand: &[u8]) -> Result<()> {
        bail!("the benchmark cannot merge in this engine")
    }
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Get,
    Scan { pairs: usize },
    Put { value_bytes: usize },
    Merge,
}

pub enum Operation<'a> {
    Get { key: &'a [u8] },
    Scan { key: &'a [u8], pairs: usize },
    Put { key: &'a [u8], value: &'a [u8] },
    Merge { key: &'a [u8], operand: &'a [u8] },
}

#[derive(Default)]
pub struct Batch {
    /// Each with the length of its key.
    steps: Vec<(Step, usize)>,
    /// The keys and values of the steps, end to end.
    arguments: Vec<u8>,
    pub(super) expected: Vec<u8>,
    found: Vec<u8>,
    pairs: usize,
    has_puts: bool,
}

impl Batch {
    /// Adds a step whose key `write_key` appends, and returns where its value goes.
    pub(super) fn push(
        &mut self,
        step: Step,
        write_key: impl FnOnce(&mut Vec<u8>),
    ) -> &mut Vec<u8> {
        let start = self.arguments.len();
        write_key(&mut self.arguments);
        self.steps.push((step, self.arguments.len() - start));
        self.pairs += if let Step::Scan { pairs } = step { pairs } else { 1 };
        self.has_puts |= matches!(step, Step::Put { .. } | Step::Merge);
        &mut self.arguments
    }

    pub fn is_full(&self) -> bool {
        self.pairs >= FULL_PAIRS || self.arguments.len() + self.expected.len() >= FULL_BYTES
    }

    pub fn has_puts(&self) -> bool {
        self.has_puts
    }

    /// The timed loop. It is compiled once for each engine.
    #[inline]
    pub fn run(&mut self, session: &mut impl Session) -> Result<()> {
        let (operations, found) = self.operations();
        for operation in operations {
            match operation {
                Operation::Get { key } => session.get(key, found)?,
                Operation::Scan { key, pairs } => session.scan(key, pairs, found)?,
                Operation::Put { key, value } => session.put(key, value)?,
                Operation::Merge { key, operand } => session.merge(key, operand)?,
            }
        }
        Ok(())
    }

    /// The operations in order, and where their reads go. An asynchronous engine loops over these.
    #[inline]
    pub fn operations(&mut self) -> (impl Iterator<Item = Operation<'_>>, &mut Vec<u8>) {
        let mut rest = &self.arguments[..];
        let operations = self.steps.iter().map(move |&(step, key_bytes)| {
            let key;
            (key, rest) = rest.split_at(key_bytes);
            match step {
                Step::Get => Operation::Get { key },
                Step::Scan { pairs } => Operation::Scan { key, pairs },
                Step::Put { value_bytes } => {
                    let value;
                    (value, rest) = rest.split_at(value_bytes);
                    Operation::Put { key, value }
                }
                Step::Merge => {
                    let operand;
                    (operand, rest) = rest.split_at(COUNTER_BYTES);
                    Operation::Merge { key, operand }
                }
            }
        });
        (operations, &mut self.found)
    }

    /// Compares every byte that was read with the model's, and empties the batch.
    pub fn check(&mut self) -> Result<()> {
        ensure!(
            self.found == self.expected,
            "a read is wrong: {} bytes were found and {} expected, and the first {} agree",
            self.found.len(),
            self.expected.len(),
            self.found.iter().zip(&self.expected).take_while(|(a, b)| a == b).count()
        );
        self.steps.clear();
        self.arguments.clear();
        self.expected.clear();
        self.found.clear();
        (self.pairs, self.has_puts) = (0, false);
        Ok(())
    }
}
