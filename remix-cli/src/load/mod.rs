//! `load`.

mod chunk;
mod repeats;
mod sink;

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use indicatif::{HumanCount, ProgressBar};
use serde_json::json;

use self::sink::{Sink, Summary};
use crate::arguments::{DEFAULT_KEYSPACE, Json, Place};
use crate::format::{Item, ReadOptions, Reader, Record};
use crate::output::{BUFFER_BYTES, counted, say};
use crate::progress;

const NOTHING_STORED: &str = "Nothing was stored.";

#[derive(Args)]
pub(crate) struct Load {
    #[command(flatten)]
    place: Place,
    /// The file to read, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The keyspace to fill [default: `default`, or for mdb each database's name]
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    keyspace: Option<String>,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    options: ReadOptions,
}

impl Load {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let start = Instant::now();
        // All that can be known of the file comes first, so that a mistake makes no store.
        let (input, bar) = self.open().with_context(|| format!("cannot read {}", self.name()))?;
        let mut record = Record::default();
        let begun = Reader::new(input, &self.file, &self.options)
            .and_then(|mut reader| Ok((reader.next(&mut record)?, reader)));
        let (first, mut reader) =
            begun.map_err(|error| anyhow!("{}, {error:#}\n{NOTHING_STORED}", self.name()))?;

        let mut sink = Sink::open(&self.place.db)?;
        let copied = self.copy(first, &mut reader, record, &mut sink);
        bar.set_message("indexing");
        let summary = sink.finish(copied);
        bar.finish_and_clear();
        reader.notes().iter().for_each(|note| say(&format!("note: {note}")));
        let summary = summary?;
        if summary.pairs == 0 {
            say(&format!("note: {} holds no pairs", self.name()));
        }

        let Summary { pairs, new_keys, repeated, ingested } = summary;
        let mut object = json!({
            "format": reader.format().to_string(),
            "pairs": pairs,
            "new_keys": new_keys,
            "repeated": repeated,
            "ingested": ingested,
        });
        let (loaded, format) = (counted(pairs, "pair"), reader.format());
        let mut text = format!(
            "loaded {loaded} of {format} in {:.1?}: {}",
            start.elapsed(),
            describe(&summary)
        );
        if let Some(requests) = self.place.db.requests()? {
            object["requests"] = crate::stats::requests_as_json(requests);
            text += &format!("; {}", counted(requests.total(), "request"));
        }
        Ok(self.json.print(out, &object, text)?)
    }

    fn name(&self) -> String {
        if self.is_piped() { "standard input".into() } else { self.file.display().to_string() }
    }

    fn is_piped(&self) -> bool {
        self.file == Path::new("-")
    }

    fn open(&self) -> Result<(BufReader<impl Read + use<>>, ProgressBar)> {
        let (input, bar): (Box<dyn Read>, _) = if self.is_piped() {
            // A bar would be drawn over what is being typed.
            let is_typed = io::IsTerminal::is_terminal(&io::stdin());
            let bar =
                if is_typed { ProgressBar::hidden() } else { progress::of_bytes("loading", None) };
            (Box::new(io::stdin()), bar)
        } else {
            let file = File::open(&self.file)?;
            let metadata = file.metadata()?;
            ensure!(
                !metadata.is_dir(),
                "it is a folder; a database's pairs come from `mdb_dump`, `ldb dump --hex` or \
                 `remixdb dump`"
            );
            (
                Box::new(file),
                progress::of_bytes("loading", metadata.is_file().then_some(metadata.len())),
            )
        };
        Ok((BufReader::with_capacity(BUFFER_BYTES, bar.wrap_read(input)), bar))
    }

    /// Passes on every item up to the first bad one.
    fn copy(
        &self,
        mut item: Item,
        reader: &mut Reader<'_>,
        mut record: Record,
        sink: &mut Sink,
    ) -> Result<()> {
        let given = self.keyspace.as_deref();
        if !matches!(item, Item::Database(_)) {
            sink.choose(given.unwrap_or(DEFAULT_KEYSPACE))?;
        }
        let mut first_database = None;
        loop {
            match item {
                Item::Pair => sink.put(&record)?,
                Item::Database(name) => {
                    let is_first = *first_database.get_or_insert_with(|| name.clone()) == name;
                    ensure!(
                        is_first || given.is_none(),
                        "{} holds a second database, which --keyspace would mix with the first; \
                         leave that out, or dump one database with `mdb_dump -s NAME`",
                        self.name()
                    );
                    sink.choose(given.or(name.as_deref()).unwrap_or(DEFAULT_KEYSPACE))?;
                }
                Item::End => return Ok(()),
            }
            item =
                reader.next(&mut record).map_err(|error| anyhow!("{}, {error:#}", self.name()))?;
        }
    }
}

fn describe(&Summary { pairs, new_keys, repeated, ingested }: &Summary) -> String {
    let mut parts = vec![counted(new_keys, "new key")];
    let mut add =
        |count, what| parts.extend((count > 0).then(|| format!("{} {what}", HumanCount(count))));
    let replaced = pairs - new_keys;
    match repeated {
        Some(repeated) => {
            add(replaced.saturating_sub(repeated), "already in the store");
            add(repeated, "repeated in the input (a key keeps its last value)");
        }
        None => add(replaced, "already in the store or repeated in the input"),
    }
    add(ingested, "ingested as sorted");
    parts.join(", ")
}
