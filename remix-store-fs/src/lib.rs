//! remix-store-fs
