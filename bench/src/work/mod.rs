//! The work that engines are given: keys, choices among them, and the results that they must give.

mod batch;
mod keys;
mod model;
mod packages;
mod pattern;
mod values;

#[cfg(feature = "surrealkv")]
pub use batch::Operation;
pub use batch::{Batch, Session};
pub use keys::{Keys, hexadecimal};
pub use model::{Model, PAIR_BYTES, Read, VALUE_BYTES};
pub use packages::Packages;
pub use pattern::{Chooser, Order, Pattern, Zipfian, scatter};
