//! The public types. They check their arguments, and leave the work to the parts beneath.

mod batch;
#[cfg(all(test, not(loom)))]
mod bulk_tests;
mod cursor;
mod db;
#[cfg(all(test, not(loom)))]
mod garbage_tests;
mod ingest;
mod iter;
mod keyspace;
mod own_writes;
mod snapshot;
#[cfg(feature = "async")]
mod stream;
mod transaction;
mod view;

pub use batch::Batch;
pub use cursor::Cursor;
pub use db::Db;
#[cfg(feature = "s3")]
pub(crate) use db::bucket;
pub use ingest::Ingest;
pub use iter::{Iter, Keys};
pub use keyspace::Keyspace;
pub use snapshot::Snapshot;
#[cfg(feature = "async")]
pub use stream::Stream;
pub use transaction::Transaction;
pub use view::View;
