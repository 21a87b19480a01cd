//! The `remixdb` command.

#![forbid(unsafe_code)]

mod arguments;
mod backup;
mod change;
mod closing;
mod command;
mod counter;
mod demo;
mod dump;
mod duration;
mod failure;
mod format;
mod garbage;
mod inspect;
mod keyspaces;
mod load;
mod location;
mod output;
mod progress;
mod query;
mod repair;
mod set;
mod spelling;
mod stats;

use std::io::{self, BufWriter, ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;

use command::{Command, CommandLine};
use output::{BUFFER_BYTES, Output, say};

/// The command worked, and its answer is no.
const NO: u8 = 1;
const FAILED: u8 = 2;

fn main() -> ExitCode {
    let CommandLine { command, on_s3 } = CommandLine::parse();
    on_s3.adopt();
    let is_check = matches!(command, Command::Verify(_) | Command::Repair(_));
    let mut out = BufWriter::with_capacity(BUFFER_BYTES, Output::new(is_check));
    let answer = command.run(&mut out);
    let flushed = out.flush();
    match answer.and_then(|answer| Ok(flushed.map(|()| answer)?)) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(NO),
        // Whoever was reading, such as `head`, has had enough.
        Err(error) if error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            say(&failure::explain(&error, is_check));
            ExitCode::from(FAILED)
        }
    }
}
