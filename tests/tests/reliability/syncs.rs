//! Every sync is needed: with any one of them skipped, the power cuts find a loss.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::sync::{Arc, Mutex};

use remix_db::SimDisk;
use remix_store::{Fault, Operation, Step};

use crate::harness::crash::{Crasher, Sweep};
use crate::harness::episode::{Action, Episode};
use crate::harness::model::{Allowed, Model};
use crate::harness::run::{Moment, Run};
use crate::harness::script::life;
use crate::harness::{Outcome, changes_disk, kind_of};

/// Each place that syncs, as [`Namer`] tells them apart. Every one must be reached.
const SITES: [&str; 35] = [
    "buffered write: log",
    "checkpoint: folder, after new files",
    "checkpoint: folder, after the manifest",
    "checkpoint: index",
    "checkpoint: log",
    "checkpoint: manifest",
    "checkpoint: new log",
    "checkpoint: table",
    "checkpoint: values",
    "close: log",
    "commit: folder, after new files",
    "commit: folder, after the manifest",
    "commit: folder, after the marker",
    "commit: folder, after the old manifest",
    "commit: index",
    "commit: manifest",
    "commit: new log",
    "commit: table",
    "commit: values",
    "compact: log",
    "drop keyspace: log",
    "flush: log",
    "ingest: log",
    "open: empty first log",
    "open: folder, after clearing a creation",
    "open: folder, after new files",
    "open: folder, after the manifest",
    "open: folder, after the marker",
    "open: folder, after the old manifest",
    "open: log",
    "open: manifest",
    "open: new log",
    "sync: log",
    "synced write: log",
    "write: log",
];

const MOST_LIVES: u64 = 24;

/// Names a sync by the steps that led up to it.
#[derive(Default)]
struct Namer {
    previous: Option<(Operation, &'static str)>,
    /// The log that was created last, and the appends to it since.
    new_log: (String, u32),
    /// Since the lock was taken.
    logs_created: u32,
    manifests_created: u32,
}

impl Namer {
    fn name(&mut self, step: &Step<'_>, moment: &Moment) -> Option<String> {
        let (operation, kind) = (step.operation(), kind_of(step.name()));
        if !changes_disk(operation) {
            return None;
        }
        let previous = self.previous.replace((operation, kind));
        let is_new_log = self.new_log.0 == step.name();
        let phase = match moment.action {
            _ if moment.is_in_checkpoint => "checkpoint",
            "open" => "open",
            _ => "commit",
        };
        match (operation, kind) {
            (Operation::Lock, _) => (self.logs_created, self.manifests_created) = (0, 0),
            (Operation::Create, "manifest") => self.manifests_created += 1,
            (Operation::Create, "log") => {
                self.new_log = (step.name().to_owned(), 0);
                self.logs_created += 1;
            }
            (Operation::Append, _) if is_new_log => self.new_log.1 += 1,
            _ => {}
        }
        let what = match (operation, kind, previous) {
            (Operation::Sync, "log", _) if is_new_log && self.new_log.1 == 1 => {
                if phase == "open" && self.logs_created == 1 {
                    "empty first log"
                } else {
                    "new log"
                }
            }
            (Operation::Sync, "log", _) if matches!(moment.action, "update" | "pop") => {
                return Some("write: log".into());
            }
            (Operation::Sync, "log", _) => return Some(format!("{}: log", moment.action)),
            (Operation::Sync, ..) => kind,
            (Operation::SyncFolder, _, Some((Operation::Sync, "manifest"))) => {
                "folder, after the manifest"
            }
            (Operation::SyncFolder, _, Some((Operation::Delete, "manifest"))) => {
                match phase == "open" && self.manifests_created == 0 {
                    true => "folder, after clearing a creation",
                    false => "folder, after the old manifest",
                }
            }
            (Operation::SyncFolder, _, Some((Operation::Create, "commit"))) => {
                "folder, after the marker"
            }
            (Operation::SyncFolder, ..) => "folder, after new files",
            _ => return None,
        };
        Some(format!("{phase}: {what}"))
    }
}

fn sites_in(episode: &Episode) -> Outcome<BTreeSet<String>> {
    let (sites, namer) = (Arc::new(Mutex::new(BTreeSet::new())), Mutex::new(Namer::default()));
    let shared = Arc::clone(&sites);
    let mut run = Run::with_hook(episode, move |step, moment| {
        shared.lock().unwrap().extend(namer.lock().unwrap().name(step, moment));
        Fault::Pass
    });
    episode.actions.iter().try_for_each(|action| run.expect(action).map(drop))?;
    Ok(sites.lock().unwrap().clone())
}

/// Two creations whose manifests' syncs failed, and then a power cut that kept both, empty.
fn after_two_failed_creations(like: &Episode) -> Episode {
    let disk = SimDisk::new();
    disk.set_hook(|step| match (step.operation(), kind_of(step.name())) {
        (Operation::Sync, "manifest") => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    for _ in 0..2 {
        assert!(like.options.open_store(disk.clone()).is_err());
    }
    remix_db::Store::sync_folder(&disk).unwrap();
    let (model, actions) = (Model::new(), vec![Action::Open]);
    let (disk, allowed) = (disk.after_power_cut(), Allowed::only(&model));
    assert_eq!(disk.names().iter().filter(|name| kind_of(name) == "manifest").count(), 2);
    Episode { disk, model, allowed, actions, ..like.clone() }
}

fn sweep(episode: &Episode, skipped: &str) -> Outcome {
    let mut crasher = Crasher::new(&episode.options, 1);
    crasher.tears = if episode.actions.len() == 1 { 32 } else { 4 };
    let (namer, skipped) = (Mutex::new(Namer::default()), skipped.to_owned());
    Sweep::run(&Sweep::new(crasher, None), episode, move |step, moment| {
        let site = namer.lock().unwrap().name(step, moment);
        if site.as_ref() == Some(&skipped) { Fault::SkipSync } else { Fault::Pass }
    })
}

/// For each site, the loss that skipping it caused, if one has been found.
type Losses = BTreeMap<String, Option<String>>;

fn look_for_losses(episode: &Episode, losses: &mut Losses) -> Outcome {
    let mut sites = sites_in(episode)?;
    sites.retain(|site| !matches!(losses.get(site), Some(Some(_))));
    if !sites.is_empty() {
        // Or a loss would prove nothing.
        sweep(episode, "nothing")?;
    }
    for site in sites {
        let loss = sweep(episode, &site).err().map(|failure| failure.to_string());
        losses.insert(site, loss);
    }
    Ok(())
}

#[test]
fn skipping_any_one_sync_loses_something() -> Outcome {
    let mut losses = Losses::from(SITES.map(|site| (site.to_owned(), None)));
    for seed in 1..=MOST_LIVES {
        let episodes = life(seed)?;
        look_for_losses(&after_two_failed_creations(&episodes[0]), &mut losses)?;
        episodes.iter().try_for_each(|episode| look_for_losses(episode, &mut losses))?;
        if losses.values().all(Option::is_some) {
            break;
        }
    }
    for (site, loss) in &losses {
        println!("without {site:?}: {}", loss.as_deref().unwrap_or("NO LOSS"));
    }
    assert!(losses.values().all(Option::is_some), "a sync is redundant, or was never reached");
    Ok(())
}
