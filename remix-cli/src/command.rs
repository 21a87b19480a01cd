//! The commands, with their help. Each one's own arguments are beside its code.

use std::io::Write;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::backup::{Backup, Backups, Restore};
use crate::change::{Checkpoint, Compact, Delete};
use crate::demo;
use crate::dump::Dump;
use crate::garbage::Gc;
use crate::inspect::Inspect;
use crate::keyspaces::Keyspaces;
use crate::load::Load;
use crate::location::OnS3;
use crate::query::{Count, Get, Scan};
use crate::repair::{Repair, Verify};
use crate::set::{Merge, Put};
use crate::stats::Stats;

const NAME: &str = "remixdb";

/// Load, query and check a RemixDB store
#[derive(Parser)]
#[command(name = NAME, version, after_help = r"Examples:
  remixdb load words words.tsv
  remixdb get words zebra
  remixdb scan words --prefix zeb --limit 10
  remixdb help load

A store is a folder, or s3://BUCKET/PREFIX with credentials from the usual AWS_* variables.
In keys and values, \xNN stands for a control character or a byte that is not ASCII; where it
could be plain text, as in C:\x86, a command asks for --escapes or --no-escapes.
The exit status is 0 for success, 1 for a missing key or damage found, and 2 for an error.")]
pub(crate) struct CommandLine {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) on_s3: OnS3,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Store the pairs of a file, creating the store if need be
    #[command(after_help = "Examples:
  remixdb load db pairs.tsv
  remixdb load db people.csv --key email --value name
  remixdb load db people.csv --key email --whole-row --keyspace people
  remixdb load db events.jsonl --key id --whole-row
  remixdb load db sessions.tsv --ttl 12h
  remixdb load db hits.csv --keyspace hits --decimal
  remixdb load db prices.csv.gz --encoding windows-1252 --drop comments,totals
  remixdb dump other | remixdb load db --escapes --verbatim
  { mdb_stat -a lmdb && mdb_dump -a lmdb; } | remixdb load db --format mdb
  { cat rocks/OPTIONS-* && ldb --db=rocks scan --hex && echo END; } | remixdb load db --format ldb")]
    Load(Load),
    /// Write a keyspace's pairs, in key order, in a form that `load` reads back
    #[command(after_help = "Examples:
  remixdb dump db pairs.jsonl
  remixdb dump db sheet.csv --header --keyspace people
  remixdb dump db --format mdb | mdb_load lmdb-folder
  remixdb dump db --format ldb | ldb --db=rocksdb-folder --create_if_missing load --hex")]
    Dump(Dump),
    /// Print the value of a key
    #[command(after_help = "Examples:
  remixdb get db pear
  remixdb get db --hex 00ff
  remixdb get db session/7 --expiry
  remixdb get db logo --raw > logo.png")]
    Get(Get),
    /// Set the value of a key, creating the store if need be
    #[command(after_help = "Examples:
  remixdb put db pear green
  remixdb put db session/7 ada --ttl 15m
  remixdb put db --hex 00ff c0ffee
  remixdb put db -- --key --value")]
    Put(Put),
    /// Merge an operand into the value of a key, by the keyspace's operator
    #[command(after_help = "Examples:
  remixdb keyspaces db --keyspace hits --merge-operator sum
  remixdb merge db /home 5 --keyspace hits
  remixdb merge db /home -3 --keyspace hits")]
    Merge(Merge),
    /// Delete a key, or a range of keys
    #[command(after_help = "Examples:
  remixdb delete db pear
  remixdb delete db --prefix session/
  remixdb delete db --from 2023 --to 2024")]
    Delete(Delete),
    /// Print key<TAB>value lines in key order
    #[command(after_help = "Examples:
  remixdb scan db --prefix user/ --keys-only
  remixdb scan db --reverse --limit 10
  remixdb scan db --skip 1000000 --limit 50 --json")]
    Scan(Scan),
    /// Print the exact number of keys, without reading them
    #[command(after_help = "Examples:
  remixdb count db
  remixdb count db --prefix user/")]
    Count(Count),
    /// List the keyspaces, or show or set their stored options
    #[command(after_help = "Examples:
  remixdb keyspaces db
  remixdb keyspaces db --options --json
  remixdb keyspaces db --keyspace sessions --ttl 30d --compression zstd
  remixdb keyspaces db --keyspace hits --merge-operator sum

Setting an option creates the store and the keyspace if need be.")]
    Keyspaces(Keyspaces),
    /// Show partitions, tables, sizes and the kernel in use
    #[command(after_help = "Examples:
  remixdb stats db
  remixdb stats db --json")]
    Stats(Stats),
    /// Draw the partitions and their runs, or the path of a seek for one key
    #[command(after_help = "Examples:
  remixdb inspect db
  remixdb inspect db pear

A selector is the number of a run. One in brackets is an old version, and one with x is deleted.")]
    Inspect(Inspect),
    /// Free the space of overwritten, deleted and expired pairs
    #[command(after_help = "Examples:
  remixdb compact db
  remixdb compact db --keyspace events --to 2024")]
    Compact(Compact),
    /// Make an independent copy of a store
    #[command(after_help = "Examples:
  remixdb checkpoint db copy
  remixdb checkpoint db s3://bucket/db")]
    Checkpoint(Checkpoint),
    /// Add a backup of a store, which may have a writer, and copy only what is new
    #[command(after_help = "Examples:
  remixdb backup db nightly
  remixdb backup db s3://bucket/nightly --keep 7")]
    Backup(Backup),
    /// List the backups in a place, the oldest first
    #[command(after_help = "Examples:
  remixdb backups s3://bucket/nightly")]
    Backups(Backups),
    /// Make a new store of a backup
    #[command(after_help = "Examples:
  remixdb restore s3://bucket/nightly db
  remixdb restore nightly db --id 12")]
    Restore(Restore),
    /// Delete the files that a store no longer needs; a running writer is not disturbed
    #[command(after_help = "Examples:
  remixdb gc s3://bucket/db
  remixdb gc s3://bucket/db --dry-run
  remixdb gc s3://bucket/db --grace-period 1h")]
    Gc(Gc),
    /// Check every checksum, the order of keys, and each index against its tables
    #[command(after_help = "Examples:
  remixdb verify db
  remixdb verify db --pread --json")]
    Verify(Verify),
    /// Rebuild lost or damaged indexes; after other damage, save what is left into a new store
    #[command(after_help = "Examples:
  remixdb repair db
  remixdb repair db --into saved")]
    Repair(Repair),
    /// Build a store in a temporary folder, query it, and print the rates
    #[command(after_help = "Examples:
  remixdb demo")]
    Demo,
    /// Print a script that makes a shell complete this command
    #[command(after_help = "Examples:
  source <(remixdb completions bash)
  remixdb completions fish > ~/.config/fish/completions/remixdb.fish")]
    Completions {
        /// The shell
        shell: Shell,
    },
}

impl Command {
    /// Returns `false` if it worked, and its answer is no.
    pub(crate) fn run(self, out: &mut impl Write) -> Result<bool> {
        match self {
            Self::Load(load) => load.run(out)?,
            Self::Dump(dump) => dump.run(out)?,
            Self::Get(get) => return get.run(out),
            Self::Put(put) => put.run()?,
            Self::Merge(merge) => merge.run()?,
            Self::Delete(delete) => delete.run(out)?,
            Self::Scan(scan) => scan.run(out)?,
            Self::Count(count) => count.run(out)?,
            Self::Keyspaces(keyspaces) => keyspaces.run(out)?,
            Self::Stats(stats) => stats.run(out)?,
            Self::Inspect(inspect) => inspect.run(out)?,
            Self::Compact(compact) => compact.run(out)?,
            Self::Checkpoint(checkpoint) => checkpoint.run()?,
            Self::Backup(backup) => backup.run(out)?,
            Self::Backups(backups) => backups.run(out)?,
            Self::Restore(restore) => restore.run(out)?,
            Self::Gc(gc) => gc.run(out)?,
            Self::Verify(verify) => return verify.run(out),
            Self::Repair(repair) => return repair.run(out),
            Self::Demo => demo::run(out)?,
            Self::Completions { shell } => {
                // It would panic on a failed write.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut CommandLine::command(), NAME, &mut script);
                out.write_all(&script)?;
            }
        }
        Ok(true)
    }
}
