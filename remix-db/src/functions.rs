//! Merge operators and compaction filters: those that are built in, and the caller's own, by name.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use remix_index::MAX_VALUE_BYTES;

use remix_store::attempt;

use crate::error::catch_panic;
use crate::{Bytes, Error, Result};

type MergeFunction = Arc<dyn Fn(&[u8], &[u8], &[u8]) -> Vec<u8> + Send + Sync>;
type FilterFunction = Arc<dyn Fn(&[u8], &[u8]) -> bool + Send + Sync>;

const OPERATOR: &str = "merge operator";
const FILTER: &str = "compaction filter";

/// An error quotes no more of a key than this.
const QUOTED_KEY_BYTES: usize = 64;

/// The functions that a store was opened with.
#[derive(Clone, Default)]
pub(crate) struct Definitions {
    pub(crate) operators: BTreeMap<Arc<str>, MergeFunction>,
    pub(crate) filters: BTreeMap<Arc<str>, FilterFunction>,
}

/// A keyspace's operator. One that is not defined fails each fold.
#[derive(Clone)]
pub(crate) struct MergeOperator {
    name: Arc<str>,
    function: Option<Merging>,
}

#[derive(Clone)]
enum Merging {
    Sum,
    MinBytes,
    MaxBytes,
    Append,
    Custom(MergeFunction),
}

pub(crate) struct CompactionFilter<'a> {
    name: &'a str,
    function: &'a FilterFunction,
}

impl Definitions {
    pub(crate) fn operator(&self, name: &Arc<str>) -> MergeOperator {
        let custom = || self.operators.get(name).cloned().map(Merging::Custom);
        MergeOperator { name: Arc::clone(name), function: Merging::built_in(name).or_else(custom) }
    }

    pub(crate) fn filter<'a>(&'a self, name: &'a str) -> Result<CompactionFilter<'a>> {
        let function = self.filters.get(name);
        let function = function.ok_or_else(|| Error::Undefined { what: FILTER, name: name.into() });
        Ok(CompactionFilter { name, function: function? })
    }

    pub(crate) fn check(&self) -> Result<()> {
        let taken = self.operators.keys().find(|name| Merging::built_in(name).is_some());
        let Some(name) = taken else { return Ok(()) };
        let reason = format!("{name:?} is the name of an operator that is built in");
        Err(Error::InvalidOption { name: "define_merge", reason })
    }
}

impl fmt::Debug for Definitions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.operators.keys().chain(self.filters.keys())).finish()
    }
}

impl Merging {
    fn built_in(name: &str) -> Option<Self> {
        match name {
            "sum" => Some(Self::Sum),
            "min-bytes" => Some(Self::MinBytes),
            "max-bytes" => Some(Self::MaxBytes),
            "append" => Some(Self::Append),
            _ => None,
        }
    }
}

impl MergeOperator {
    #[inline]
    fn function(&self) -> Result<&Merging> {
        let undefined = || Error::Undefined { what: OPERATOR, name: self.name.to_string() };
        self.function.as_ref().ok_or_else(undefined)
    }

    pub(crate) fn check_defined(&self) -> Result<()> {
        self.function().map(drop)
    }

    /// Fails for an operand that no fold could take.
    #[inline]
    pub(crate) fn check_operand(&self, operand: &[u8]) -> Result<()> {
        match self.function()? {
            Merging::Sum if operand.len() != size_of::<i64>() => {
                let reason = format!("the {OPERATOR} \"sum\" {}", not_a_number(operand));
                Err(Error::InvalidArgument { reason })
            }
            _ => Ok(()),
        }
    }

    /// Makes `newer` the one operand or value that `older` and then it make. After a failure it is as it
    /// was. The error is boxed, so that a scan of sums need not pass a large result around.
    #[inline(always)]
    pub(crate) fn fold(
        &self,
        key: &[u8],
        older: &[u8],
        newer: &mut Bytes,
    ) -> Result<(), Box<Error>> {
        if let Some(Merging::Sum) = self.function
            && let (Ok(older), Some(sum)) = (older.try_into(), newer.as_mut_array())
        {
            // Only a sum that wraps is associative.
            *sum = i64::from_le_bytes(older).wrapping_add(i64::from_le_bytes(*sum)).to_le_bytes();
            return Ok(());
        }
        Ok(self.folded(key, older, newer).map(|folded| *newer = folded)?)
    }

    /// The same for any operands but two numbers of a sum.
    #[inline(never)]
    fn folded(&self, key: &[u8], older: &[u8], newer: &[u8]) -> Result<Bytes> {
        let check_size = |bytes| Error::check_size("merged value", bytes, MAX_VALUE_BYTES);
        match self.function()? {
            Merging::Sum => {
                let other = if older.len() == size_of::<i64>() { newer } else { older };
                Err(cannot_merge(key, &format!("\"sum\" {}", not_a_number(other))))
            }
            Merging::MinBytes => Ok(older.min(newer).into()),
            Merging::MaxBytes => Ok(older.max(newer).into()),
            Merging::Append => {
                check_size(older.len() + newer.len()).map(|()| [older, newer].concat().into())
            }
            Merging::Custom(function) => {
                let merge = || attempt::outside(|| function(key, older, newer));
                let merged = guarded(OPERATOR, &self.name, merge)?;
                check_size(merged.len()).map(|()| merged.into())
            }
        }
    }
}

impl CompactionFilter<'_> {
    pub(crate) fn keeps(&self, key: &[u8], value: &[u8]) -> Result<bool> {
        guarded(FILTER, self.name, || (self.function)(key, value))
    }
}

#[cold]
pub(crate) fn cannot_merge(key: &[u8], reason: &str) -> Error {
    let (quoted, rest) = key.split_at(key.len().min(QUOTED_KEY_BYTES));
    let key = format!("{}{}", quoted.escape_ascii(), if rest.is_empty() { "" } else { "..." });
    Error::CannotMerge { key, reason: reason.into() }
}

#[cold]
fn not_a_number(bytes: &[u8]) -> String {
    format!("takes a little-endian i64 of 8 bytes, and was given {}", bytes.len())
}

/// The caller's functions change nothing of the store, so it can go on after a panic in one.
fn guarded<T>(what: &str, name: &str, call: impl FnOnce() -> T) -> Result<T> {
    catch_panic(|| Ok(call())).map_err(|error| match error {
        Error::Panicked { message } => {
            Error::FunctionPanicked { function: format!("{what} {name:?}"), message }
        }
        other => other,
    })
}
