//! A read-only store that follows a folder's writer by `refresh`.

mod costs;
mod expiry;
mod merges;
mod moments;
mod tap;
