//! A stack together with the moment that it borrows, so that a cursor needs no lifetime.
//!
//! The stack could own its layers, but then each new cursor would count a reference to every one
//! of them, in memory that all readers share.

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

use super::Moment;
use super::stack::Stack;
use crate::version::Want;

pub(super) struct HeldStack {
    /// Always initialised. The wrapper keeps the compiler from assuming that the borrows outlast
    /// a call that drops this struct.
    stack: MaybeUninit<Stack<'static>>,
    moment: Moment,
}

impl HeldStack {
    /// The moment must have been [made ready](Moment::ready).
    #[inline(always)]
    pub(super) fn new(moment: Moment, want: Want) -> Self {
        let stack = Stack::new(&moment, want);
        // SAFETY: a stack borrows only what the moment's `Arc`s point to, which stays in place
        // and alive until `moment` is dropped, after the stack. No method of a stack returns a
        // borrow that outlives the stack.
        let stack = unsafe { std::mem::transmute::<Stack<'_>, Stack<'static>>(stack) };
        Self { stack: MaybeUninit::new(stack), moment }
    }

    #[inline]
    pub(super) fn moment(&self) -> &Moment {
        &self.moment
    }
}

impl Deref for HeldStack {
    type Target = Stack<'static>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: `new` initialised it.
        unsafe { self.stack.assume_init_ref() }
    }
}

impl DerefMut for HeldStack {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: `new` initialised it.
        unsafe { self.stack.assume_init_mut() }
    }
}

impl Drop for HeldStack {
    fn drop(&mut self) {
        // SAFETY: `new` initialised it, and it is not used again.
        unsafe { self.stack.assume_init_drop() }
    }
}
