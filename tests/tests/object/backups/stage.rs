//! Letting threads take turns, one request at a time, in an order that a seed decides.

use std::sync::{Condvar, Mutex, MutexGuard};

use fastrand::Rng;

use crate::faulty::Fault;

/// What becomes of one request of one actor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mishap {
    /// It waits until all other actors have finished.
    Pause,
    /// It fails, and so does each later one.
    Death,
    /// It takes effect, but its answer is lost, and each later one fails.
    DeathAfter,
    Fail(Fault),
}

/// A mishap, with its actor and the number of that one's request.
pub(super) type Plan = (usize, u64, Mishap);

pub(super) struct Stage {
    state: Mutex<State>,
    changed: Condvar,
    plans: Vec<Plan>,
}

struct State {
    rng: Rng,
    turn: usize,
    /// An actor keeps its turn for this many requests, on average.
    stint: u32,
    actors: Vec<Actor>,
}

#[derive(Clone, Copy, Default)]
struct Actor {
    requests: u64,
    is_paused: bool,
    is_dead: bool,
    is_done: bool,
}

/// Ends an actor's part, even if it panics.
pub(super) struct Part<'a>(&'a Stage, usize);

impl State {
    fn pass_turn(&mut self) {
        let among = |is_paused| {
            let can_go =
                |&it: &usize| !self.actors[it].is_done && self.actors[it].is_paused == is_paused;
            Vec::from_iter((0..self.actors.len()).filter(can_go))
        };
        let (awake, paused) = (among(false), among(true));
        self.turn = self.rng.choice(if awake.is_empty() { paused } else { awake }).unwrap_or(0);
    }
}

impl Stage {
    pub(super) fn new(actors: usize, seed: u64, plans: Vec<Plan>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (turn, stint) = (rng.usize(..actors), rng.u32(2..12));
        let state = State { rng, turn, stint, actors: vec![Actor::default(); actors] };
        Self { state: Mutex::new(state), changed: Condvar::new(), plans }
    }

    pub(super) fn enter(&self, actor: usize) -> Part<'_> {
        drop(self.wait_for_turn(self.state.lock().unwrap(), actor));
        Part(self, actor)
    }

    /// Waits until the actor may send its next request, and tells that request's fate.
    pub(super) fn request(&self, actor: usize) -> Fault {
        let mut state = self.wait_for_turn(self.state.lock().unwrap(), actor);
        let Actor { requests, is_dead, is_done, .. } = state.actors[actor];
        if is_dead || is_done {
            return Fault::Busy;
        }
        let mishap = self.plans.iter().find(|it| (it.0, it.1) == (actor, requests)).map(|it| it.2);
        let is_paused = mishap == Some(Mishap::Pause);
        let is_dead = matches!(mishap, Some(Mishap::Death | Mishap::DeathAfter));
        state.actors[actor] = Actor { requests: requests + 1, is_paused, is_dead, is_done };
        let stint = state.stint;
        if is_paused || state.rng.u32(..stint) == 0 {
            state.pass_turn();
            self.changed.notify_all();
        }
        drop(self.wait_for_turn(state, actor));
        match mishap {
            None | Some(Mishap::Pause) => Fault::Pass,
            Some(Mishap::Death) => Fault::Busy,
            Some(Mishap::DeathAfter) => Fault::LostReply,
            Some(Mishap::Fail(fault)) => fault,
        }
    }

    pub(super) fn requests_of(&self, actor: usize) -> u64 {
        self.state.lock().unwrap().actors[actor].requests
    }

    pub(super) fn has_died(&self, actor: usize) -> bool {
        self.state.lock().unwrap().actors[actor].is_dead
    }

    fn wait_for_turn<'a>(
        &self,
        state: MutexGuard<'a, State>,
        actor: usize,
    ) -> MutexGuard<'a, State> {
        self.changed.wait_while(state, |it| it.turn != actor && !it.actors[actor].is_done).unwrap()
    }
}

impl Drop for Part<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock().unwrap();
        state.actors[self.1].is_done = true;
        state.pass_turn();
        self.0.changed.notify_all();
    }
}
