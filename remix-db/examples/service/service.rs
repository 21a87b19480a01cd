//! The storage of a small mail service.
//!
//! Its methods return `io::Result`: `?` turns a `remix_db::Error` into an `io::Error` of the nearest kind.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, SystemTime};

use remix_db::{Db, Keyspace, KeyspaceOptions, Options, Prefix};

use crate::keys::{decode, encode};

pub(crate) const SESSION_LIFE: Duration = Duration::from_mins(30);

/// Threads share one by reference, with no lock around it.
pub(crate) struct Service {
    pub(crate) db: Db,
    /// From a user's id to their city.
    users: Keyspace,
    /// The index of `users`: keys of `(city, id)`, with empty values.
    by_city: Keyspace,
    /// From `(id, token)` to the draft that is being written in that session.
    sessions: Keyspace,
    /// From `(id, folder)` to the number of unread messages there.
    unread: Keyspace,
    /// From `(due, name)` to a job's payload. `due` is in seconds.
    jobs: Keyspace,
}

impl Service {
    pub(crate) fn open(path: &Path, options: Options) -> io::Result<Self> {
        // A counter of zero reads the same as none, so it does not matter when the filter drops it.
        let db = options.define_filter("no-zeros", |_, count| count != [0; 8]).open(path)?;
        let counters = KeyspaceOptions::new().merge_operator("sum").compaction_filter("no-zeros");
        let sessions = KeyspaceOptions::new().time_to_live(SESSION_LIFE);
        Ok(Self {
            users: db.keyspace("users")?,
            by_city: db.keyspace("by city")?,
            sessions: db.keyspace_with("sessions", sessions)?,
            unread: db.keyspace_with("unread", counters)?,
            jobs: db.keyspace("jobs")?,
            db,
        })
    }

    /// If two threads move one user at once, `transact_with` runs one of them again. Without that, the
    /// index could list the user twice.
    pub(crate) fn set_city(&self, id: u64, city: &str) -> io::Result<()> {
        self.db.transact_with(|transaction| {
            if let Some(old) = transaction.get(&self.users, encode(id))? {
                transaction.delete(&self.by_city, encode((decode::<String>(&old)?, id)))?;
            }
            transaction.put(&self.users, encode(id), encode(city))?;
            Ok(transaction.put(&self.by_city, encode((city, id)), "")?)
        })
    }

    pub(crate) fn city(&self, id: u64) -> io::Result<Option<String>> {
        self.users.get(encode(id))?.map(|city| decode(&city)).transpose()
    }

    /// Their ids, in order.
    pub(crate) fn users_in(&self, city: &str) -> io::Result<Vec<u64>> {
        let keys = self.by_city.keys(Prefix(encode((city,))));
        keys.map(|key| decode::<(String, u64)>(&key?).map(|(_, id)| id)).collect()
    }

    /// The session ends at `until`, or else after [`SESSION_LIFE`]. Nothing has to sweep it away.
    pub(crate) fn log_in(&self, id: u64, token: &str, until: Option<SystemTime>) -> io::Result<()> {
        match until {
            Some(until) => self.sessions.put_until(encode((id, token)), "", until)?,
            None => self.sessions.put(encode((id, token)), "")?,
        }
        Ok(())
    }

    /// Returns the whole draft, or `None` if the session has ended. An `update` keeps the key's expiry.
    pub(crate) fn add_to_draft(
        &self,
        id: u64,
        token: &str,
        text: &str,
    ) -> io::Result<Option<Vec<u8>>> {
        let append = |draft: Option<&[u8]>| Some([draft?, text.as_bytes()].concat());
        Ok(self.sessions.update(encode((id, token)), append)?.map(Vec::from))
    }

    pub(crate) fn session_count(&self, id: u64) -> io::Result<u64> {
        Ok(self.sessions.count(Prefix(encode((id,))))?)
    }

    /// A merge reads nothing, so no thread loses a count or has to try again.
    pub(crate) fn add_unread(&self, id: u64, folder: &str, change: i64) -> io::Result<()> {
        Ok(self.unread.merge(encode((id, folder)), change.to_le_bytes())?)
    }

    pub(crate) fn unread(&self, id: u64, folder: &str) -> io::Result<i64> {
        let Some(count) = self.unread.get(encode((id, folder)))? else { return Ok(0) };
        Ok(i64::from_le_bytes(count[..].try_into().map_err(|_| ErrorKind::InvalidData)?))
    }

    /// A job replaces any other that has the same time and name.
    pub(crate) fn schedule(&self, due: u64, name: &str, payload: &[u8]) -> io::Result<()> {
        Ok(self.jobs.put(encode((due, name)), payload)?)
    }

    /// Takes the name and payload of the job that has been due longest. No other worker gets it, so it
    /// is lost if this one dies. The guide has a queue that keeps such jobs.
    pub(crate) fn take_job(&self, now: u64) -> io::Result<Option<(String, Vec<u8>)>> {
        let Some((key, payload)) = self.jobs.pop_first(..encode((now + 1,)))? else {
            return Ok(None);
        };
        let (_due, name) = decode::<(u64, String)>(&key)?;
        Ok(Some((name, payload.into())))
    }
}

/// Counts a keyspace's keys, as a tool in another process would while the service runs.
pub(crate) fn count_keys(path: &Path, keyspace: &str) -> io::Result<u64> {
    let db = Options::new().read_only(true).open(path)?;
    Ok(db.existing_keyspace(keyspace).ok_or(ErrorKind::NotFound)?.count(..)?)
}
