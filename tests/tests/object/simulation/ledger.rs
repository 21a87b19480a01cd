//! What has been promised and seen, against which every view of the store is held.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::SystemTime;

use remix_db::{Db, Error, KeyspaceOptions, Options, Result};
use remix_tests::Clock;

/// A writer's opening, and a write's place among its writes.
pub(super) type Write = (u8, u8);

/// Each write but an ingest appends itself to this key, and may set it in [`LEASES`] for a while.
pub(super) const JOURNAL: [u8; 1] = [2];
pub(super) const LEASES: &str = "leases";

pub(super) struct Ledger {
    is_lossless: bool,
    pub(super) has_grace: bool,
    pub(super) has_leases: bool,
    clock: Clock,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What the clock shows. It moves with each write.
    seconds: u64,
    /// The opening that succeeded last, and whether it has begun to close.
    writer: Option<u8>,
    is_closing: bool,
    /// Whether any writer has begun to close, or has had a successor.
    has_ended_an_epoch: bool,
    /// How many openings have begun, how many are under way, and how many of those may take over.
    openings: usize,
    openings_under_way: usize,
    takeovers_under_way: usize,
    /// The openings beside and after which no other could take over. No one can have fenced them.
    uncontested: BTreeSet<u8>,
    /// Whether the store may have a writer. If not, no opening may be refused.
    may_be_open: bool,
    /// How many openings that may not take over were let in after a writer, and how many refused.
    polite: [usize; 2],
    collections: usize,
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

impl Ledger {
    pub(super) fn new(is_lossless: bool, has_grace: bool, has_leases: bool) -> Self {
        Self {
            is_lossless,
            has_grace,
            has_leases,
            clock: Clock::default(),
            state: Mutex::default(),
        }
    }

    /// `options`, with the clock and the operator.
    pub(super) fn options(&self, options: Options) -> Options {
        self.clock.drives(options).new_keyspaces(KeyspaceOptions::new().merge_operator("append"))
    }

    /// The expiry of a write's lease. Some end with their write, while older ones last.
    pub(super) fn lease(&self, write: Write) -> SystemTime {
        let mut state = self.state.lock().unwrap();
        let expiry = Clock::at(state.seconds + [1, 100, 100, 1][write.1 as usize]);
        state.expiries.insert(write, expiry);
        expiry
    }

    pub(super) fn leases(&self) -> [usize; 2] {
        self.state.lock().unwrap().leases
    }

    pub(super) fn counts(&self) -> (usize, usize) {
        let state = self.state.lock().unwrap();
        (state.acknowledged, state.refused)
    }

    pub(super) fn has_ended_an_epoch(&self) -> bool {
        self.state.lock().unwrap().has_ended_an_epoch
    }

    pub(super) fn polite_openings(&self) -> [usize; 2] {
        self.state.lock().unwrap().polite
    }

    /// How many collections from outside have deleted something.
    pub(super) fn collections(&self) -> usize {
        self.state.lock().unwrap().collections
    }

    pub(super) fn note_collection(&self, bytes: u64) {
        self.state.lock().unwrap().collections += usize::from(bytes > 0);
    }

    pub(super) fn durable(&self) -> BTreeSet<Write> {
        self.state.lock().unwrap().durable.clone()
    }

    /// Unless it `takes_over`, it must get in if the last writer has closed, and only then.
    pub(super) fn open(
        &self,
        opening: u8,
        takes_over: bool,
        call: impl FnOnce() -> Result<Db>,
    ) -> Result<Db> {
        let mut state = self.state.lock().unwrap();
        if takes_over {
            state.uncontested.clear();
        }
        if state.takeovers_under_way == 0 {
            state.uncontested.insert(opening);
        }
        let was_alone = state.openings_under_way == 0;
        state.openings += 1;
        state.openings_under_way += 1;
        state.takeovers_under_way += usize::from(takes_over);
        let (place, was_closed) =
            (state.openings, !std::mem::replace(&mut state.may_be_open, true));
        drop(state);

        let (outcome, mut state) = (call(), self.state.lock().unwrap());
        state.openings_under_way -= 1;
        state.takeovers_under_way -= usize::from(takes_over);
        match &outcome {
            Ok(_) => {
                let follows = !takes_over && state.writer.is_some();
                assert!(
                    !follows || state.is_closing,
                    "{opening} took over from {:?}",
                    state.writer
                );
                state.has_ended_an_epoch |= state.writer.is_some();
                state.polite[0] += usize::from(follows);
                (state.writer, state.is_closing) = (Some(opening), false);
            }
            Err(Error::NotClosed { .. }) => {
                assert!(
                    !takes_over && (!was_closed || state.openings > place),
                    "{opening} is refused"
                );
                state.polite[1] += 1;
            }
            // Its claim may have landed in a hole, below that of an opening which followed a close.
            Err(_) if takes_over && (!was_alone || state.openings > place) => {
                state.uncontested.remove(&opening);
            }
            Err(_) => {}
        }
        outcome
    }

    pub(super) fn close(&self, opening: u8, db: Db) -> Result<()> {
        let mut state = self.state.lock().unwrap();
        state.has_ended_an_epoch = true;
        state.is_closing |= state.writer == Some(opening);
        drop(state);
        db.close()?;
        let (is_contested, mut state) = (self.is_contested(opening), self.state.lock().unwrap());
        if !is_contested && state.writer == Some(opening) && state.openings_under_way == 0 {
            state.may_be_open = false;
        }
        Ok(())
    }

    /// Whether another writer may have claimed the store. The claim of an opening that has failed
    /// may land late.
    pub(super) fn is_contested(&self, opening: u8) -> bool {
        !self.is_lossless || !self.state.lock().unwrap().uncontested.contains(&opening)
    }

    pub(super) fn is_fenced(&self, opening: u8) -> bool {
        self.state.lock().unwrap().writer != Some(opening)
    }

    pub(super) fn write(&self, write: Write, call: impl FnOnce() -> Result<()>) -> Result<()> {
        let was_fenced = self.is_fenced(write.0);
        let outcome = call();
        assert!(!was_fenced || outcome.is_err(), "a fenced writer acknowledged {write:?}");
        let mut state = self.state.lock().unwrap();
        state.seconds += 1;
        self.clock.set(state.seconds);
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
        let before = Clock::at(self.state.lock().unwrap().seconds);
        let lease = db.keyspace(LEASES)?.get(JOURNAL)?;
        let mut state = self.state.lock().unwrap();
        let expiry = state.expiries[&last];
        match &lease {
            Some(it) => {
                assert!(it[..] == [last.0, last.1] && expiry > before, "{it:?} at {last:?}")
            }
            None => assert!(expiry <= Clock::at(state.seconds), "the lease of {last:?} is lost"),
        }
        state.leases[usize::from(lease.is_none())] += 1;
        Ok(())
    }

    /// Fails the run unless the error has a right to be. Only one who `is_behind` the writer may
    /// find a file gone, and only if there is no grace period. A reader has no `opening`.
    pub(super) fn excuse(&self, error: &Error, opening: Option<u8>, is_behind: bool) {
        let is_contested = opening.is_some_and(|opening| self.is_contested(opening));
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
