//! The requests of one opening or refresh, in as few round trips as can be.

use super::claim::is_claim;
use super::client::{Client, Fetched, Numbered, Page};
use super::hint::Position;
use crate::Result;
use crate::files::FileKind::{Log, Manifest};
use crate::files::FileName;

/// What has been listed, and what has been fetched ahead of its use.
pub(super) struct Look<'a> {
    client: &'a Client,
    /// The newest manifest in the last listing.
    pub(super) newest: Numbered,
    /// The newest there that is no claim, and so most likely the base of a claim.
    pub(super) likely_base: Option<u64>,
    /// The log from some number on, as it was at some time after this look began.
    log: Option<(u64, Vec<Numbered>)>,
    fetched: Fetched,
}

impl<'a> Look<'a> {
    /// Lists the manifests from number `first` on, and the log from `log_start`, while it fetches
    /// `names`. `None` if there is no such manifest.
    pub(super) fn begin(
        client: &'a Client,
        (first, log_start): (u64, u64),
        names: &[FileName],
    ) -> Result<Option<Self>> {
        let series = [Manifest.numbered(first), Log.numbered(log_start)];
        let (fetched, pages) = client.get_and_list(names, &series)?;
        let mut pages = pages.into_iter();
        let Some((newest, likely_base)) = newest_in(client, first, pages.next())? else {
            return Ok(None);
        };
        let log = pages.next().filter(|it| !it.is_full).map(|it| (log_start, it.objects));
        Ok(Some(Self { client, newest, likely_base, log, fetched }))
    }

    /// As [`begin`](Self::begin), for one who knows nothing but a hint.
    pub(super) fn begin_at(client: &'a Client, hinted: Position) -> Result<Option<Self>> {
        let mut names = vec![Manifest.numbered(hinted.base), Manifest.numbered(hinted.newest)];
        names.dedup();
        match Self::begin(client, (hinted.newest, hinted.log_floor), &names)? {
            // The hint is left from another store.
            None if hinted.newest > 1 => Self::begin_at(client, Position::FIRST),
            look => Ok(look),
        }
    }

    /// Fetches those of `names` that it lacks.
    pub(super) fn fetch(&mut self, names: &[FileName]) -> Result<()> {
        self.ask(names, None).map(drop)
    }

    /// Lists the log from `start` on, unless it has, and fetches `names` meanwhile.
    pub(super) fn list_log(&mut self, start: u64, names: &[FileName]) -> Result<()> {
        if self.log.as_ref().is_none_or(|(listed_from, _)| *listed_from > start) {
            let objects = match self.ask(names, Some(Log.numbered(start)))? {
                Some(Page { is_full: false, objects }) => objects,
                _ => self.client.list_from(Log, start)?,
            };
            self.log = Some((start, objects));
        }
        Ok(())
    }

    /// The number after the last log object that was listed.
    pub(super) fn listed_log_end(&self) -> u64 {
        self.listed_log().last().map_or(0, |last| last.number + 1)
    }

    /// Whether the log was listed with an object of this number and size.
    pub(super) fn has_listed(&self, number: u64, bytes: u64) -> bool {
        let listed = self.listed_log();
        listed
            .binary_search_by_key(&number, |it| it.number)
            .is_ok_and(|at| listed[at].bytes == bytes)
    }

    /// Goes on to a newer manifest, if there is one, and fetches `names` meanwhile. Returns whether
    /// there was.
    pub(super) fn advance(&mut self, names: &[FileName]) -> Result<bool> {
        let first = self.newest.number + 1;
        let page = self.ask(names, Some(Manifest.numbered(first)))?;
        let Some((newest, likely_base)) = newest_in(self.client, first, page)? else {
            return Ok(false);
        };
        (self.newest, self.likely_base) = (newest, likely_base);
        Ok(true)
    }

    /// The object, which is fetched now if it has not been.
    pub(super) fn take(&mut self, name: FileName) -> Result<Vec<u8>> {
        self.fetched.remove(&name).map_or_else(|| self.client.get(name), Ok)
    }

    fn listed_log(&self) -> &[Numbered] {
        self.log.as_ref().map_or(&[], |(_, objects)| objects)
    }

    fn ask(&mut self, names: &[FileName], series: Option<FileName>) -> Result<Option<Page>> {
        let names =
            Vec::from_iter(names.iter().copied().filter(|it| !self.fetched.contains_key(it)));
        if names.is_empty() && series.is_none() {
            return Ok(None);
        }
        let (found, mut pages) = self.client.get_and_list(&names, series.as_slice())?;
        self.fetched.extend(found);
        Ok(pages.pop())
    }
}

/// The newest manifest from `first` on, given the first page of them, and its likely base.
fn newest_in(
    client: &Client,
    first: u64,
    page: Option<Page>,
) -> Result<Option<(Numbered, Option<u64>)>> {
    let Some(Page { objects, is_full }) = page else { return Ok(None) };
    if is_full {
        let first = objects.last().map_or(first, |last| last.number);
        return Ok(client.newest_manifest(first)?.map(|newest| (newest, None)));
    }
    let likely_base = objects.iter().rfind(|it| !is_claim(it)).map(|it| it.number);
    Ok(objects.last().map(|&newest| (newest, likely_base)))
}
