//! The `remixdb` command, run as a user runs it.

mod changing;
mod checking;
mod conduct;
mod dumping;
mod inspecting;
mod loading;
mod reading;
mod shell;
