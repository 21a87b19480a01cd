//! What can go wrong in reading a file, using a view or building a table.

use core::convert::Infallible;

/// Stored bytes that are not what was written. The caller knows the file's name and adds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{damage} at byte {offset}")]
pub struct Corruption {
    offset: u64,
    damage: Damage,
}

impl Corruption {
    #[cold]
    pub(crate) fn new(offset: u64, damage: Damage) -> Self {
        Self { offset, damage }
    }

    /// Where the damaged part starts in its file.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// What is wrong there.
    pub fn damage(&self) -> Damage {
        self.damage
    }
}

/// The kinds of [`Corruption`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// The file does not end as a file of this kind does.
    #[error("wrong magic number")]
    Magic,
    /// The file ends before a part that it should hold.
    #[error("unexpected end of file")]
    Truncated,
    /// A block or a trailer does not match its checksum.
    #[error("bad checksum")]
    Checksum,
    /// The header or the directory of sections contradicts itself.
    #[error("invalid header")]
    Header,
    /// A data block, or the record of where it lies, is malformed.
    #[error("invalid data block")]
    DataBlock,
    /// A position names no entry of the table.
    #[error("position outside the table")]
    Position,
    /// A node of the anchor tree is malformed.
    #[error("invalid anchor node")]
    Anchor,
    /// A segment is malformed, or disagrees with the counts of live keys.
    #[error("invalid segment")]
    Segment,
    /// A table's compression dictionary is malformed.
    #[error("invalid dictionary")]
    Dictionary,
}

/// A failure to read a table or an index from a source whose own error is `E`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FileError<E = Infallible> {
    /// The source failed.
    #[error(transparent)]
    Source(E),
    /// The file is damaged.
    #[error(transparent)]
    Corrupt(#[from] Corruption),
    /// The file has a later format version, or a required part that this release does not know.
    #[error("the file was written in a newer format; upgrade to read it")]
    NewerFormat,
    /// The block is compressed, and the source does not call [`Block::expand`](crate::Block).
    #[error("the table is compressed, and this block source does not expand blocks")]
    Compressed,
    /// The block is compressed with a codec whose Cargo feature is off.
    #[error("the table is compressed with {0}; enable the Cargo feature `{0}` to read it")]
    MissingCodec(crate::Compression),
    /// The table has a dictionary, and the source does not implement
    /// [`read_block_with`](crate::BlockSource::read_block_with).
    #[error(
        "the table has a dictionary, and this block source does not implement `read_block_with`"
    )]
    NeedsDictionary,
}

impl FileError {
    /// The same error, as one from a source that can fail.
    pub fn widen<E>(self) -> FileError<E> {
        match self {
            Self::Corrupt(corruption) => FileError::Corrupt(corruption),
            Self::NewerFormat => FileError::NewerFormat,
            Self::Compressed => FileError::Compressed,
            Self::MissingCodec(codec) => FileError::MissingCodec(codec),
            Self::NeedsDictionary => FileError::NeedsDictionary,
        }
    }
}

/// A failure to build or use a view whose index source fails with `I` and whose runs with `R`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error<I, R> {
    /// The index could not be read.
    #[error("index: {0}")]
    Index(#[from] FileError<I>),
    /// A run could not be read.
    #[error("run with id {id}: {error}")]
    Run {
        /// The run's [`id`](crate::Run::id).
        id: u64,
        /// The run's own error.
        error: R,
    },
    /// The runs given are not those that the index was built over, or not in that order.
    #[error("the index was built over other runs")]
    WrongRuns,
    /// The key order given is not the one that the index names.
    #[error("the index was built with another key order")]
    WrongOrder,
    /// More runs than [`MAX_RUNS`](crate::MAX_RUNS).
    #[error("{0} runs were given; a view holds at most 63")]
    TooManyRuns(usize),
    /// The view would reach 2³¹ segments, or hold a key of 16 MiB or more.
    #[error("the view is too large for the index format")]
    TooLarge,
    /// Two runs have one [`Run::id`](crate::Run::id).
    #[error("run {run} has the id of an earlier run")]
    #[non_exhaustive]
    DuplicateRun {
        /// The later run's place in the list.
        run: usize,
    },
    /// An entry's key is less than the one before it.
    #[error("run {run} is not sorted at entry {entry}")]
    #[non_exhaustive]
    Unsorted {
        /// The run's place in the list.
        run: usize,
        /// How many entries of the run come before the one at fault.
        entry: u64,
    },
    /// An entry repeats the key before it, without a lower sequence number.
    #[error("run {run} repeats a key at entry {entry}")]
    #[non_exhaustive]
    DuplicateKey {
        /// The run's place in the list.
        run: usize,
        /// How many entries of the run come before the one at fault.
        entry: u64,
    },
    /// A run holds a later version of a key than a run listed after it.
    #[error("run {run} is newer than a run listed after it; list runs from oldest to newest")]
    #[non_exhaustive]
    RunOrder {
        /// The place in the list of the run that came too early.
        run: usize,
    },
}

impl<R> Error<Infallible, R> {
    /// The same error, as one of a view whose index source can fail.
    pub fn widen<I>(self) -> Error<I, R> {
        match self {
            Self::Index(error) => Error::Index(error.widen()),
            Self::Run { id, error } => Error::Run { id, error },
            Self::WrongRuns => Error::WrongRuns,
            Self::WrongOrder => Error::WrongOrder,
            Self::TooManyRuns(runs) => Error::TooManyRuns(runs),
            Self::TooLarge => Error::TooLarge,
            Self::DuplicateRun { run } => Error::DuplicateRun { run },
            Self::Unsorted { run, entry } => Error::Unsorted { run, entry },
            Self::DuplicateKey { run, entry } => Error::DuplicateKey { run, entry },
            Self::RunOrder { run } => Error::RunOrder { run },
        }
    }
}

impl<I, R> From<Corruption> for Error<I, R> {
    fn from(corruption: Corruption) -> Self {
        Self::Index(corruption.into())
    }
}

/// A failure to build an index into a sink that fails with `W`. `I` and `R` are as in [`Error`].
#[cfg(feature = "alloc")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BuildError<I, R, W> {
    /// The runs or the old index could not be read, or were refused.
    #[error(transparent)]
    View(#[from] Error<I, R>),
    /// The sink failed.
    #[error("writing the index: {0}")]
    Sink(W),
}

/// An entry that a [`TableBuilder`](crate::TableBuilder) refused. The builder is as it was.
#[cfg(feature = "alloc")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TableError {
    /// The key is less than the one before it.
    #[error("keys must be added in ascending order")]
    Unsorted,
    /// The key equals the one before it.
    #[error("a table holds one version of a key")]
    DuplicateKey,
    /// The key is longer than [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES).
    #[error("a key of {0} bytes is over the limit of 65,535")]
    KeyTooLong(usize),
    /// The value is longer than [`MAX_VALUE_BYTES`](crate::MAX_VALUE_BYTES), or a list of operands
    /// than [`MAX_OPERANDS_BYTES`](crate::MAX_OPERANDS_BYTES).
    #[error("a value of {0} bytes is over the limit of 128 MiB, or 1 GiB for a list of operands")]
    ValueTooLong(usize),
    /// The entry is of an [expiring](crate::Kind::Expiring) kind, and its value is too short for that.
    #[error("an expiring entry must start with its time")]
    NoExpiry,
    /// The table would pass 64 GiB of entries, or 2 GiB of range deletes or of annex.
    #[error("the table is full")]
    Full,
    /// The codec's Cargo feature is off, or the table already has entries.
    #[error("{0} compression needs its Cargo feature, and must be chosen before the first entry")]
    Compression(crate::Compression),
}
