//! The tests that count allocations, which need an allocator of their own.

#![cfg(feature = "alloc")]

#[expect(dead_code, reason = "the binary `view` uses the rest")]
#[path = "../support/mod.rs"]
mod support;

mod building;
mod counter;
mod expansion;
mod reading;
mod unchecked;
mod unchecked_damage;
