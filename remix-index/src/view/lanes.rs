//! What a reader keeps for each run that it has reached.

use super::layout::RUN;
use super::segment::{Segment, slots_of_run};
use super::slots;
use crate::kernel::Vector;
use crate::{Error, Position, Run};

const NO_RUN: u8 = u8::MAX;
const NO_SEGMENT: u32 = u32::MAX;

/// An entry's run and position, and the state to read it with.
pub(crate) type Reached<'a, R> = (&'a R, Position, &'a mut <R as Run>::State);

/// The hold on one run.
pub(crate) struct Lane<R: Run> {
    run: u8,
    /// The entry last reached: how many of the run's entries precede it in which segment, and
    /// its position. A scan goes on from there and not from the cursor offset.
    ordinal: u8,
    segment: u32,
    position: Position,
    pub(crate) state: R::State,
}

impl<R: Run> Lane<R> {
    #[inline(always)]
    fn new(run: u8) -> Self {
        let state = R::State::default();
        Self { run, ordinal: 0, segment: NO_SEGMENT, position: Position(0), state }
    }

    /// The position of the run's entry number `ordinal` in `segment`, if it is at or after the
    /// entry last reached.
    #[inline(always)]
    pub(crate) fn go_on(
        &mut self,
        run: &R,
        segment: u32,
        ordinal: u8,
    ) -> Result<Option<Position>, R::Error> {
        if self.segment != segment || ordinal < self.ordinal {
            return Ok(None);
        }
        let distance = (ordinal - self.ordinal).into();
        self.position = run.advance(self.position, distance, &mut self.state)?;
        self.ordinal = ordinal;
        Ok(Some(self.position))
    }

    /// The position of the run's entry number `ordinal` in `segment`, from its cursor offset.
    #[inline(always)]
    pub(crate) fn start_over<I>(
        &mut self,
        run: &R,
        segment: &Segment<'_>,
        ordinal: u8,
    ) -> Result<Position, Error<I, R::Error>> {
        let offset = segment.cursor_offset(self.run)?;
        let position = run.advance(offset, ordinal.into(), &mut self.state).map_err(failed(run))?;
        (self.segment, self.ordinal, self.position) = (segment.number, ordinal, position);
        Ok(position)
    }
}

/// Run `r` uses lane `r % N`, so that a reader has a fixed size however many runs there are.
pub(crate) struct Lanes<R: Run, const N: usize>([Lane<R>; N]);

impl<R: Run, const N: usize> Lanes<R, N> {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        const { assert!(N > 0, "a cursor needs at least one lane") };
        Self(core::array::from_fn(|_| Lane::new(NO_RUN)))
    }

    /// The lane of `run`, taken from any other run that was using it.
    #[inline(always)]
    pub(crate) fn claim(&mut self, run: u8) -> &mut Lane<R> {
        let lane = &mut self.0[usize::from(run) % N];
        if lane.run != run {
            if lane.run == NO_RUN {
                lane.run = run;
            } else {
                *lane = Lane::new(run);
            }
        }
        lane
    }

    /// The entry in a slot.
    #[inline(always)]
    pub(crate) fn reach<'a, I>(
        &'a mut self,
        vector: impl Vector,
        runs: &'a [R],
        segment: &Segment<'_>,
        slot: u32,
    ) -> Result<Reached<'a, R>, Error<I, R::Error>> {
        let number = segment.selector(slot) & RUN;
        let run = runs.get(usize::from(number)).ok_or_else(|| segment.invalid())?;
        let ordinal = ordinal(vector, segment.selectors, number, slot);
        let lane = self.claim(number);
        let position = lane.start_over(run, segment, ordinal)?;
        Ok((run, position, &mut lane.state))
    }
}

/// How many entries of `run` come before `slot` in their segment.
#[inline(always)]
pub(crate) fn ordinal(vector: impl Vector, selectors: &[u8], run: u8, slot: u32) -> u8 {
    (slots_of_run(vector, selectors, run) & slots::before(slot)).count_ones() as u8
}

#[inline(always)]
pub(crate) fn failed<I, R: Run>(run: &R) -> impl FnOnce(R::Error) -> Error<I, R::Error> {
    move |error| Error::Run { id: run.id(), error }
}
