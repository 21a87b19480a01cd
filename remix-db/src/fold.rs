//! Folding one key's operands into its value, and the list that stands for them where that fails.

use remix_index::MAX_OPERANDS_BYTES;

use crate::codec::{Decoder, put_bytes};
use crate::entry::EntryKind;
use crate::functions::{MergeOperator, cannot_merge};
use crate::{Bytes, Error, Result};

/// More than a list takes for its form and for the length of one part.
const PART_OVERHEAD_BYTES: usize = 8;

/// It is given a key's entries from the newest on. Operators are associative, so that order is as
/// good as any.
pub(crate) struct Fold<'a> {
    operator: Option<&'a MergeOperator>,
    key: &'a [u8],
    /// The oldest part so far, with all that has been folded into it.
    oldest: Option<Bytes>,
    /// The parts before that, the newest first. There are some only after a failure.
    unfolded: Vec<Bytes>,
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
    /// Older parts did not fit the list, so no fold can succeed.
    Cut = 2,
}

impl<'a> Fold<'a> {
    #[inline]
    pub(crate) fn new(operator: Option<&'a MergeOperator>, key: &'a [u8]) -> Self {
        Self { operator, key, oldest: None, unfolded: Vec::new(), failure: None, form: Form::Open }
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
        // After one failure it tries no more, and keeps each part.
        let failure = match (self.failure.take(), self.operator) {
            (Some(failure), _) => failure,
            (None, Some(operator)) => match operator.fold(self.key, older, newer) {
                Ok(()) => return,
                Err(failure) => failure,
            },
            (None, None) => cannot_merge(self.key, "its keyspace has no merge operator").into(),
        };
        self.unfolded.push(std::mem::replace(newer, older.into()));
        self.failure = Some(failure);
    }

    #[cold]
    fn add_list(&mut self, list: &[u8]) {
        let (form, parts) = decode_list(list);
        parts.into_iter().for_each(|part| self.add_part(part));
        self.form = form;
        if form == Form::Cut {
            let reason = "its operands could not be folded, and have outgrown the limit of 1 GiB";
            self.failure = Some(cannot_merge(self.key, reason).into());
        }
    }

    /// The key's value, if it has one.
    #[inline]
    pub(crate) fn take_value(&mut self) -> Result<Option<Bytes>> {
        self.failure.take().map_or(Ok(self.oldest.take()), |failure| Err(*failure))
    }

    /// Why the parts could not be folded.
    pub(crate) fn failure(&self) -> Option<&Error> {
        self.failure.as_deref()
    }

    /// The one entry that stands for all that it was given. `list` is where it keeps any list.
    pub(crate) fn entry<'b>(&'b self, list: &'b mut Vec<u8>) -> EntryKind<'b> {
        match (&self.failure, self.oldest.as_deref()) {
            (None, Some(operand)) if self.is_open() => EntryKind::Operand(operand),
            (None, value) => EntryKind::from_value(value),
            (Some(_), _) => {
                let parts = self.unfolded.iter().chain(&self.oldest).map(|part| &**part);
                encode_list(self.form, parts, MAX_OPERANDS_BYTES, list);
                EntryKind::Unfolded(list)
            }
        }
    }
}

fn encode_list<'a>(
    form: Form,
    parts: impl Iterator<Item = &'a [u8]>,
    most_bytes: usize,
    list: &mut Vec<u8>,
) {
    list.clear();
    list.push(form as u8);
    for part in parts {
        if list.len() + part.len() + PART_OVERHEAD_BYTES > most_bytes {
            return list[0] = Form::Cut as u8;
        }
        put_bytes(list, part);
    }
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
    use super::{Fold, Form, encode_list};
    use crate::entry::EntryKind;
    use crate::functions::Definitions;

    fn read(list: &[u8]) -> crate::Result<Option<crate::Bytes>> {
        let operator = Definitions::default().operator(&"append".into());
        let mut fold = Fold::new(Some(&operator), b"key");
        fold.add(EntryKind::Unfolded(list));
        fold.take_value()
    }

    #[test]
    fn a_list_that_is_cut_or_malformed_never_gives_a_value() {
        let (parts, mut list) = ([&b"newer"[..], b"older"], Vec::new());
        encode_list(Form::Whole, parts.into_iter(), 100, &mut list);
        assert_eq!(read(&list).unwrap().unwrap(), "oldernewer");
        assert!(read(&list[..list.len() - 1]).is_err() && read(&list[..1]).is_err());
        encode_list(Form::Whole, parts.into_iter(), 16, &mut list);
        assert!(read(&list).unwrap_err().to_string().contains("outgrown"));
    }
}
