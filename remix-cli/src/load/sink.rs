//! Putting a load's pairs into a store, and knowing at any failure which of them are there.
//!
//! Pairs are ingested for as long as they ascend. From the first that does not, they go through the
//! log. Either way the store holds the input up to some line, and nothing after it.

use std::mem;
use std::time::SystemTime;

use anyhow::{Context, Error, Result, anyhow};
use remix_db::{Batch, Db, Ingest, Keyspace, KeyspaceOptions};

use super::NOTHING_STORED;
use super::census::Census;
use super::chunk::Chunk;
use super::repeats::Repeats;
use crate::closing::{close, unless_taken_over};
use crate::output::counted;

/// The input up to the end of some pair.
#[derive(Clone, Copy, Default)]
struct Mark {
    pairs: u64,
    line: u64,
}

struct Destination {
    keyspace: Keyspace,
    options: KeyspaceOptions,
    census: Census,
    /// Whether it is known to have had no keys, so that its count shows the repeats.
    was_empty: bool,
    /// Its pairs that had not expired as they were read.
    pairs: u64,
    last_ingested: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub(super) pairs: u64,
    /// `None` if they were not counted.
    pub(super) new_keys: Option<u64>,
    /// The pairs whose key had come before in the input, if that is known.
    pub(super) repeated: Option<u64>,
    pub(super) ingested: u64,
    /// The pairs that had expired as they were read. They count as neither new nor repeated.
    pub(super) expired: u64,
    /// Whether others expired before the load ended.
    pub(super) has_lapsed: bool,
}

pub(super) struct Sink {
    db: Db,
    /// Whether counts are downloads, and have not been asked for.
    spares_counts: bool,
    destinations: Vec<Destination>,
    /// The destination of the chunk.
    chosen: usize,
    chunk: Chunk,
    ingest: Option<Ingest>,
    repeats: Repeats,
    expired: u64,
    /// The first expiry of the other pairs.
    first_expiry: Option<SystemTime>,
    /// How far the input has got: into the chunk, into the ingest, to a write that may have failed,
    /// through one that did not, through an ingest's commit, and through that or a sync.
    taken: Mark,
    in_ingest: Mark,
    tried: Mark,
    written: Mark,
    ingested: Mark,
    synced: Mark,
    /// After the store has failed, nothing more may go in: it would leave a gap.
    has_failed: bool,
}

impl Sink {
    pub(super) fn new(db: Db, spares_counts: bool) -> Self {
        let start = Mark::default();
        Self {
            ingest: Some(db.ingest()),
            db,
            spares_counts,
            destinations: Vec::new(),
            chosen: 0,
            chunk: Chunk::default(),
            repeats: Repeats::default(),
            expired: 0,
            first_expiry: None,
            taken: start,
            in_ingest: start,
            tried: start,
            written: start,
            ingested: start,
            synced: start,
            has_failed: false,
        }
    }

    /// Sends the pairs that follow to this keyspace, which is created if need be.
    pub(super) fn choose(&mut self, name: &str) -> Result<()> {
        self.write_chunk()?;
        let known = self.destinations.iter().position(|it| it.keyspace.name() == name);
        if known.is_none() {
            let keyspace = self.db.keyspace(name)?;
            let stats = if self.spares_counts { self.db.stats().keyspaces } else { Vec::new() };
            let census = Census::begin(&keyspace, stats.iter().find(|it| it.name == name))?;
            self.destinations.push(Destination {
                options: keyspace.options()?,
                keyspace,
                was_empty: census.is_known_empty(),
                census,
                pairs: 0,
                last_ingested: None,
            });
        }
        self.chosen = known.unwrap_or(self.destinations.len() - 1);
        Ok(())
    }

    /// The name and the options of the chosen keyspace.
    pub(super) fn chosen(&self) -> (&str, &KeyspaceOptions) {
        let Destination { keyspace, options, .. } = &self.destinations[self.chosen];
        (keyspace.name(), options)
    }

    /// `line` is the one that the pair ends on. A pair that has expired is written too, since it
    /// replaces any older value.
    pub(super) fn put(
        &mut self,
        key: &[u8],
        value: &[u8],
        expiry: Option<SystemTime>,
        line: u64,
    ) -> Result<()> {
        if !self.chunk.has_room_for(key) {
            self.write_chunk()?;
        }
        self.chunk.push(key, value, expiry);
        self.taken = Mark { pairs: self.taken.pairs + 1, line };
        let destination = &mut self.destinations[self.chosen];
        let by_default =
            || destination.options.get_time_to_live().map(|ttl| SystemTime::now() + ttl);
        if expiry.is_some_and(|expiry| expiry <= SystemTime::now()) {
            self.expired += 1;
            return Ok(());
        }
        self.first_expiry = expiry.or_else(by_default).into_iter().chain(self.first_expiry).min();
        destination.pairs += 1;
        if !destination.was_empty {
            self.repeats.add(self.chosen, key);
        }
        Ok(destination.census.add(key, value)?)
    }

    /// Stores all that it has taken, and closes the store. `read` is how the input ended. An error
    /// says what is stored.
    pub(super) fn finish<T>(mut self, read: Result<T>) -> Result<(T, Summary)> {
        let stored = if self.has_failed { Ok(()) } else { self.store_the_rest() };
        match (read, stored) {
            (Ok(read), Ok(())) => {
                Ok((read, self.close().context("all lines were stored, but then")?))
            }
            (Err(error), Ok(())) | (Ok(_), Err(error)) => Err(self.account_for(error)),
            (Err(first), Err(second)) => Err(self.account_for(anyhow!("{first:#}\n{second:#}"))),
        }
    }

    fn store_the_rest(&mut self) -> Result<()> {
        self.write_chunk()?;
        self.end_ingest()?;
        if self.written.pairs > self.synced.pairs {
            self.db.sync()?;
            self.synced = self.written;
        }
        // Otherwise each later command would replay the log.
        Ok(unless_taken_over(self.db.flush())?)
    }

    fn write_chunk(&mut self) -> Result<()> {
        let chunk = mem::take(&mut self.chunk);
        let written = chunk.last_key().map_or(Ok(()), |last_key| self.write(&chunk, last_key));
        written.inspect_err(|_| self.has_failed = true)
    }

    fn write(&mut self, chunk: &Chunk, last_key: &[u8]) -> Result<()> {
        let Destination { keyspace, last_ingested, .. } = &mut self.destinations[self.chosen];
        if let Some(ingest) = &mut self.ingest
            && chunk.ascends_from(last_ingested.as_deref())
        {
            chunk.pairs().try_for_each(|(key, value, expiry)| match expiry {
                Some(expiry) => ingest.put_until(keyspace, key, value, expiry),
                None => ingest.put(keyspace, key, value),
            })?;
            (*last_ingested, self.in_ingest) = (Some(last_key.into()), self.taken);
            return Ok(());
        }
        let mut batch = Batch::new();
        chunk.pairs().for_each(|(key, value, expiry)| match expiry {
            Some(expiry) => batch.put_until(keyspace, key, value, expiry),
            None => batch.put(keyspace, key, value),
        });
        self.end_ingest()?;
        self.tried = self.taken;
        self.db.write(batch)?;
        self.written = self.tried;
        Ok(())
    }

    fn end_ingest(&mut self) -> Result<()> {
        if let Some(ingest) = self.ingest.take() {
            self.tried = self.in_ingest;
            ingest.commit()?;
            (self.written, self.ingested, self.synced) = (self.tried, self.tried, self.tried);
        }
        Ok(())
    }

    /// A store that still syncs has refused a failed write cleanly. One that does not may have
    /// kept it, and may have lost those before it.
    fn account_for(&self, error: Error) -> Error {
        let (sure, most) = match self.db.sync() {
            Ok(()) => (self.written, self.written),
            Err(_) => (self.synced, self.tried),
        };
        let stored =
            format!("Lines 1 to {} were stored ({})", sure.line, counted(sure.pairs, "pair"));
        let doubt = format!(
            "Lines {} to {} were not synced: the store may hold them up to any one, and holds none after them.",
            sure.line + 1,
            most.line
        );
        let account = match (sure.pairs, most.pairs - sure.pairs) {
            (0, 0) => NOTHING_STORED.into(),
            (_, 0) => format!("{stored}, and no others."),
            (0, _) => doubt,
            _ => format!("{stored}. {doubt}"),
        };
        anyhow!("{error:#}\n{account} It is safe to load the whole file again.")
    }

    fn close(mut self) -> Result<Summary> {
        let (mut new_keys, mut repeated) = (Some(0), self.repeats.count());
        for Destination { keyspace, census, was_empty, pairs, .. } in self.destinations {
            let added = census.added_keys(&keyspace)?.map(|added| added.min(pairs));
            new_keys = new_keys.zip(added).map(|(earlier, added)| earlier + added);
            if was_empty {
                repeated = repeated.zip(added).map(|(repeated, added)| repeated + pairs - added);
            }
        }
        let has_lapsed = self.first_expiry.is_some_and(|expiry| expiry <= SystemTime::now());
        close(self.db);
        Ok(Summary {
            pairs: self.taken.pairs,
            new_keys,
            repeated: repeated.filter(|_| !has_lapsed),
            ingested: self.ingested.pairs,
            expired: self.expired,
            has_lapsed,
        })
    }
}
