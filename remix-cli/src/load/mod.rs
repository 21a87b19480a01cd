//! `load`.

mod census;
mod chunk;
mod input;
mod repeats;
mod sink;
mod terms;

use std::io::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use indicatif::HumanCount;
use remix_db::{Durability, KeyspaceOptions, Options};
use serde_json::json;

use self::input::Input;
use self::sink::{Sink, Summary};
use self::terms::Terms;
use crate::arguments::{DEFAULT_KEYSPACE, Json, Place, keyspace_name};
use crate::format::{self, Item, Pair, ReadOptions};
use crate::output::{counted, say};

const NOTHING_STORED: &str = "Nothing was stored.";

#[derive(Args)]
pub(crate) struct Load {
    #[command(flatten)]
    place: Place,
    /// The file to read, which may be a .gz, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The keyspace to fill [default: `default`, or for mdb each database's name]
    #[arg(long, value_name = "NAME", value_parser = keyspace_name)]
    keyspace: Option<String>,
    /// In a bucket, count the new keys even if that downloads more than the load uploads
    #[arg(long)]
    count_new: bool,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    options: ReadOptions,
}

impl Load {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let start = Instant::now();
        let name = input::describe(&self.file);
        self.place.db.check()?;
        let Input { bytes, plain_name, bar } =
            Input::open(&self.file).with_context(|| format!("cannot read {name}"))?;

        // The store is opened only at the first item, so that a mistake neither makes nor takes one.
        let (mut sink, mut first_database, mut refusal) = (None, None, None);
        let read = format::read(bytes, &plain_name, &self.options, |item| {
            self.store(item, &mut sink, &mut first_database).map_err(|error| {
                // The reader would blame a line of the file for it.
                refusal = Some(error);
                anyhow!("the store refused it")
            })
        });
        bar.set_message("indexing");
        let read = read.map_err(|error| anyhow!("{name}, {error:#}"));
        let (format, summary) = match (sink, refusal.map_or(read, Err)) {
            (None, Err(error)) => return Err(anyhow!("{error:#}\n{NOTHING_STORED}")),
            (Some(sink), read) => sink.finish(read)?,
            (None, read) => self.open(None, None)?.finish(read)?,
        };
        bar.finish_and_clear();
        if summary.pairs == 0 {
            say(&format!("note: {name} holds no pairs"));
        }

        let Summary { pairs, new_keys, repeated, ingested, expired, .. } = summary;
        let mut object = json!({
            "format": format.to_string(),
            "pairs": pairs,
            "new_keys": new_keys,
            "repeated": repeated,
            "ingested": ingested,
        });
        if expired > 0 {
            object["expired"] = expired.into();
        }
        let loaded = counted(pairs, "pair");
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

    /// `database` is the name of an LMDB database, if the first pairs are of one.
    fn open(&self, database: Option<&str>, first: Option<&Pair<'_>>) -> Result<Sink> {
        let name = self.keyspace_for(database)?;
        let check = |options: &KeyspaceOptions| {
            self.terms.check(&name, options)?;
            let Some(pair) = first else { return Ok(()) };
            self.terms.apply(pair, &name, options).map(drop).with_context(|| self.blame(pair))
        };
        check(&KeyspaceOptions::new())?;
        let options = Options::new().durability(Durability::Buffered);
        let (db, ()) = self.place.db.create(&options, |db| {
            db.existing_keyspace(&name).map_or(Ok(()), |keyspace| check(&keyspace.options()?))
        })?;
        let mut sink = Sink::new(db, self.place.db.is_bucket() && !self.count_new);
        sink.choose(&name)?;
        Ok(sink)
    }

    fn blame(&self, pair: &Pair<'_>) -> String {
        format!("{}, line {}", input::describe(&self.file), pair.line)
    }

    fn put(&self, sink: &mut Sink, pair: &Pair<'_>) -> Result<()> {
        let (name, options) = sink.chosen();
        let (value, expiry) =
            self.terms.apply(pair, name, options).with_context(|| self.blame(pair))?;
        sink.put(pair.key, &value, expiry, pair.line)
    }

    fn keyspace_for(&self, database: Option<&str>) -> Result<String> {
        let name = self.keyspace.as_deref().or(database).unwrap_or(DEFAULT_KEYSPACE);
        keyspace_name(name).map_err(|rule| anyhow!("{name:?} cannot name a keyspace: {rule}"))
    }

    fn store(
        &self,
        item: Item<'_>,
        sink: &mut Option<Sink>,
        first_database: &mut Option<String>,
    ) -> Result<()> {
        match (sink.as_mut(), item) {
            (Some(sink), Item::Pair(pair)) => self.put(sink, &pair),
            (None, Item::Pair(pair)) => self.put(sink.insert(self.open(None, Some(&pair))?), &pair),
            (None, Item::Database(name)) => {
                (*sink, *first_database) = (Some(self.open(name, None)?), name.map(String::from));
                Ok(())
            }
            (Some(sink), Item::Database(name)) => {
                ensure!(
                    first_database.as_deref() == name || self.keyspace.is_none(),
                    "{} holds a second database, which --keyspace would mix with the first; leave \
                     that out, or dump one database with `mdb_dump -s NAME`",
                    input::describe(&self.file)
                );
                sink.choose(&self.keyspace_for(name)?)
            }
        }
    }
}

fn describe(summary: &Summary) -> String {
    let &Summary { pairs, new_keys, repeated, ingested, expired, has_lapsed } = summary;
    let uncounted = || "new keys are counted with --count-new".into();
    let mut parts = vec![new_keys.map_or_else(uncounted, |count| counted(count, "new key"))];
    let mut add =
        |count, what| parts.extend((count > 0).then(|| format!("{} {what}", HumanCount(count))));
    let replaced = new_keys.map_or(0, |count| pairs - expired - count);
    match repeated {
        Some(repeated) => {
            add(replaced.saturating_sub(repeated), "already in the store");
            add(repeated, "repeated in the input (a key keeps its last value)");
        }
        None if has_lapsed => add(replaced, "already in the store, repeated, or expired since"),
        None => add(replaced, "already in the store or repeated in the input"),
    }
    add(expired, "already expired");
    add(ingested, "ingested as sorted");
    parts.join(", ")
}
