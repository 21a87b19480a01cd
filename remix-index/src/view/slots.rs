//! Sets of a segment's slots, one bit for each.

pub(crate) type Slots = u64;

/// The slots before `slot`, which is at most 64.
#[inline(always)]
pub(crate) fn before(slot: u32) -> Slots {
    !from(slot)
}

/// `slot`, which is at most 64, and those after it.
#[inline(always)]
pub(crate) fn from(slot: u32) -> Slots {
    Slots::MAX.unbounded_shl(slot)
}

#[inline(always)]
pub(crate) fn after(slot: u32) -> Slots {
    (!1 as Slots).wrapping_shl(slot)
}

#[inline(always)]
pub(crate) fn through(slot: u32) -> Slots {
    !after(slot)
}

/// The first of them, or 64 if there is none.
#[inline(always)]
pub(crate) fn first(slots: Slots) -> u32 {
    slots.trailing_zeros()
}

/// The last of them, or 0 if there is none.
#[inline(always)]
pub(crate) fn last(slots: Slots) -> u32 {
    (slots | 1).ilog2()
}

/// How many there are, where that is seldom above one. Not every CPU can count bits in one step.
#[inline(always)]
pub(crate) fn count_few(slots: Slots) -> u32 {
    #[cold]
    fn count(slots: Slots) -> u32 {
        slots.count_ones()
    }
    if slots & slots.wrapping_sub(1) == 0 { (slots != 0).into() } else { count(slots) }
}

pub(crate) fn without_first(mut slots: Slots, count: u32) -> Slots {
    for _ in 0..count.min(Slots::BITS) {
        slots &= slots.wrapping_sub(1);
    }
    slots
}
