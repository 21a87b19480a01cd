//! remix-db
