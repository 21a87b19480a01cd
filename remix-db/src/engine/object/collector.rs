//! Deleting objects, once readers in other processes have had the grace period to leave them.
//!
//! What this writer lets go waits in memory. What earlier writers left is found by one sweep.
//! Claims and fences stay for ever: without them a writer that has slept could find its next
//! number free.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashSet;

use super::Remote;
use super::remote::read_catalog;
use crate::Result;
use crate::catalog::Catalog;
use crate::files::{EPOCH_NUMBERS, FileKind, FileName, Folder, Numbered};
use crate::random::random_id;
use crate::sync::Mutex;

/// How long garbage waits after a failure to delete it.
const RETRY_PAUSE: Duration = Duration::from_secs(30);

/// Claims and fences can be many, so a writer that closes within the grace period looks at only
/// this many numbers of each series. One in [`CLOSES_FOR_A_FULL_SWEEP`] looks at all.
const RECENT_NUMBERS: u64 = 900;
const CLOSES_FOR_A_FULL_SWEEP: u64 = 256;

pub(crate) struct Collector {
    grace: Duration,
    claim: Numbered,
    /// The files of earlier writers have lower numbers.
    first_file: u64,
    /// No earlier than the claim's creation.
    opened: Instant,
    /// The manifest that this writer started from, which was the last of all earlier writers.
    base: Kept,
    /// The numbers below which this writer has been through the manifests and the log.
    swept: Mutex<(u64, u64)>,
    /// Each with the time at which it may go.
    waiting: Mutex<Vec<(Instant, Garbage)>>,
}

enum Garbage {
    File(FileName),
    /// The manifests and the log objects below these numbers.
    Below {
        manifest: u64,
        log: u64,
    },
    /// All that earlier writers left, and `base` does not name.
    Inherited,
}

/// A manifest with which an epoch ended.
struct Kept {
    number: u64,
    log_floor: u64,
    files: HashSet<FileName>,
}

impl Kept {
    fn new(number: u64, catalog: &Catalog) -> Self {
        let files = catalog.files().map(|file| file.name).collect();
        Self { number, log_floor: catalog.logs.objects().start, files }
    }
}

impl Collector {
    pub(super) fn new(grace: Duration, claim: Numbered, folder: &Folder, found: &Remote) -> Self {
        let (opened, base) = (Instant::now(), Kept::new(found.base, &found.catalog));
        let waiting = Mutex::new(vec![(opened + grace, Garbage::Inherited)]);
        Self {
            grace,
            claim,
            first_file: folder.next_number(),
            opened,
            base,
            swept: Mutex::default(),
            waiting,
        }
    }

    /// Call it once manifest `number` is known to have landed.
    pub(crate) fn committed(&self, number: u64, catalog: &Catalog) {
        self.add(
            self.grace,
            [Garbage::Below { manifest: number, log: catalog.logs.objects().start }],
        );
    }

    fn add(&self, wait: Duration, garbage: impl IntoIterator<Item = Garbage>) {
        let due = Instant::now() + wait;
        self.waiting.lock().extend(garbage.into_iter().map(|garbage| (due, garbage)));
    }

    pub(crate) fn has_work(&self) -> bool {
        let now = Instant::now();
        self.waiting.lock().iter().any(|(due, _)| *due <= now)
    }

    /// Takes in files that nothing needs, and deletes all that has waited long enough. Returns
    /// whether it did.
    pub(crate) fn collect(&self, folder: &Folder, unused: Vec<FileName>) -> bool {
        self.add(
            self.grace,
            unused.into_iter().filter(|&name| folder.is_ours(name)).map(Garbage::File),
        );
        let now = Instant::now();
        let due: Vec<_> =
            self.waiting.lock().extract_if(.., |(due, _)| *due <= now).map(|it| it.1).collect();
        if due.is_empty() {
            return false;
        }
        let deleted = self.delete(folder, &due);
        if let Err(error) = &deleted {
            tracing::warn!(%error, "unused objects stay for now");
            self.add(RETRY_PAUSE, due);
        }
        deleted.is_ok()
    }

    fn delete(&self, folder: &Folder, due: &[Garbage]) -> Result<()> {
        let (mut files, mut below) = (Vec::new(), (0, 0));
        for garbage in due {
            match *garbage {
                Garbage::File(name) => files.push(name),
                Garbage::Below { manifest, log } => below = below.max((manifest, log)),
                Garbage::Inherited => {
                    files.extend(self.files_left(folder, &self.base, self.first_file)?);
                    below = below.max((self.base.number, self.base.log_floor));
                }
            }
        }
        let swept = *self.swept.lock();
        delete_with_history(folder, files, swept, below)?;
        *self.swept.lock() = swept.max(below);
        Ok(())
    }

    /// A writer that closes within the grace period sweeps as far as the server's clock allows.
    /// Otherwise a store that only short-lived writers open would never lose anything.
    pub(crate) fn close(&self, folder: &Arc<Folder>) {
        let is_unswept = self.waiting.lock().iter().any(|it| matches!(it.1, Garbage::Inherited));
        if is_unswept && let Err(error) = self.sweep_by_age(folder) {
            tracing::warn!(%error, "unused objects stay until the store is reopened");
        }
    }

    fn sweep_by_age(&self, folder: &Arc<Folder>) -> Result<()> {
        let now = self.claim.created + self.opened.elapsed();
        let is_old =
            |it: Numbered| now.duration_since(it.created).is_ok_and(|age| age >= self.grace);
        let ends_epoch = |[manifest, next]: &[Numbered; 2]| {
            let is_last =
                !manifest.is_claim() && next.is_claim() && next.number == manifest.number + 1;
            (is_last && manifest.number <= self.base.number && is_old(*manifest))
                .then_some(*manifest)
        };
        let is_full = random_id().is_multiple_of(CLOSES_FOR_A_FULL_SWEEP);
        let recent = |end: u64| if is_full { 0 } else { end.saturating_sub(RECENT_NUMBERS) };
        let manifests = folder.list_from(FileKind::Manifest, recent(self.claim.number))?;
        let Some(last) = manifests.array_windows().rev().find_map(ends_epoch) else {
            return Ok(());
        };
        let catalog = read_catalog(folder, last.number)?;
        let kept = Kept::new(last.number, &catalog);
        let end = self.first_file.min(catalog.next_file + EPOCH_NUMBERS);
        let files = self.files_left(folder, &kept, end)?;
        let from = (recent(kept.number), recent(kept.log_floor));
        delete_with_history(folder, files, from, (kept.number, kept.log_floor))
    }

    /// The files numbered below `end` that `kept` does not name. No later manifest can name them.
    fn files_left(&self, folder: &Folder, kept: &Kept, end: u64) -> Result<Vec<FileName>> {
        let files = folder.list_top()?.ours;
        // A claim in a hole can make a manifest look like the last of its epoch. So whatever is
        // taken for `kept`, nothing goes that the store started from.
        let is_named = |name| kept.files.contains(name) || self.base.files.contains(name);
        Ok(files.iter().filter(|name| name.number < end && !is_named(*name)).copied().collect())
    }
}

/// Deletes `names`, and the manifests and log objects between two pairs of numbers.
fn delete_with_history(
    folder: &Folder,
    mut names: Vec<FileName>,
    from: (u64, u64),
    below: (u64, u64),
) -> Result<()> {
    let is_claim: fn(&Numbered) -> bool = Numbered::is_claim;
    let series = [
        (FileKind::Manifest, from.0..below.0, is_claim),
        (FileKind::Log, from.1..below.1, Numbered::is_fence),
    ];
    for (kind, numbers, stays) in series.into_iter().filter(|it| !it.1.is_empty()) {
        let listed = folder.list_from(kind, numbers.start)?;
        let old = listed.iter().filter(|it| it.number < numbers.end && !stays(it));
        names.extend(old.map(|it| kind.numbered(it.number)));
    }
    folder.delete_all(&names)?;
    tracing::debug!(objects = names.len(), "collected garbage");
    Ok(())
}
