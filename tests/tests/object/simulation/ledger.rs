//! What has been promised and seen, against which every view of the store is held.

use std::collections::BTreeSet;
use std::sync::Mutex;

use remix_db::{Db, Error, Result};

/// A writer's opening, and a write's place among its writes.
pub(super) type Write = (u8, u8);

pub(super) struct Ledger {
    is_lossless: bool,
    pub(super) has_grace: bool,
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
    acknowledged: usize,
    refused: usize,
}

/// A write puts both, so that half of one would show.
pub(super) fn keys_of((opening, number): Write) -> [[u8; 3]; 2] {
    [[0, opening, number], [1, opening, number]]
}

impl Ledger {
    pub(super) fn new(is_lossless: bool, has_grace: bool) -> Self {
        Self { is_lossless, has_grace, state: Mutex::default() }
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
        assert!(!was_fenced || outcome.is_err(), "a fenced writer acknowledged {write:?}");
        let mut state = self.state.lock().unwrap();
        state.refused += usize::from(was_fenced);
        state.acknowledged += usize::from(outcome.is_ok());
        state.durable.extend(outcome.is_ok().then_some(write));
        outcome
    }

    /// `db` must show whole writes, a prefix of each opening's, and all that are `expected`.
    pub(super) fn check(&self, db: &Db, expected: &BTreeSet<Write>) -> Result<()> {
        let keys = db.keys(..).map(|key| Ok(key?.to_vec())).collect::<Result<BTreeSet<_>>>()?;
        let found = BTreeSet::from_iter(keys.iter().map(|key| (key[1], key[2])));
        assert_eq!(keys.len(), 2 * found.len(), "half a write is among {keys:?}");
        let follows =
            |&(opening, number): &Write| number == 0 || found.contains(&(opening, number - 1));
        assert!(found.iter().all(follows), "{found:?} has a gap");
        assert!(found.is_superset(expected), "{found:?} lacks some of {expected:?}");
        self.state.lock().unwrap().durable.extend(found);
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
