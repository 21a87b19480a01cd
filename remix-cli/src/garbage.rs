//! `gc`, and the figures for garbage.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use remix_db::{Garbage, Options};
use serde_json::{Value, json};

use crate::arguments::{Json, Place};
use crate::format::json::write_line;
use crate::output::{print_row, size};
use crate::{duration, progress};

#[derive(Args)]
pub(crate) struct Gc {
    #[command(flatten)]
    place: Place,
    /// Only count the garbage
    #[arg(long, conflicts_with = "grace_period")]
    dry_run: bool,
    /// First store how long a bucket keeps garbage for its readers, such as 15m or 0s
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    grace_period: Option<Duration>,
    #[command(flatten)]
    json: Json,
}

impl Gc {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let spinner = progress::spinner("collecting");
        let garbage = match self.dry_run {
            true => self.place.db.garbage()?,
            false => {
                let options =
                    self.grace_period.into_iter().fold(Options::new(), Options::grace_period);
                self.place.db.collect_garbage(&options)?
            }
        };
        drop(spinner);
        if self.json.json {
            let mut object = as_json(&garbage);
            object["collected_bytes"] = garbage.collected_bytes.into();
            return Ok(write_line(out, &object)?);
        }
        writeln!(out, "collected {}", HumanBytes(garbage.collected_bytes))?;
        Ok(print(&garbage, out)?)
    }
}

pub(crate) fn as_json(garbage: &Garbage) -> Value {
    json!({
        "bytes": garbage.bytes,
        "due_bytes": garbage.due_bytes,
        "waiting_bytes": garbage.waiting_bytes,
        "held_bytes": garbage.held_bytes,
        "due_in_seconds": garbage.due_in.map(whole_seconds),
        "grace_period_seconds": garbage.grace_period.map(whole_seconds),
    })
}

pub(crate) fn print(garbage: &Garbage, out: &mut impl Write) -> io::Result<()> {
    let size = |bytes: u64| Some(size(bytes));
    let time = |time| duration::show(Duration::from_secs(whole_seconds(time)));
    writeln!(out, "garbage")?;
    let rows = [
        ("bytes", size(garbage.bytes)),
        ("due", size(garbage.due_bytes)),
        ("waiting", size(garbage.waiting_bytes)),
        ("left to the writer", size(garbage.held_bytes)),
        ("wait ends in", garbage.due_in.map(time)),
        ("grace period", garbage.grace_period.map(time)),
    ];
    let mut known = rows.into_iter().filter_map(|(label, figure)| Some((label, figure?)));
    known.try_for_each(|(label, figure)| print_row(label, &figure, out))
}

fn whole_seconds(time: Duration) -> u64 {
    time.as_secs() + u64::from(time.subsec_nanos() > 0)
}
