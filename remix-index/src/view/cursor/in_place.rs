//! What a scan of mapped tables keeps, so that most steps go straight to the next entry's bytes.

use crate::table::BlockRest;
use crate::view::layout::RUN;

/// For each run, the entries of its present block that the scan has still to pass.
pub(super) struct InPlace<'v, const LANES: usize> {
    /// A run that has no lane here takes the slow way at each entry.
    rests: [BlockRest<'v>; LANES],
    /// The rests have passed the entries before this slot of the cursor's segment.
    passed: u32,
    /// The runs of the slots before this one have been announced.
    pub(super) announced: u32,
}

impl<'v, const LANES: usize> InPlace<'v, LANES> {
    #[inline]
    pub(super) fn new() -> Self {
        Self { rests: [BlockRest::EMPTY; LANES], passed: 0, announced: 0 }
    }

    /// Passes the entries before `slot`, such as old versions.
    #[inline(always)]
    pub(super) fn pass_until(&mut self, selectors: &[u8], slot: u32) {
        while self.passed < slot {
            let selector = selectors.get(self.passed as usize);
            if let Some(rest) = selector.and_then(|it| self.rests.get_mut(usize::from(it & RUN))) {
                rest.skip();
            }
            self.passed += 1;
        }
    }

    /// Goes on to the next segment, once all of this one has been passed.
    #[inline]
    pub(super) fn enter_next_segment(&mut self) {
        (self.passed, self.announced) = (0, 0);
    }

    /// The rest of the run that `selector` names.
    #[inline(always)]
    pub(super) fn rest(&mut self, selector: u8) -> Option<&mut BlockRest<'v>> {
        self.rests.get_mut(usize::from(selector & RUN))
    }

    /// Records that the entry in `slot` has been taken from its rest.
    #[inline(always)]
    pub(super) fn took(&mut self, slot: u32) {
        self.passed = slot + 1;
    }
}
