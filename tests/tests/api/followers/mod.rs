//! A read-only store that follows a folder's writer by `refresh`.

mod costs;
mod moments;
mod tap;
