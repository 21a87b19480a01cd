//! Stores as they are found on disk: damaged ones, and those of earlier formats.

mod contents;
mod repair;
