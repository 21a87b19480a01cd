//! Input that is valid, but may not mean what its author thought. It is stored as it is.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Oddity {
    Header,
    Total,
    Quoted,
    Padded,
    EmptyKey,
    EmptyValue,
    NotUtf8,
    Escape,
    DoubledBackslash,
    DatabaseList,
    KeyOrder,
    NoCount,
}

impl Oddity {
    fn advice(self) -> &'static str {
        match self {
            Self::Header => {
                "this looks like a header, and was stored as a pair; if it is one, delete its key \
                 and give --header, with --skip-lines for anything above it"
            }
            Self::Total => "this looks like a row of totals; if it is one, delete its key",
            Self::Quoted => {
                "a field is in double quotes, which were stored as part of it; --format csv takes \
                 them off"
            }
            Self::Padded => "a field starts or ends with a space, which was stored as part of it",
            Self::EmptyKey => "the key is empty",
            Self::EmptyValue => "the value is empty; if that is a title, delete its key",
            Self::NotUtf8 => {
                "the text is not UTF-8, and its bytes were stored as they are; if it is in another \
                 encoding, save it as UTF-8"
            }
            Self::Escape => {
                "\\xNN was read as one byte, beside a backslash that is no escape; --no-escapes \
                 keeps all as they are"
            }
            Self::DoubledBackslash => {
                "two backslashes were read as one; if `mdb_dump -V` gives 0.9.24 or older, they \
                 were two, so dump again without -p"
            }
            Self::DatabaseList => {
                "this looks like LMDB's list of named databases, and not their data; `mdb_dump -a` \
                 writes that"
            }
            Self::KeyOrder => {
                "LMDB ordered these keys as integers or from their ends; here they sort as bytes"
            }
            Self::NoCount => {
                "the count with which `ldb dump` ends is missing, so the dump may be cut short"
            }
        }
    }
}

/// The lines on which each oddity was met.
#[derive(Default)]
pub(super) struct Oddities(BTreeMap<Oddity, Tally>);

struct Tally {
    first: u64,
    last: u64,
    lines: u64,
}

impl Oddities {
    pub(super) fn add_if(&mut self, is_met: bool, oddity: Oddity, line: u64) {
        if is_met {
            let tally = self.0.entry(oddity).or_insert(Tally { first: line, last: line, lines: 1 });
            tally.lines += u64::from(tally.last != line);
            tally.last = line;
        }
    }

    pub(super) fn notes(&self, pairs: u64) -> Vec<String> {
        let note = |(oddity, &Tally { first, lines, .. }): (&Oddity, &Tally)| match (oddity, lines)
        {
            // A file of keys alone is no surprise.
            (Oddity::EmptyValue, _) if lines == pairs => None,
            (_, 1) => Some(format!("on line {first}, {}", oddity.advice())),
            _ => Some(format!("on {lines} lines, first on line {first}, {}", oddity.advice())),
        };
        self.0.iter().filter_map(note).collect()
    }
}
