//! The `remixdb` command, run as a user runs it.

mod backing_up;
mod changing;
mod checking;
mod conduct;
mod dumping;
mod expiring;
mod inspecting;
mod keyspaces;
mod loading;
mod merging;
mod reading;
mod shell;
