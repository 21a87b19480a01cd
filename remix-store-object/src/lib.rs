//! RemixDB storage on S3, or on any other [`ObjectStore`](object_store::ObjectStore).
//!
//! A [`Bucket`] is a [`Store`](remix_store::Store), and the files that it opens are block sources
//! for `remix-index`. Its calls block, and may be made from any thread or async task: the requests
//! run on a thread of its own.
//!
//! ```
//! use std::io::Read;
//! use std::sync::Arc;
//!
//! use remix_store::Store;
//! use remix_store_object::Bucket;
//! use remix_store_object::object_store::memory::InMemory;
//!
//! let bucket = Bucket::new(Arc::new(InMemory::new()), "some/prefix")?;
//! let file = bucket.create("greeting")?;
//! file.append(b"hello")?;
//! file.sync()?; // This uploads it.
//!
//! let mut text = String::new();
//! bucket.stream("greeting")?.read_to_string(&mut text)?;
//! assert_eq!(text, "hello");
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Both Cargo features are on by default. `s3` adds `Bucket::from_url`; without it no HTTP or TLS
//! is built. `object-store-0-14` adds all that names a type of `object_store`.

#![forbid(unsafe_code)]
#![cfg(any(feature = "s3", feature = "object-store-0-14"))]

mod bucket;
mod client;
mod disk_cache;
mod failure;
mod read;
mod runtime;
#[cfg(feature = "s3")]
mod s3;
mod source;
mod upload;

pub use bucket::Bucket;
/// The release of `object_store` that [`Bucket::new`] takes.
#[cfg(feature = "object-store-0-14")]
pub use object_store;
