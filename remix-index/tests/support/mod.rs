//! What the test binaries share: generated input, a naive merge to compare with, and sources and
//! runs that record what is asked of them.

pub(crate) mod agree;
pub(crate) mod case;
pub(crate) mod frame;
pub(crate) mod host_run;
pub(crate) mod keys;
pub(crate) mod model;
pub(crate) mod order;
pub(crate) mod probe;
pub(crate) mod shapes;
