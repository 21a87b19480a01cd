//! The code in the README and the docs, compiled and run as tests.

#[doc = include_str!("../../README.md")]
struct Readme;

#[doc = include_str!("../../remix-db/README.md")]
struct CrateReadme;

#[doc = include_str!("../../docs/guide.md")]
struct Guide;

#[doc = include_str!("../../docs/object-storage.md")]
struct ObjectStorage;

#[doc = include_str!("../../docs/from-rocksdb.md")]
struct FromRocksDb;

#[doc = include_str!("../../docs/backups.md")]
struct Backups;

#[doc = include_str!("../../docs/s3-access.md")]
struct S3Access;
