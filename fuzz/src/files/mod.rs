//! The kinds of file that several targets make or take apart.

pub(crate) mod log;
pub(crate) mod manifest;
pub(crate) mod table;
