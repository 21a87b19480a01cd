//! The promise that lent bytes outlast a move of the pin that keeps them alive.

/// A [`BlockSource::Pin`](crate::BlockSource::Pin) or a [`Run::State`](crate::Run::State) that can
/// be moved while the bytes lent through it are in use. A [`LendingCursor`](crate::LendingCursor)
/// needs one.
///
/// # Safety
///
/// Bytes that are borrowed through a value of this type must stay valid when that value is moved or
/// mutably reborrowed, until it is next used or dropped. Bytes behind an `Arc` do. Bytes in the
/// value itself do not, nor do those in a `Box`, whose move asserts that it has no aliases.
pub unsafe trait StablePin {}

// SAFETY: it holds no bytes.
unsafe impl StablePin for () {}
