//! Folding one key's operands into its value, and the list that stands for them where that fails.

use remix_index::MAX_OPERANDS_BYTES;

use crate::codec::{Decoder, put_bytes};
use crate::entry::EntryKind;
use crate::functions::{MergeOperator, cannot_merge};
use crate::{Bytes, Error, Result};

/// More than a list takes for its form and for the length of one part.
const PART_OVERHEAD_BYTES: usize = 8;

/// A part of up to this size is folded with any other at once.
const SMALL_BYTES: usize = 128;

/// Whether to fold a part of `new_bytes` into one that earlier folds have made. To fold each small part
/// into a large one would take the square of their sum. So small ones are first folded with each other,
/// until they are half as large.
#[inline]
pub(crate) fn is_worth_folding(made_bytes: usize, new_bytes: usize) -> bool {
    made_bytes <= SMALL_BYTES.max(2 * new_bytes)
}

/// It is given a key's entries from the newest on. Operators are associative, so that order is as
/// good as any.
pub(crate) struct Fold<'a> {
    operator: Option<&'a MergeOperator>,
    key: &'a [u8],
    /// The oldest part so far, with all that has been folded into it.
    oldest: Option<Bytes>,
    /// The parts before that, the newest first, whose folds wait or have failed.
    newer: Vec<Bytes>,
    /// After one failure it tries no more, and keeps each part.
    failure: Option<Box<Error>>,
    form: Form,
}

/// What lies beneath the parts of a list. It is the list's first byte.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// They apply to whatever older layers hold.
    Open = 0,
    /// Nothing does: the oldest is a value, or follows a delete.
    Whole = 1,
    /// Older parts were damaged or did not fit the list, so no fold can succeed.
    Cut = 2,
}

impl<'a> Fold<'a> {
    #[inline]
    pub(crate) fn new(operator: Option<&'a MergeOperator>, key: &'a [u8]) -> Self {
        Self { operator, key, oldest: None, newer: Vec::new(), failure: None, form: Form::Open }
    }

    /// Whether older entries could change the result.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.form == Form::Open
    }

    /// Takes the next older entry. The caller must have read a value that is stored apart.
    #[inline]
    pub(crate) fn add(&mut self, kind: EntryKind<'_>) {
        match kind.lasting() {
            EntryKind::Operand(operand) => self.add_part(operand),
            EntryKind::Unfolded(list) => self.add_list(list),
            EntryKind::Value(value) => {
                self.add_part(value);
                self.form = Form::Whole;
            }
            _ => self.form = Form::Whole,
        }
    }

    #[inline(always)]
    fn add_part(&mut self, older: &[u8]) {
        let Some(newer) = &mut self.oldest else { return self.oldest = Some(older.into()) };
        if !is_worth_folding(newer.len(), older.len())
            || !try_fold((self.operator, self.key), older, newer, &mut self.failure)
        {
            self.newer.push(std::mem::replace(newer, older.into()));
        } else if !self.newer.is_empty() {
            self.fold_waiting(is_worth_folding);
        }
    }

    /// Folds the parts that wait, for as long as `is_due` agrees with their sizes.
    #[inline(never)]
    fn fold_waiting(&mut self, is_due: fn(usize, usize) -> bool) {
        while let (Some(older), Some(newer)) = (&self.oldest, self.newer.last_mut())
            && is_due(newer.len(), older.len())
            && try_fold((self.operator, self.key), older, newer, &mut self.failure)
        {
            self.oldest = self.newer.pop();
        }
    }

    #[cold]
    fn add_list(&mut self, list: &[u8]) {
        let (form, parts) = decode_list(list);
        parts.into_iter().for_each(|part| self.add_part(part));
        if form == Form::Cut { self.cut() } else { self.form = form }
    }

    /// Takes note that what lies beneath its parts is lost.
    pub(crate) fn cut(&mut self) {
        (self.form, self.failure) = (Form::Cut, Some(cut_off(self.key).into()));
    }

    pub(crate) fn is_cut(&self) -> bool {
        self.form == Form::Cut
    }

    /// The key's value, if it has one.
    #[inline]
    pub(crate) fn take_value(&mut self) -> Result<Option<Bytes>> {
        if !self.newer.is_empty() {
            self.fold_waiting(|_, _| true);
        }
        self.failure.take().map_or(Ok(self.oldest.take()), |failure| Err(*failure))
    }

    /// Folds all that it can, and keeps as much of the rest as a list can hold.
    pub(crate) fn finish(&mut self) {
        self.finish_within(MAX_OPERANDS_BYTES);
    }

    fn finish_within(&mut self, most_bytes: usize) {
        self.fold_waiting(|_, _| true);
        let mut bytes = 0;
        let too_many = self.newer.iter().chain(&self.oldest).position(|part| {
            bytes += part.len() + PART_OVERHEAD_BYTES;
            bytes > most_bytes
        });
        if let Some(fitting) = too_many {
            self.newer.truncate(fitting);
            self.oldest = self.newer.pop();
            self.cut();
        }
    }

    /// Why the parts could not be folded.
    pub(crate) fn failure(&self) -> Option<&Error> {
        self.failure.as_deref()
    }

    /// Once it is finished, the one entry that stands for all that it was given.
    /// `list` is where it keeps any list.
    pub(crate) fn entry<'b>(&'b self, list: &'b mut Vec<u8>) -> EntryKind<'b> {
        match (&self.failure, self.oldest.as_deref()) {
            (None, Some(operand)) if self.is_open() => EntryKind::Operand(operand),
            (None, value) => EntryKind::from_value(value),
            (Some(_), _) => {
                list.clear();
                list.push(self.form as u8);
                self.newer.iter().chain(&self.oldest).for_each(|part| put_bytes(list, part));
                EntryKind::Unfolded(list)
            }
        }
    }
}

/// Folds `older` into `newer`, unless there has been a failure or is one now. Returns whether it did.
#[inline(always)]
fn try_fold(
    (operator, key): (Option<&MergeOperator>, &[u8]),
    older: &[u8],
    newer: &mut Bytes,
    failure: &mut Option<Box<Error>>,
) -> bool {
    if failure.is_none() {
        *failure = match operator {
            Some(operator) => operator.fold(key, older, newer).err(),
            None => Some(cannot_merge(key, "its keyspace has no merge operator").into()),
        };
    }
    failure.is_none()
}

fn cut_off(key: &[u8]) -> Error {
    cannot_merge(key, "its older value was damaged, or its unfolded operands have outgrown 1 GiB")
}

/// Its form, and its parts from the newest on. A malformed list counts as cut.
pub(crate) fn decode_list(list: &[u8]) -> (Form, Vec<&[u8]>) {
    let (mut input, mut parts) = (Decoder::new(list), Vec::new());
    let code = input.byte();
    let form = [Form::Open, Form::Whole].into_iter().find(|&form| Some(form as u8) == code);
    while !input.is_empty() {
        let Some(part) = input.bytes() else { return (Form::Cut, parts) };
        parts.push(part);
    }
    (form.filter(|_| !parts.is_empty()).unwrap_or(Form::Cut), parts)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::Fold;
    use crate::Options;
    use crate::entry::EntryKind;
    use crate::functions::Definitions;

    fn read(list: &[u8]) -> crate::Result<Option<crate::Bytes>> {
        let operator = Definitions::default().operator(&"append".into());
        let mut fold = Fold::new(Some(&operator), b"key");
        fold.add(EntryKind::Unfolded(list));
        fold.take_value()
    }

    fn list_within(most_bytes: usize) -> Vec<u8> {
        let (mut fold, mut list) = (Fold::new(None, b"key"), Vec::new());
        fold.add(EntryKind::Operand(b"newer"));
        fold.add(EntryKind::Value(b"older"));
        fold.finish_within(most_bytes);
        fold.entry(&mut list);
        list
    }

    #[test]
    fn a_list_that_is_cut_or_malformed_never_gives_a_value() {
        let list = list_within(100);
        assert_eq!(read(&list).unwrap().unwrap(), "oldernewer");
        assert!(read(&list[..list.len() - 1]).is_err() && read(&list[..1]).is_err());
        assert!(read(&list_within(16)).unwrap_err().to_string().contains("outgrown"));
    }

    #[test]
    fn many_small_operands_are_each_copied_few_times() {
        let [few, many] = [5000_u32, 50_000].map(|operands| {
            let copied = Arc::new(AtomicUsize::new(0));
            let counter = Arc::clone(&copied);
            let options = Options::new().define_merge("join", move |_, older, newer| {
                counter.fetch_add(older.len() + newer.len(), Ordering::Relaxed);
                [older, newer].concat()
            });
            let operator = options.definitions.operator(&"join".into());
            let mut fold = Fold::new(Some(&operator), b"key");
            (0..operands).rev().for_each(|it| fold.add(EntryKind::Operand(&it.to_be_bytes())));
            let expected = Vec::from_iter((0..operands).flat_map(u32::to_be_bytes));
            assert_eq!(fold.take_value().unwrap().unwrap(), expected);
            copied.load(Ordering::Relaxed)
        });
        assert!(many < 15 * few, "{few} bytes, and then {many}");
    }
}
