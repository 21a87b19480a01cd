//! Standard output and standard error.

use std::io::{self, ErrorKind, StdoutLock, Write};

use indicatif::{HumanBytes, HumanCount};

use crate::format::notation::Notation;

pub(crate) const BUFFER_BYTES: usize = 64 << 10;

/// Writes a message to standard error. It may quote a file or its name, so it is escaped.
pub(crate) fn say(message: &str) {
    let lines = Vec::from_iter(message.lines().map(printable));
    // The exit status must not depend on whether anyone is listening.
    let _ = writeln!(io::stderr(), "remixdb: {}", lines.join("\n"));
}

/// Escapes its control characters, and leaves any escapes that it has already.
pub(crate) fn printable(text: &str) -> String {
    text.split('\\')
        .map(|part| Notation::Escaped.show(part.as_bytes()))
        .collect::<Vec<_>>()
        .join("\\")
}

/// Such as "1 key" or "2,000 keys".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// Such as "2048 (2.00 KiB)".
pub(crate) fn size(bytes: u64) -> String {
    format!("{bytes} ({})", HumanBytes(bytes))
}

/// One line of a list of figures or options.
pub(crate) fn print_row(label: &str, text: &str, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "  {:26}{text}", format!("{label}:"))
}

/// Standard output, whose errors say that they are its own.
pub(crate) struct Output {
    stdout: StdoutLock<'static>,
    /// Whether the command must finish, and give its answer, even if no one is reading.
    outlives_reader: bool,
}

impl Output {
    pub(crate) fn new(outlives_reader: bool) -> Self {
        Self { stdout: io::stdout().lock(), outlives_reader }
    }

    /// `unread` is the result to give if the reader has gone and that does not matter.
    fn explain<T>(&self, outcome: io::Result<T>, unread: T) -> io::Result<T> {
        outcome.or_else(|error| match error.kind() {
            ErrorKind::BrokenPipe if self.outlives_reader => Ok(unread),
            kind => Err(io::Error::new(kind, format!("cannot write to standard output: {error}"))),
        })
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let outcome = self.stdout.write(bytes);
        self.explain(outcome, bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let outcome = self.stdout.flush();
        self.explain(outcome, ())
    }
}
