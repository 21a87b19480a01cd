//! Backups, in a folder and in a bucket.

mod beside_writers;
mod contents;
mod costs;
mod damage;
mod power_cuts;
mod pruning;
mod races;
mod simulation;
mod stage;
mod support;
