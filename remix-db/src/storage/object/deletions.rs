//! Deleting objects in batches, some of which the server may fail or refuse.
//!
//! A batch that fails does not say which of its objects are left. So it is halved, until an object
//! that cannot be deleted is alone and keeps no other.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use super::client::Client;
use crate::Result;

/// S3 takes a thousand, but a slow server is long silent over so many.
const BATCH_OBJECTS: usize = 250;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_mins(5);

/// After more failures in a row than this, all batches pause. One stubborn object causes two.
const FAILURES_IN_A_ROW: u32 = 2;

/// The same for refusals, which are not retried and so cost little.
const REFUSALS_IN_A_ROW: u32 = 16;

/// An object's name and size.
pub(super) type Object = (String, u64);

/// A pause that doubles with each failure.
#[derive(Clone, Copy, Default)]
pub(super) struct BackOff {
    pause: Duration,
    until: Option<Instant>,
}

impl BackOff {
    pub(super) fn fail(&mut self) {
        self.pause = (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.until = Some(Instant::now() + self.pause);
    }

    pub(super) fn has_failed(&self) -> bool {
        self.until.is_some()
    }

    /// What is left of the pause.
    pub(super) fn wait(&self) -> Duration {
        self.until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }
}

#[derive(Default)]
pub(super) struct Deletions {
    batches: VecDeque<Batch>,
    failures_in_a_row: u32,
    back_off: BackOff,
    waiting_bytes: u64,
    deleted_bytes: u64,
}

#[derive(Default)]
struct Batch {
    objects: Vec<Object>,
    has_failed: bool,
    /// That of an object which has failed alone.
    back_off: BackOff,
}

impl Deletions {
    pub(super) fn add(&mut self, objects: impl IntoIterator<Item = Object>) {
        for object in objects {
            self.waiting_bytes = self.waiting_bytes.saturating_add(object.1);
            match self.batches.back_mut() {
                Some(last) if !last.has_failed && last.objects.len() < BATCH_OBJECTS => {
                    last.objects.push(object);
                }
                _ => self.batches.push_back(Batch { objects: vec![object], ..Batch::default() }),
            }
        }
    }

    /// Sends one batch, and returns whether any was ready.
    pub(super) fn delete_next(&mut self, client: &Client) -> Result<bool> {
        let is_ready = |batch: &Batch| self.back_off.wait().max(batch.back_off.wait()).is_zero();
        let ready = self.batches.iter().position(is_ready);
        let Some(batch) = ready.and_then(|at| self.batches.remove(at)) else { return Ok(false) };
        let names = Vec::from_iter(batch.objects.iter().map(|(name, _)| name.clone()));
        if let Err(error) = client.delete_objects(&names) {
            self.retry(batch, error.io_kind() == ErrorKind::PermissionDenied);
            return Err(error);
        }
        let bytes = size_of_all(&batch.objects);
        tracing::debug!(objects = names.len(), bytes, "collected garbage");
        self.waiting_bytes = self.waiting_bytes.saturating_sub(bytes);
        self.deleted_bytes = self.deleted_bytes.saturating_add(bytes);
        (self.failures_in_a_row, self.back_off) = (0, BackOff::default());
        Ok(true)
    }

    fn retry(&mut self, mut batch: Batch, is_refused: bool) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        if self.failures_in_a_row > if is_refused { REFUSALS_IN_A_ROW } else { FAILURES_IN_A_ROW } {
            self.back_off.fail();
        }
        match batch.objects.len() / 2 {
            0 => batch.back_off.fail(),
            half => {
                let objects = batch.objects.split_off(half);
                self.batches.push_back(Batch { objects, has_failed: true, ..Batch::default() });
            }
        }
        self.batches.push_back(Batch { has_failed: true, ..batch });
    }

    /// How long until a batch is ready. `None` if none is left.
    pub(super) fn next_due(&self) -> Option<Duration> {
        let soonest = self.batches.iter().map(|batch| batch.back_off.wait()).min()?;
        Some(soonest.max(self.back_off.wait()))
    }

    /// Whether any object is left that has not failed alone.
    pub(super) fn has_untried(&self) -> bool {
        self.batches.iter().any(|batch| !batch.back_off.has_failed())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub(super) fn is_failing(&self) -> bool {
        self.batches.iter().any(|batch| batch.has_failed)
    }

    pub(super) fn waiting_bytes(&self) -> u64 {
        self.waiting_bytes
    }

    pub(super) fn deleted_bytes(&self) -> u64 {
        self.deleted_bytes
    }
}

pub(super) fn size_of_all(objects: &[Object]) -> u64 {
    objects.iter().map(|(_, bytes)| *bytes).fold(0, u64::saturating_add)
}
