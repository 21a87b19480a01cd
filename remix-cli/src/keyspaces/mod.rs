//! `keyspaces`.

mod settings;
mod show;

use std::io::Write;

use anyhow::{Result, bail};
use clap::Args;
use remix_db::KeyspaceOptions;
use serde_json::json;

use self::settings::Settings;
use crate::arguments::{Json, Place, keyspace_name, one_or_all};
use crate::closing::close;
use crate::output::say;

/// The merge operators that the command has.
pub(crate) const BUILT_IN_OPERATORS: [&str; 4] = ["sum", "min-bytes", "max-bytes", "append"];

#[derive(Args)]
pub(crate) struct Keyspaces {
    #[command(flatten)]
    place: Place,
    /// Show the stored options of each keyspace
    #[arg(long)]
    options: bool,
    /// Show or set the options of this keyspace
    #[arg(long, value_name = "NAME", value_parser = keyspace_name)]
    keyspace: Option<String>,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    settings: Settings,
}

impl Keyspaces {
    pub(crate) fn run(self, out: &mut impl Write) -> Result<()> {
        if let Some(name) = &self.keyspace
            && self.settings != Settings::default()
        {
            return self.set(name, out);
        }
        for keyspace in one_or_all(&self.place.db.read()?, self.keyspace.as_deref())? {
            let name = keyspace.name();
            if self.options || self.keyspace.is_some() {
                show::print(name, &keyspace.options()?, self.json, out)?;
            } else {
                self.json.print(out, &json!({ "name": name }), name)?;
            }
        }
        Ok(())
    }

    fn set(&self, name: &str, out: &mut impl Write) -> Result<()> {
        self.settings.check()?;
        let (db, options) = self.place.db.create(&self.settings.store_options(), |db| match db
            .existing_keyspace(name)
        {
            Some(keyspace) => self.settings.for_existing(&keyspace),
            None => Ok(self.settings.over(&KeyspaceOptions::new())),
        })?;
        let stored = db.keyspace_with(name, options).map_err(settings::reword)?.options()?;
        close(db);
        if let Some(filter) = &self.settings.compaction_filter {
            say(&format!("note: the filter {filter:?} acts only in a program that defines it"));
        }
        show::print(name, &stored, self.json, out)
    }
}

/// Fails for a keyspace whose keys cannot expire.
pub(crate) fn check_takes_expiry(name: &str, options: &KeyspaceOptions) -> Result<()> {
    let Some(operator) = options.get_merge_operator() else { return Ok(()) };
    bail!("keyspace {name:?} has the merge operator {operator:?}, so its keys cannot expire")
}
