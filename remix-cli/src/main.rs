//! The `remixdb` command.

#![forbid(unsafe_code)]

mod arguments;
mod demo;
mod load;
mod oddities;
mod output;
mod query;
mod repair;
mod stats;
mod tsv;

use std::io::{self, BufWriter, ErrorKind, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use arguments::Command;
use output::Output;

/// The command worked, and its answer is no.
const NO: u8 = 1;
const FAILED: u8 = 2;

fn main() -> ExitCode {
    let command = Command::parse();
    let is_check = matches!(command, Command::Verify { .. } | Command::Repair { .. });
    let mut out = BufWriter::with_capacity(64 << 10, Output::new(is_check));
    let answer = run(command, &mut out);
    let flushed = out.flush();
    match answer.and_then(|answer| Ok(flushed.map(|()| answer)?)) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(NO),
        // Whoever was reading, such as `head`, has had enough.
        Err(error) if error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let is_damage = !is_check && error.downcast_ref().is_some_and(is_damage);
            let advice = if is_damage { "\n`remixdb verify` checks the whole store." } else { "" };
            let _ = writeln!(io::stderr(), "remixdb: {error:#}{advice}");
            ExitCode::from(FAILED)
        }
    }
}

fn is_damage(error: &remix_db::Error) -> bool {
    match error {
        remix_db::Error::Io { error, .. } => error.kind() == ErrorKind::NotFound,
        other => matches!(other, remix_db::Error::Corruption { .. }),
    }
}

/// Returns `false` if the answer is no.
fn run(command: Command, out: &mut impl Write) -> Result<bool> {
    match command {
        Command::Load { target, file, dialect } => load::load(&target, &file, dialect, out)?,
        Command::Get { target, key, raw } => return query::get(&target, &key, raw, out),
        Command::Put { target, key, value } => {
            let (db, keyspace) = target.create()?;
            keyspace.put(key, value)?;
            db.close()?;
        }
        Command::Delete { target, key } => {
            let (db, keyspace) = target.write()?;
            keyspace.delete(key)?;
            db.close()?;
        }
        Command::Scan { target, range, limit } => query::scan(&target, &range, limit, out)?,
        Command::Stats { db } => stats::print(&arguments::read_only(&db)?, out)?,
        Command::Verify { suspect } => return repair::verify(&suspect, out),
        Command::Repair { suspect, into } => return repair::repair(&suspect, into, out),
        Command::Demo => demo::run(out)?,
    }
    Ok(true)
}
