//! What follows a write that is durable. Nothing here can undo it, so the command has succeeded.

use remix_db::{Db, Error, Result};

use crate::output::say;

/// Closes a store whose writes are all synced.
pub(crate) fn close(db: Db) {
    if let Err(error) = unless_taken_over(db.close()) {
        say(&format!("note: all is stored and synced, but the store did not close: {error}"));
    }
}

/// Forgives the failure of tidying up if another writer has the store, since that one has the writes.
pub(crate) fn unless_taken_over(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(Error::Fenced) => Ok(()),
        Err(Error::WritesRefused { cause, .. }) if matches!(*cause, Error::Fenced) => Ok(()),
        outcome => outcome,
    }
}
