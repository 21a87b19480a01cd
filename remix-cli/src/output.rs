//! Standard output, whose errors say that they are its own.

use std::io::{self, ErrorKind, StdoutLock, Write};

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
