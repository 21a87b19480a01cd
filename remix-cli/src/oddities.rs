//! Lines that are valid, but may not mean what their author thought. They are stored as they are.

use std::io::{self, Write};

#[derive(Clone, Copy)]
pub(crate) enum Oddity {
    Quoted,
    EmptyValue,
}

impl Oddity {
    pub(crate) fn of(key: &[u8], value: &[u8]) -> Option<Self> {
        match (key, value) {
            (_, []) => Some(Self::EmptyValue),
            ([b'"', .., b'"'], _) | (_, [b'"', .., b'"']) => Some(Self::Quoted),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Oddities {
    quoted: Tally,
    empty: Tally,
}

#[derive(Default)]
struct Tally {
    lines: u64,
    first_line: u64,
}

impl Tally {
    fn add(&mut self, line: u64) {
        self.lines += 1;
        if self.lines == 1 {
            self.first_line = line;
        }
    }
}

impl Oddities {
    pub(crate) fn add(&mut self, oddity: Option<Oddity>, line: u64) {
        match oddity {
            Some(Oddity::Quoted) => self.quoted.add(line),
            Some(Oddity::EmptyValue) => self.empty.add(line),
            None => {}
        }
    }

    pub(crate) fn report(&self, pairs: u64, out: &mut impl Write) -> io::Result<()> {
        let Self { quoted, empty } = self;
        let mut note = |Tally { lines, first_line }: &Tally, what: &str| match lines {
            0 => Ok(()),
            _ => writeln!(
                out,
                "remixdb: note: on {lines} of {pairs} lines, first on line {first_line}, {what}"
            ),
        };
        note(quoted, "a field is in double quotes; they were stored as part of it")?;
        // A file of keys alone is no surprise.
        if empty.lines < pairs {
            note(empty, "the value is empty; if that is a title, delete its key")?;
        }
        Ok(())
    }
}
