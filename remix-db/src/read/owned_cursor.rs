//! A cursor together with the state that it borrows, so that it needs no lifetime.
//!
//! The cursor could own its layers, but then each new one would count a reference to every layer,
//! in memory that all readers share.

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

use super::ReadState;
use super::pair_cursor::PairCursor;
use crate::version::Want;

pub(crate) struct OwnedCursor {
    /// Always initialised. The wrapper keeps the compiler from assuming that the borrows outlast
    /// a call that drops this struct.
    cursor: MaybeUninit<PairCursor<'static>>,
    state: ReadState,
}

impl OwnedCursor {
    #[inline(always)]
    pub(crate) fn new(state: ReadState, want: Want) -> Self {
        let cursor = PairCursor::new(state.stack(), want);
        // SAFETY: the cursor borrows only what the state's `Arc`s point to, which stays in place
        // and alive until `state` is dropped, after the cursor. No method of the cursor returns a
        // borrow that outlives the cursor.
        let cursor = unsafe { std::mem::transmute::<PairCursor<'_>, PairCursor<'static>>(cursor) };
        Self { cursor: MaybeUninit::new(cursor), state }
    }

    #[inline]
    pub(crate) fn state(&self) -> &ReadState {
        &self.state
    }
}

impl Deref for OwnedCursor {
    type Target = PairCursor<'static>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: `new` initialised it.
        unsafe { self.cursor.assume_init_ref() }
    }
}

impl DerefMut for OwnedCursor {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: `new` initialised it.
        unsafe { self.cursor.assume_init_mut() }
    }
}

impl Drop for OwnedCursor {
    fn drop(&mut self) {
        // SAFETY: `new` initialised it, and it is not used again.
        unsafe { self.cursor.assume_init_drop() }
    }
}
