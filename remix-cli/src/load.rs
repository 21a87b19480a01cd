//! `load`.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::mem;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use remix_db::{Batch, Db, Keyspace};

use crate::arguments::Target;
use crate::oddities::{Oddities, Oddity};
use crate::tsv::{Dialect, Reader};

/// A batch ends at whichever of these it reaches first.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_PAIRS: usize = 4096;

/// How much of the file is in the store.
#[derive(Default)]
struct Stored {
    pairs: u64,
    last_line: u64,
    oddities: Oddities,
}

pub(crate) fn load(
    target: &Target,
    file: &Path,
    dialect: Dialect,
    out: &mut impl Write,
) -> Result<()> {
    let start = Instant::now();
    let name = if file == "-" { "standard input".into() } else { file.display().to_string() };
    // The file comes first, so that a wrong name makes no store.
    let (mut reader, progress) =
        open(file, dialect).with_context(|| format!("cannot read {name}"))?;
    let (db, keyspace) = target.create()?;

    let mut stored = Stored::default();
    if let Err(error) = store_all(&mut reader, &name, &db, &keyspace, &mut stored) {
        let kept = match (stored.pairs, db.sync()) {
            (0, _) => "Nothing was stored.".into(),
            (pairs, Ok(())) => format!(
                "Lines 1 to {} were stored ({pairs} pairs), and no others.",
                stored.last_line
            ),
            (_, Err(_)) => {
                format!("Lines 1 to {} were written, but could not be synced.", stored.last_line)
            }
        };
        return Err(anyhow!("{error:#}\n{kept} It is safe to load the whole file again."));
    }
    progress.set_message("indexing");
    // Otherwise each later command would replay the log.
    db.flush()
        .and_then(|()| db.close())
        .context("all lines are in the log, but indexing them failed")?;
    progress.finish_and_clear();
    writeln!(out, "loaded {} pairs in {:.1?}", HumanCount(stored.pairs), start.elapsed())?;
    Ok(stored.oddities.report(stored.pairs, &mut io::stderr())?)
}

/// The bar draws itself only on a terminal.
fn open(file: &Path, dialect: Dialect) -> Result<(Reader<'static>, ProgressBar)> {
    let (input, bytes): (Box<dyn Read>, _) = if file == "-" {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(file)?;
        let metadata = file.metadata()?;
        (Box::new(file), metadata.is_file().then_some(metadata.len()))
    };
    let (progress, template) = match bytes {
        Some(bytes) => (ProgressBar::new(bytes), "{msg} {wide_bar} {bytes}/{total_bytes} {eta}"),
        None => (ProgressBar::no_length(), "{msg} {bytes} {bytes_per_sec}"),
    };
    let progress = progress
        .with_style(ProgressStyle::with_template(template)?)
        .with_message("loading")
        .with_finish(ProgressFinish::AndClear);
    let input = BufReader::with_capacity(BATCH_BYTES, progress.wrap_read(input));
    Ok((Reader::new(input, dialect)?, progress))
}

/// Stores every line up to the first bad one.
fn store_all(
    reader: &mut Reader<'_>,
    name: &str,
    db: &Db,
    keyspace: &Keyspace,
    stored: &mut Stored,
) -> Result<()> {
    let (mut batch, mut last_line) = (Batch::new(), 0);
    loop {
        let add = |(key, value): (Cow<'_, [u8]>, Cow<'_, [u8]>)| {
            batch.put(keyspace, &key, &value);
            Oddity::of(&key, &value)
        };
        let added = reader.next_pair().map(|pair| pair.map(add));
        let goes_on = matches!(added, Ok(Some(_)));
        if let Ok(Some(oddity)) = added {
            last_line = reader.line_number();
            stored.oddities.add(oddity, last_line);
        }
        if !goes_on || batch.bytes() >= BATCH_BYTES || batch.len() >= BATCH_PAIRS {
            let pairs = stored.pairs + batch.len() as u64;
            db.write(mem::take(&mut batch))?;
            (stored.pairs, stored.last_line) = (pairs, last_line);
        }
        if !goes_on {
            return added
                .map(drop)
                .with_context(|| format!("{name}, line {}", reader.line_number()));
        }
    }
}
