//! What has been promised and seen, against which every view of the store is held.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use remix_db::{Db, Error, KeyspaceOptions, Options, Result};

/// A writer's opening, and a write's place among its writes.
pub(super) type Write = (u8, u8);

/// Each write but an ingest appends itself to this key, and may set it in [`LEASES`] for a while.
pub(super) const JOURNAL: [u8; 1] = [2];
pub(super) const LEASES: &str = "leases";

pub(super) struct Ledger {
    is_lossless: bool,
    pub(super) has_grace: bool,
    pub(super) has_leases: bool,
    /// In seconds. It moves with each write.
    clock: Arc<AtomicU64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The opening that succeeded last.
    writer: Option<u8>,
    openings_under_way: usize,
    /// The opening that began last, unless another was under way then. No one can have fenced it.
    uncontested: Option<u8>,
    /// Writes that were acknowledged, or that an opening or a reader has found.
    durable: BTreeSet<Write>,
    /// The longest that anyone has found.
    journal: Vec<Write>,
    expiries: BTreeMap<Write, SystemTime>,
    /// How often a lease was found live, and how often expired.
    leases: [usize; 2],
    acknowledged: usize,
    refused: usize,
}

/// A write puts both, so that half of one would show.
pub(super) fn keys_of((opening, number): Write) -> [[u8; 3]; 2] {
    [[0, opening, number], [1, opening, number]]
}

/// An ingest takes no operands.
pub(super) fn is_ingest((opening, number): Write) -> bool {
    opening % 2 == 1 && number == 1
}

fn time_on(clock: &AtomicU64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(clock.load(Ordering::Relaxed))
}

impl Ledger {
    pub(super) fn new(is_lossless: bool, has_grace: bool, has_leases: bool) -> Self {
        Self { is_lossless, has_grace, has_leases, clock: Arc::default(), state: Mutex::default() }
    }

    /// `options`, with the clock and the operator.
    pub(super) fn options(&self, options: Options) -> Options {
        let (clock, keyspaces) = (Arc::clone(&self.clock), KeyspaceOptions::new());
        options.clock(move || time_on(&clock)).new_keyspaces(keyspaces.merge_operator("append"))
    }

    /// The expiry of a write's lease. Some end with their write, while older ones last.
    pub(super) fn lease(&self, write: Write) -> SystemTime {
        let expiry = time_on(&self.clock) + Duration::from_secs([1, 100, 100, 1][write.1 as usize]);
        self.state.lock().unwrap().expiries.insert(write, expiry);
        expiry
    }

    pub(super) fn leases(&self) -> [usize; 2] {
        self.state.lock().unwrap().leases
    }

    pub(super) fn counts(&self) -> (usize, usize) {
        let state = self.state.lock().unwrap();
        (state.acknowledged, state.refused)
    }

    pub(super) fn durable(&self) -> BTreeSet<Write> {
        self.state.lock().unwrap().durable.clone()
    }

    pub(super) fn open(&self, opening: u8, call: impl FnOnce() -> Result<Db>) -> Result<Db> {
        let mut state = self.state.lock().unwrap();
        state.uncontested = (state.openings_under_way == 0).then_some(opening);
        state.openings_under_way += 1;
        drop(state);
        let (outcome, mut state) = (call(), self.state.lock().unwrap());
        state.openings_under_way -= 1;
        state.writer = if outcome.is_ok() { Some(opening) } else { state.writer };
        outcome
    }

    pub(super) fn is_fenced(&self, opening: u8) -> bool {
        self.state.lock().unwrap().writer != Some(opening)
    }

    pub(super) fn write(&self, write: Write, call: impl FnOnce() -> Result<()>) -> Result<()> {
        let was_fenced = self.is_fenced(write.0);
        let outcome = call();
        self.clock.fetch_add(1, Ordering::Relaxed);
        assert!(!was_fenced || outcome.is_err(), "a fenced writer acknowledged {write:?}");
        let mut state = self.state.lock().unwrap();
        state.refused += usize::from(was_fenced);
        state.acknowledged += usize::from(outcome.is_ok());
        state.durable.extend(outcome.is_ok().then_some(write));
        outcome
    }

    /// `db` must show whole writes, a prefix of each opening's, and all that are `expected`.
    pub(super) fn check(&self, db: &Db, expected: &BTreeSet<Write>) -> Result<()> {
        let keys =
            db.keys(..JOURNAL).map(|key| Ok(key?.to_vec())).collect::<Result<BTreeSet<_>>>()?;
        let found = BTreeSet::from_iter(keys.iter().map(|key| (key[1], key[2])));
        assert_eq!(keys.len(), 2 * found.len(), "half a write is among {keys:?}");
        let follows =
            |&(opening, number): &Write| number == 0 || found.contains(&(opening, number - 1));
        assert!(found.iter().all(follows), "{found:?} has a gap");
        assert!(found.is_superset(expected), "{found:?} lacks some of {expected:?}");
        self.state.lock().unwrap().durable.extend(&found);
        let last = self.check_journal(db, found)?;
        last.filter(|_| self.has_leases).map_or(Ok(()), |last| self.check_lease(db, last))
    }

    /// Each operand must be there once, and in one order for all who look. Returns the last.
    fn check_journal(&self, db: &Db, mut found: BTreeSet<Write>) -> Result<Option<Write>> {
        let bytes = db.get(JOURNAL)?.unwrap_or_default();
        let journal = Vec::from_iter(bytes.chunks(2).map(|it| (it[0], it[1])));
        found.retain(|&write| !is_ingest(write));
        let mut sorted = journal.clone();
        // The sort is stable, so each opening's operands must be in order already.
        sorted.sort_by_key(|&(opening, _)| opening);
        assert_eq!(sorted, Vec::from_iter(found), "the operands are {journal:?}");
        let longest = &mut self.state.lock().unwrap().journal;
        if journal.len() > longest.len() {
            longest.extend(&journal[longest.len()..]);
        }
        assert!(longest.starts_with(&journal), "{journal:?} is in another order than {longest:?}");
        Ok(journal.last().copied())
    }

    /// The lease must be that of the `last` write until that expires, and then none.
    fn check_lease(&self, db: &Db, last: Write) -> Result<()> {
        let before = time_on(&self.clock);
        let lease = db.keyspace(LEASES)?.get(JOURNAL)?;
        let mut state = self.state.lock().unwrap();
        let expiry = state.expiries[&last];
        match &lease {
            Some(it) => {
                assert!(it[..] == [last.0, last.1] && expiry > before, "{it:?} at {last:?}")
            }
            None => assert!(expiry <= time_on(&self.clock), "the lease of {last:?} is lost"),
        }
        state.leases[usize::from(lease.is_none())] += 1;
        Ok(())
    }

    /// Fails the run unless the error has a right to be. Only one who `is_behind` the writer may
    /// find a file gone, and only if there is no grace period. A reader has no `opening`.
    pub(super) fn excuse(&self, error: &Error, opening: Option<u8>, is_behind: bool) {
        // The claim of an opening that has failed may land late.
        let is_contested = opening.is_some()
            && (opening != self.state.lock().unwrap().uncontested || !self.is_lossless);
        let message = error.to_string();
        let is_injected = ["SlowDown", "timed out", "as a conflict", "the server sent"]
            .iter()
            .any(|words| message.contains(words));
        let is_excused = (matches!(error, Error::Fenced) && is_contested)
            || (is_injected && !self.is_lossless)
            || (is_behind && !self.has_grace && message.contains("grace period"));
        assert!(is_excused, "{error}");
    }
}
