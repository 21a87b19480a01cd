//! What a reader keeps for each run that it has reached.

use arrayvec::ArrayVec;

use super::layout::RUN;
use super::segment::{Segment, slots_of_run};
use super::slots::{self, Slots};
use crate::kernel::Vector;
use crate::{Corruption, Error, Position, Run};

/// An entry's run and position, and the state to read it with.
pub(crate) type Reached<'a, R> = (&'a R, Position, &'a mut <R as Run>::State);

/// The hold on one run. A scan goes on from the entry last reached, not from the cursor offset.
pub(crate) struct Lane<State> {
    /// Which of the runs that share the lane has it.
    turn: u8,
    segment: u32,
    /// The run's slots in `segment`, from the entry at `position` on.
    slots: Slots,
    position: Position,
    pub(crate) state: State,
}

impl<State: Default> Lane<State> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn new(turn: u8) -> Self {
        Self { turn, segment: 0, slots: 0, position: Position(0), state: State::default() }
    }

    /// Whether [`go_on`](Self::go_on) can reach this slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn leads_to(&self, segment: u32, slot: u32) -> bool {
        self.segment == segment && self.slots.wrapping_shr(slot) & 1 != 0
    }

    /// Moves to a slot that it [leads to](Self::leads_to).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn go_on<R: Run<State = State>>(
        &mut self,
        run: &R,
        slot: u32,
    ) -> Result<Position, R::Error> {
        let passed = self.slots & slots::before(slot % Slots::BITS);
        self.pass(run, passed, slots::count_few(passed))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pass<R: Run<State = State>>(
        &mut self,
        run: &R,
        passed: Slots,
        count: u32,
    ) -> Result<Position, R::Error> {
        self.position = run.advance_to_read(self.position, count, &mut self.state)?;
        self.slots ^= passed;
        Ok(self.position)
    }

    /// Moves to the cursor offset of its run, which is `number`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn start(
        &mut self,
        vector: impl Vector,
        segment: &Segment<'_>,
        number: u8,
    ) -> Result<(), Corruption> {
        self.position = segment.cursor_offset(number)?;
        self.segment = segment.number;
        self.slots = slots_of_run(vector, segment.selectors, number);
        Ok(())
    }
}

/// Run `r` uses lane `r % N`, so that a reader has a fixed size however many runs there are.
/// Lanes are made as they are needed, since to make and drop them all is a fifth of a seek.
pub(crate) struct Lanes<R: Run, const N: usize>(ArrayVec<Lane<R::State>, N>);

impl<R: Run, const N: usize> Lanes<R, N> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new() -> Self {
        const { assert!(N > 0, "a cursor needs at least one lane") };
        Self(ArrayVec::new())
    }

    /// The lane that `run` uses, which another run may have.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn of(&mut self, run: u8) -> &mut Lane<R::State> {
        let index = usize::from(run) % N;
        if index >= self.0.len() {
            self.make(index + 1);
        }
        &mut self.0[index]
    }

    #[inline(never)]
    fn make(&mut self, count: usize) {
        self.0.extend((self.0.len()..count).map(|_| Lane::new(0)));
    }

    /// The lane of `run`, taken from any other run that was using it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn claim(&mut self, run: u8) -> &mut Lane<R::State> {
        let (lane, turn) = (self.of(run), (usize::from(run) / N) as u8);
        if lane.turn != turn {
            *lane = Lane::new(turn);
        }
        lane
    }

    /// Moves every lane in use to its run's cursor offset. One loop for a segment costs a scan
    /// less than a mispredicted branch for each run.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn start_all(
        &mut self,
        vector: impl Vector,
        segment: &Segment<'_>,
        runs: usize,
    ) -> Result<(), Corruption> {
        if self.0.len() < runs.min(N) {
            self.make(runs.min(N));
        }
        for (index, lane) in self.0.iter_mut().enumerate().take(runs) {
            lane.start(vector, segment, (usize::from(lane.turn) * N + index) as u8)?;
        }
        Ok(())
    }

    /// The entry in a slot, by way of its run's cursor offset.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn reach<'a, I>(
        &'a mut self,
        vector: impl Vector,
        runs: &'a [R],
        segment: &Segment<'_>,
        slot: u32,
    ) -> Result<Reached<'a, R>, Error<I, R::Error>> {
        let number = segment.selector(slot) & RUN;
        let run = runs.get(usize::from(number)).ok_or_else(|| segment.invalid())?;
        let lane = self.claim(number);
        lane.start(vector, segment, number)?;
        let passed = lane.slots & slots::before(slot);
        let position = lane.pass(run, passed, passed.count_ones()).map_err(failed(run))?;
        Ok((run, position, &mut lane.state))
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn failed<I, R: Run>(run: &R) -> impl FnOnce(R::Error) -> Error<I, R::Error> {
    move |error| Error::Run { id: run.id(), error }
}
