//! What a store does when its surroundings change under it: bytes rot, its path leads elsewhere,
//! or its process forks.

#![cfg(unix)]

#[path = "../object/any_server.rs"]
mod any_server;
mod folders;
mod forks;
mod locks;
mod overtaken;
mod rot;
mod support;
