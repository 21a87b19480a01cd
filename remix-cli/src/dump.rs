//! `dump`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::ProgressBar;
use remix_db::{Db, Keyspace, Snapshot};

use crate::arguments::{DEFAULT_KEYSPACE, Place, Range, Span, existing, one_or_all};
use crate::format::{Format, MapSize, WriteOptions, Writer};
use crate::output::{BUFFER_BYTES, counted, say};
use crate::spelling::{Escapes, Spelling};
use crate::{duration, progress};

/// Telling the bar of each pair would slow a dump.
const PAIRS_FOR_EACH_TICK: u64 = 256;

#[derive(Args)]
pub(crate) struct Dump {
    #[command(flatten)]
    place: Place,
    /// The file to write, or - for standard output
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The keyspace to write [default: `default` if no other has keys, or for mdb all]
    #[arg(long, value_name = "NAME")]
    keyspace: Option<String>,
    #[command(flatten)]
    range: Range,
    #[command(flatten)]
    escapes: Escapes,
    /// Replace the file if it exists
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    options: WriteOptions,
}

impl Dump {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let format = self.options.format_for(&self.file)?;
        let db = self.place.db.read()?;
        let keyspaces = self.choose(&db, format)?;
        let spelling = Spelling { hex: self.options.hex, escapes: self.escapes };
        let span = self.range.span(spelling, &keyspaces)?;
        let job = Job { format, options: &self.options, keyspaces, snapshot: db.snapshot(), span };
        let Needs { size, escapes, lost_expiries } = if self.file == Path::new("-") {
            job.write(out, io::stdout().is_terminal()).context("the dump is incomplete")?
        } else {
            self.write_file(&job)
                .with_context(|| format!("{} was not written", self.file.display()))?
        };
        if size.unfit_keys > 0 {
            let keys = counted(size.unfit_keys, "key");
            say(&format!(
                "note: LMDB takes keys of 1 to 511 bytes, so mdb_load will refuse {keys}, and fail"
            ));
        }
        if escapes {
            say("note: this dump holds escapes, so `remixdb load` needs --escapes for it");
        }
        if lost_expiries > 0 {
            let keys = counted(lost_expiries, "key");
            say(&format!(
                "note: {format} cannot hold an expiry, so {keys} would load without one; \
                 --format jsonl keeps expiries"
            ));
        }
        job.keyspaces.iter().try_for_each(note_options)
    }

    /// A dump that could be taken for the whole store must not leave keyspaces out.
    fn choose(&self, db: &Db, format: Format) -> Result<Vec<Keyspace>> {
        if let Some(name) = &self.keyspace {
            return Ok(vec![existing(db, name)?]);
        }
        let mut all = one_or_all(db, None)?;
        if format == Format::Mdb && all.len() > 1 {
            return Ok(all.split_off((db.count(..)? == 0).into()));
        }
        for other in all.drain(1..) {
            ensure!(
                other.count(..)? == 0,
                "{format} holds one keyspace, and would leave out {:?}; choose with --keyspace, or \
                 write them all with --format mdb",
                other.name()
            );
        }
        Ok(all)
    }

    /// A file appears under its name only when it is whole and synced.
    fn write_file(&self, job: &Job<'_>) -> Result<Needs> {
        let write = |file: &File| {
            let mut out = BufWriter::with_capacity(BUFFER_BYTES, file);
            let needs = job.write(&mut out, file.is_terminal())?;
            anyhow::Ok(out.flush().map(|()| needs)?)
        };
        let path = match self.file.metadata() {
            Ok(found) if !found.is_file() => return write(&File::create(&self.file)?),
            Ok(_) => {
                ensure!(self.overwrite, "it exists; --overwrite replaces it");
                self.file.canonicalize()?
            }
            Err(_) => std::path::absolute(&self.file)?,
        };
        let folder = path.parent().context("it has no name")?;
        // Unlike a temporary file, this gets the usual permissions.
        let mut builder = tempfile::Builder::new();
        let draft =
            builder.prefix(".remixdb-dump-").make_in(folder, |path| File::create_new(path))?;
        if let Ok(old) = path.metadata() {
            draft.as_file().set_permissions(old.permissions())?;
        }
        let needs = write(draft.as_file())?;
        draft.as_file().sync_all()?;
        draft.persist(&path).map_err(io::Error::from)?;
        Ok(needs)
    }
}

/// Names the options of a keyspace that change what it holds, since no dump has them.
fn note_options(keyspace: &Keyspace) -> Result<()> {
    let options = keyspace.options()?;
    let left_out = [
        options.get_merge_operator().map(|name| format!("the merge operator {name:?}")),
        options.get_compaction_filter().map(|name| format!("the compaction filter {name:?}")),
        options.get_time_to_live().map(|ttl| format!("a time to live of {}", duration::show(ttl))),
    ];
    let left_out = Vec::from_iter(left_out.into_iter().flatten()).join(" and ");
    if !left_out.is_empty() {
        say(&format!(
            "note: keyspace {:?} has {left_out}, which no dump holds; after a load, set the options \
             again in your program or with `remixdb keyspaces`",
            keyspace.name()
        ));
    }
    Ok(())
}

/// What a dump needs of the program that loads it.
struct Needs {
    size: MapSize,
    escapes: bool,
    /// How many keys have an expiry that the format cannot hold.
    lost_expiries: u64,
}

struct Job<'a> {
    format: Format,
    options: &'a WriteOptions,
    keyspaces: Vec<Keyspace>,
    /// A read-only store does not change, but its keys still expire.
    snapshot: Snapshot,
    span: Span,
}

impl Job<'_> {
    fn write(&self, out: &mut impl Write, is_on_screen: bool) -> Result<Needs> {
        let (mut size, mut escapes, mut lost_expiries) = (MapSize::default(), false, 0);
        let counts = self.keyspaces.iter().map(|it| it.at(&self.snapshot).count(&self.span));
        let pairs = counts.sum::<Result<u64, _>>()?;
        let bar = |doing| {
            if is_on_screen { ProgressBar::hidden() } else { progress::of_pairs(doing, pairs) }
        };
        // The size goes in the first header, and compression hides it from any estimate.
        if self.format == Format::Mdb {
            let bar = bar("measuring");
            for keyspace in &self.keyspaces {
                self.each_pair(keyspace, &bar, |key, value, _| {
                    size.add(key, value);
                    Ok(())
                })?;
            }
        }
        let bar = bar("dumping");
        for keyspace in &self.keyspaces {
            // LMDB keeps the names of databases in its main one, so that cannot go beside them.
            let is_main = keyspace.name() == DEFAULT_KEYSPACE && self.keyspaces.len() == 1;
            let name = (!is_main).then(|| keyspace.name());
            let mut writer = Writer::begin(out, self.format, self.options, name, size)?;
            self.each_pair(keyspace, &bar, |key, value, expiry| {
                lost_expiries += u64::from(expiry.is_some() && !self.format.holds_expiry());
                writer.pair(key, value, expiry)
            })?;
            escapes |= writer.has_escapes();
            writer.end()?;
        }
        Ok(Needs { size, escapes, lost_expiries })
    }

    fn each_pair(
        &self,
        keyspace: &Keyspace,
        bar: &ProgressBar,
        mut take: impl FnMut(&[u8], &[u8], Option<SystemTime>) -> io::Result<()>,
    ) -> Result<()> {
        let (mut cursor, mut pairs) = (keyspace.at(&self.snapshot).cursor(&self.span), 0);
        loop {
            cursor.next().with_context(|| format!("cannot read keyspace {:?}", keyspace.name()))?;
            let Some((key, value)) = cursor.current() else { return Ok(()) };
            take(key, value, cursor.expiry())?;
            pairs += 1;
            if pairs % PAIRS_FOR_EACH_TICK == 0 {
                bar.inc(PAIRS_FOR_EACH_TICK);
            }
        }
    }
}
