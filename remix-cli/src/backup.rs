//! `backup`, `backups` and `restore`.

use std::io::Write;
use std::num::NonZero;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::HumanBytes;
use remix_db::Pruned;
use serde_json::{Value, json};

use crate::arguments::{Json, Place};
use crate::format::expiry;
use crate::location::Location;
use crate::output::{counted, say};
use crate::progress;

#[derive(Args)]
struct BackupPlace {
    /// Where the backups are: a folder, or s3://BUCKET/PREFIX
    #[arg(value_hint = clap::ValueHint::DirPath)]
    place: Location,
}

#[derive(Args)]
pub(crate) struct Backup {
    #[command(flatten)]
    source: Place,
    #[command(flatten)]
    backups: BackupPlace,
    /// Afterwards, delete all but the newest N backups
    #[arg(long, value_name = "N")]
    keep: Option<NonZero<usize>>,
    #[command(flatten)]
    json: Json,
}

impl Backup {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let (backups, db) = (self.backups.place.backups()?, self.source.db.read()?);
        let spinner = progress::spinner("copying");
        let id = backups.add(&db)?;
        let made = || format!("backup {id} was made, but then");
        // Another command may prune it at any time, and an older backup's record may be damaged.
        let found = backups.list().ok().into_iter().flatten().find(|backup| backup.id == id);
        let (mut object, mut text) = match found {
            Some(backup) => (as_json(&backup), describe(&backup)),
            None => (json!({ "id": id }), format!("backup {id}")),
        };
        if let Some(count) = self.keep {
            let Pruned { backups, bytes, .. } =
                backups.keep_last(count.get()).with_context(made)?;
            (object["pruned"], object["pruned_bytes"]) = (backups.into(), bytes.into());
            text += &format!("; pruned {}, and {}", counted(backups, "backup"), HumanBytes(bytes));
        }
        drop(spinner);
        Ok(self.json.print(out, &object, text)?)
    }
}

#[derive(Args)]
pub(crate) struct Backups {
    #[command(flatten)]
    backups: BackupPlace,
    #[command(flatten)]
    json: Json,
}

impl Backups {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        let backups = self.backups.place.backups()?.list()?;
        if backups.is_empty() {
            say(&format!("note: {} holds no backups", self.backups.place));
        }
        Ok(backups.iter().try_for_each(|it| self.json.print(out, &as_json(it), describe(it)))?)
    }
}

#[derive(Args)]
pub(crate) struct Restore {
    #[command(flatten)]
    backups: BackupPlace,
    /// The new store: a folder or an s3:// URL, which is new or empty
    #[arg(value_hint = clap::ValueHint::DirPath)]
    db: Location,
    /// The backup to restore [default: the newest]
    #[arg(long, value_name = "N")]
    id: Option<u64>,
    #[command(flatten)]
    json: Json,
}

impl Restore {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        self.db.check()?;
        let backups = self.backups.place.backups()?;
        let id = match self.id {
            Some(id) => id,
            None => {
                let all = backups.list().context("the newest backup is not known; give --id")?;
                ensure!(!all.is_empty(), "{} holds no backups", self.backups.place);
                all[all.len() - 1].id
            }
        };
        let spinner = progress::spinner("restoring");
        self.db.restore(&backups, id)?;
        drop(spinner);
        Ok(self.json.print(out, &json!({ "id": id }), format!("restored backup {id}"))?)
    }
}

fn time_of(backup: &remix_db::Backup) -> String {
    let seconds = backup.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    expiry::show(UNIX_EPOCH + Duration::from_secs(seconds))
}

fn as_json(backup: &remix_db::Backup) -> Value {
    let remix_db::Backup { id, bytes, copied_bytes, .. } = backup;
    json!({ "id": id, "time": time_of(backup), "bytes": bytes, "copied_bytes": copied_bytes })
}

fn describe(backup: &remix_db::Backup) -> String {
    let [bytes, copied] = [backup.bytes, backup.copied_bytes].map(HumanBytes);
    format!("backup {} of {}: {bytes}, of which it copied {copied}", backup.id, time_of(backup))
}
