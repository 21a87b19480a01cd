//! remix-store
