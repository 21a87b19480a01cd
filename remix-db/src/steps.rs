//! A count of the steps that a thread's reads take, for tests of their cost. Other builds omit it.

#[cfg(test)]
thread_local!(static STEPS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });

/// Counts a visit to one key, range delete or node.
#[inline(always)]
pub(crate) fn count() {
    #[cfg(test)]
    STEPS.set(STEPS.get() + 1);
}

#[cfg(all(test, not(loom)))]
pub(crate) fn taken_by<E>(work: impl FnOnce() -> Result<(), E>) -> Result<u64, E> {
    let before = STEPS.get();
    work().map(|()| STEPS.get() - before)
}
