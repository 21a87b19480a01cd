//! Pruning a bucket, beside backups and other prunings that may pause for any time.

use std::time::{Duration, SystemTime};

use hashbrown::HashSet;

use super::notices;
use super::objects::{Client, Entry, Series, blob_name};
use crate::Result;
use crate::backup::blob::Blob;
use crate::backup::place::{Place, Pruned};

/// A backup that has uploaded nothing for so long is taken for killed.
const LONGEST_SILENCE: Duration = Duration::from_hours(24);

pub(super) fn keep_last(place: &dyn Place, client: &Client, count: usize) -> Result<Pruned> {
    // The notices are read first, so each of their blobs that the listing lacks has gone for good.
    let (earlier_notices, blobs) = (notices::condemned(client)?, client.list_blobs()?);
    let mut needed = Needed::new(place, client);
    let backups = drop_backups(client, count, &blobs, &mut needed)?;

    let mut unused = blobs.clone();
    needed.spare(&mut unused)?;
    let mut spent_notices = Vec::new();
    if !unused.is_empty() {
        let candidates = Vec::from_iter(unused.iter().map(|blob| blob.key));
        spent_notices.push(notices::condemn(client, &candidates)?);
        // A backup that has begun before the notice may have chosen some of them.
        needed.spare(&mut unused)?;
        client.delete(unused.iter().map(|blob| blob_name(blob.key)))?;
    }

    // Another pruning may wake at any time, so its notice stays for as long as any of its blobs.
    let left = |blob: &Blob| is_among(*blob, &blobs) && !is_among(*blob, &unused);
    let spent = earlier_notices.iter().filter(|(_, condemned)| !condemned.iter().any(left));
    spent_notices.extend(spent.map(|(number, _)| number));
    client.delete(spent_notices.into_iter().map(|number| Series::Pruning.name(number)))?;
    Ok(Pruned { backups, bytes: unused.iter().map(|blob| blob.bytes).sum() })
}

fn is_among<T: Ord>(key: T, sorted: &[Entry<T>]) -> bool {
    sorted.binary_search_by(|entry| entry.key.cmp(&key)).is_ok()
}

/// Deletes the records of all but the last `count` backups, and returns how many that were.
fn drop_backups(
    client: &Client,
    count: usize,
    blobs: &[Entry<Blob>],
    needed: &mut Needed<'_>,
) -> Result<u64> {
    let (records, floors) = (client.list(Series::Records)?, client.list(Series::Floor)?);
    let old_floor = floors.last().map_or(0, |floor| floor.key);
    let whole = records.iter().filter(|it| it.key >= old_floor && !it.is_tombstone());
    let ids = Vec::from_iter(whole.map(|record| record.key));
    let (dropped, kept) = ids.split_at(ids.len().saturating_sub(count));
    // No backup may go in favour of one whose record is damaged.
    needed.read_records(kept)?;

    let has_ended = |id| id < old_floor || is_among(id, &records);
    let first_running = end_silent_backups(client, has_ended, blobs)?;
    let Some(&first_kept) = kept.first() else { return Ok(0) };
    // A backup that has ended between those two listings is in neither.
    let first_new = client.ids()?.into_iter().find(|&id| !is_among(id, &records));
    let floor =
        first_running.into_iter().chain(first_new).fold(first_kept, u64::min).max(old_floor);
    let is_unused = |id: &u64| *id < floor || dropped.binary_search(id).is_ok();
    let unused = Vec::from_iter(records.iter().map(|record| record.key).filter(is_unused));
    if !unused.is_empty() {
        // With no floor, a record that lands late could bring a backup back without its blobs.
        client.put(&Series::Floor.name(floor), b"REMIXFLR".into())?;
        let lower = floors.iter().filter(|it| it.key < floor).map(|it| Series::Floor.name(it.key));
        client.delete(unused.into_iter().map(|id| Series::Records.name(id)).chain(lower))?;
        // A backup in progress holds the floor down, so above that tombstones do its work.
        dropped.iter().filter(|&&id| id >= floor).try_for_each(|&id| client.end(id))?;
    }
    Ok(dropped.len() as u64)
}

/// Deletes the notices of backups that have ended or fallen silent. Returns the first id of the rest.
fn end_silent_backups(
    client: &Client,
    has_ended: impl Fn(u64) -> bool,
    blobs: &[Entry<Blob>],
) -> Result<Option<u64>> {
    let notices = client.list(Series::Running)?.into_iter();
    let (ended, running): (Vec<_>, Vec<_>) = notices.partition(|notice| has_ended(notice.key));
    client.delete(ended.iter().map(|notice| Series::Running.name(notice.key)))?;
    if running.is_empty() {
        return Ok(None);
    }
    let (now, mut first) = (server_time(client)?, None);
    for notice in running {
        let uploads = blobs.iter().filter(|blob| blob.key.writer == notice.key);
        let last_sign = uploads.map(|blob| blob.created).fold(notice.created, SystemTime::max);
        let silence = now.and_then(|now| now.duration_since(last_sign).ok());
        match silence >= Some(LONGEST_SILENCE) {
            true => client.end(notice.key)?,
            false => first = first.or(Some(notice.key)),
        }
    }
    Ok(first)
}

/// The time of a notice that names nothing. `None` if another pruning has deleted that at once.
fn server_time(client: &Client) -> Result<Option<SystemTime>> {
    let number = notices::condemn(client, &[])?;
    let notice = client.list(Series::Pruning)?.into_iter().find(|notice| notice.key == number);
    client.delete([Series::Pruning.name(number)])?;
    Ok(notice.map(|notice| notice.created))
}

/// The blobs of the records that have been read so far.
struct Needed<'a> {
    place: &'a dyn Place,
    client: &'a Client,
    ids: HashSet<u64>,
    blobs: HashSet<Blob>,
}

impl<'a> Needed<'a> {
    fn new(place: &'a dyn Place, client: &'a Client) -> Self {
        Self { place, client, ids: HashSet::new(), blobs: HashSet::new() }
    }

    fn read_records(&mut self, ids: &[u64]) -> Result<()> {
        for &id in ids {
            if self.ids.insert(id) {
                self.blobs.extend(self.place.record(id)?.iter().flat_map(|it| it.blobs()));
            }
        }
        Ok(())
    }

    /// Takes out of `unused` what any backup, whole or in progress, needs now.
    fn spare(&mut self, unused: &mut Vec<Entry<Blob>>) -> Result<()> {
        // The notices are read first, since each goes only once its record is there.
        for notice in self.client.list(Series::Running)? {
            let wanted = HashSet::<u64>::from_iter(notices::wanted(self.client, notice.key)?);
            unused.retain(|it| it.key.writer != notice.key && !wanted.contains(&it.key.content.id));
        }
        self.read_records(&self.client.ids()?)?;
        unused.retain(|blob| !self.blobs.contains(&blob.key));
        Ok(())
    }
}
