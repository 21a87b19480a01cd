//! Carrying out an episode, while keeping track of what has been promised.

use std::sync::{Arc, Mutex};

use remix_db::{Batch, Db, Durability, Error, Options, SimDisk};
use remix_store::{Fault, Step};
use remix_tests::Clock;

use super::episode::{Action, Change, End, Episode};
use super::model::{Allowed, Model, State, key};
use super::rules::{KEYSPACES, MERGED, is_draft, with_rules};
use super::{Outcome, is_out_of_room, require};

/// What is going on at a step.
#[derive(Clone)]
pub(crate) struct Moment {
    pub(crate) action: &'static str,
    pub(crate) allowed: Allowed,
    /// The step is on the disk of a checkpoint, which need not be a store yet.
    pub(crate) is_in_checkpoint: bool,
}

type Hook = Arc<dyn Fn(&Step<'_>, &Moment) -> Fault + Send + Sync>;

pub(crate) struct Run {
    pub(crate) disk: SimDisk,
    pub(crate) db: Option<Db>,
    /// The checkpoint that the last action made.
    pub(crate) checkpoint: Option<SimDisk>,
    pub(crate) model: Model,
    /// Whether the death of the process would lose no write.
    pub(crate) is_logged: bool,
    /// Its clock follows the model's.
    pub(crate) options: Options,
    clock: Clock,
    is_tight: bool,
    allowed: Allowed,
    /// `None` between actions, when the hook sees no steps.
    moment: Arc<Mutex<Option<Moment>>>,
    hook: Hook,
}

impl Run {
    pub(crate) fn with_hook(
        episode: &Episode,
        hook: impl Fn(&Step<'_>, &Moment) -> Fault + Send + Sync + 'static,
    ) -> Self {
        let clock = Clock::default();
        clock.set(episode.model.now);
        let run = Self {
            disk: episode.disk.after_process_death(),
            db: None,
            checkpoint: None,
            model: episode.model.clone(),
            is_logged: true,
            options: clock.drives(episode.options.clone()),
            clock,
            is_tight: episode.is_tight,
            allowed: episode.allowed.clone(),
            moment: Arc::default(),
            hook: Arc::new(hook),
        };
        let (moment, hook) = (Arc::clone(&run.moment), Arc::clone(&run.hook));
        run.disk.set_hook(move |step| {
            moment.lock().unwrap().as_ref().map_or(Fault::Pass, |moment| hook(step, moment))
        });
        run
    }

    pub(crate) fn allowed(&self) -> Allowed {
        self.allowed.clone()
    }

    /// Whether the store is open, and takes no writes until it is reopened.
    pub(crate) fn is_refusing(&self) -> bool {
        let nothing = |db: &Db| db.write_with(Batch::new(), Durability::Buffered);
        matches!(self.db.as_ref().map(nothing), Some(Err(Error::WritesRefused { .. })))
    }

    /// As [`apply`](Self::apply), where only a full disk excuses an error. Returns whether the
    /// action succeeded.
    pub(crate) fn expect(&mut self, action: &Action) -> Outcome<bool> {
        let Some(error) = self.apply(action)? else { return Ok(true) };
        let is_excused = self.is_tight && is_out_of_room(&error) && !matches!(action, Action::Open);
        require!(is_excused, "{} failed: {error}", action.name());
        Ok(false)
    }

    /// Returns the store's error, if it gave one. Reads must then still give the state from
    /// before; only if the store has stopped writing may the action have taken effect.
    pub(crate) fn apply(&mut self, action: &Action) -> Outcome<Option<Error>> {
        self.checkpoint = None;
        if let Action::Tick = action {
            self.allowed.tick();
            self.model.now = self.allowed.now;
            self.clock.set(self.model.now);
            return Ok(None);
        }
        let (was_refusing, before) = (self.is_refusing(), self.allowed());
        let mut after = self.model.clone();
        let promise = plan(action, &mut after);
        match action {
            Action::Create(keyspace) => self.allowed.attempt_creation(*keyspace),
            _ if after.state() != self.model.state() => self.allowed.attempt(after.state()),
            _ => {}
        }
        *self.moment.lock().unwrap() = Some(Moment {
            action: action.name(),
            allowed: self.allowed(),
            is_in_checkpoint: false,
        });
        let result = self.perform(action);
        *self.moment.lock().unwrap() = None;
        self.is_logged = result.is_ok()
            && (promise >= Durability::Os
                || self.is_logged && !matches!(action, Action::Write(..)));

        let Err(error) = result else {
            match action {
                Action::Open => self.allowed = Allowed::only(&after),
                // A store that has stopped still finds a keyspace whose drop may have landed.
                Action::Create(keyspace) if !was_refusing => {
                    self.allowed.promise_creation(*keyspace)
                }
                _ => {}
            }
            self.allowed.promise(after.state(), promise);
            self.model = after;
            return Ok(None);
        };
        if let Some(db) = &self.db {
            let state = State::read(db)?;
            let has_stopped = self.is_refusing() && !was_refusing;
            if !has_stopped {
                self.allowed = before;
            } else if state == after.state() {
                self.model = after;
            }
            require!(state == self.model.state(), "wrong data after {error}");
        }
        Ok(Some(*error.downcast()?))
    }

    fn perform(&mut self, action: &Action) -> Outcome {
        if let Action::Open = action {
            self.db = Some(self.options.open_store(self.disk.clone())?);
            return Ok(());
        }
        let db = self.db.as_ref().ok_or("the store is not open")?;
        let keyspace = |space: usize| db.keyspace(KEYSPACES[existing(&self.model, space)]);
        match action {
            Action::Write(changes, durability) => {
                let mut batch = Batch::new();
                for (space, change) in changes {
                    let merges = existing(&self.model, *space) == MERGED;
                    let space = &keyspace(*space)?;
                    match change {
                        Change::Merge(number, it) if merges => batch.merge(space, key(*number), it),
                        Change::PutFor(number, value, ticks) if !merges => {
                            let expiry = Clock::at(self.model.now + ticks);
                            batch.put_until(space, key(*number), value, expiry);
                        }
                        Change::Put(number, value)
                        | Change::PutFor(number, value, _)
                        | Change::Merge(number, value) => batch.put(space, key(*number), value),
                        Change::Delete(number) => batch.delete(space, key(*number)),
                        Change::DeleteRange(it) => {
                            batch.delete_range(space, key(it.start)..key(it.end));
                        }
                    }
                }
                db.write_with(batch, *durability)?;
            }
            Action::Update(space, number, suffix) if can_update(&self.model, *space, *number) => {
                let append = |old: Option<&[u8]>| Some([old.unwrap_or_default(), suffix].concat());
                let new = keyspace(*space)?.update(key(*number), append)?;
                let expected = append(self.model.get(existing(&self.model, *space), *number));
                require!(new.as_deref() == expected.as_deref(), "an update gave a wrong value");
            }
            Action::Pop(space, numbers, end) => {
                let (from, space) = (keyspace(*space)?, existing(&self.model, *space));
                let popped = loop {
                    let keys = key(numbers.start)..key(numbers.end);
                    match if *end == End::First {
                        from.pop_first(keys)
                    } else {
                        from.pop_last(keys)
                    }? {
                        Some((_, value)) if is_draft(space, &value) => {}
                        other => break other.map(|(key, value)| (key.to_vec(), value.to_vec())),
                    }
                };
                let expected = end.of(self.model.range(space, numbers.clone()));
                let expected = expected.map(|(number, it)| (key(number).to_vec(), it.to_vec()));
                require!(popped == expected, "a pop gave a wrong pair");
            }
            Action::Sync => db.sync()?,
            Action::Step => _ = db.step()?,
            Action::Flush => db.flush()?,
            Action::Compact(space) => keyspace(*space)?.compact(..)?,
            Action::Ingest(pairs) => {
                let mut ingest = db.ingest();
                for (space, number, value) in pairs.iter().filter(|it| self.model.has(it.0)) {
                    ingest.put(&keyspace(*space)?, key(*number), value)?;
                }
                ingest.commit()?;
            }
            Action::Checkpoint => {
                let (target, hook) = (SimDisk::without_folder(), Arc::clone(&self.hook));
                let allowed = Allowed::only(&self.model);
                let moment = Moment { action: action.name(), allowed, is_in_checkpoint: true };
                target.set_hook(move |step| hook(step, &moment));
                db.checkpoint_to_store(target.clone())?;
                self.checkpoint = Some(target);
            }
            Action::Create(space) => {
                db.keyspace_with(KEYSPACES[*space], with_rules(*space, db.options()?))?;
            }
            Action::Drop(space) if self.model.has(*space) => db.drop_keyspace(KEYSPACES[*space])?,
            Action::Read => require!(State::read(db)? == self.model.state(), "a read is wrong"),
            Action::Close => self.db.take().map_or(Ok(()), Db::close)?,
            Action::Open | Action::Tick | Action::Update(..) | Action::Drop(_) => {}
        }
        Ok(())
    }
}

/// Writes to a keyspace that is absent go to the default one. A merge or an expiry that a keyspace
/// does not take becomes a plain put.
fn existing(model: &Model, keyspace: usize) -> usize {
    if model.has(keyspace) { keyspace } else { 0 }
}

/// The outcome of updating a draft would depend on whether the filter has dropped it.
fn can_update(model: &Model, keyspace: usize, number: u16) -> bool {
    !model.has_draft(existing(model, keyspace), number..number + 1)
}

/// Applies an action to the model, and returns what it promises of all writes so far.
fn plan(action: &Action, model: &mut Model) -> Durability {
    match action {
        Action::Write(changes, durability) => {
            for (space, change) in changes {
                let space = existing(model, *space);
                match change {
                    Change::Merge(number, it) if space == MERGED => model.merge(*number, it),
                    Change::PutFor(number, value, ticks) if space != MERGED => {
                        model.set((space, *number), value, Some(model.now + ticks));
                    }
                    Change::Put(number, value)
                    | Change::PutFor(number, value, _)
                    | Change::Merge(number, value) => model.put(space, *number, value),
                    Change::Delete(number) => model.delete(space, *number..number + 1),
                    Change::DeleteRange(numbers) => model.delete(space, numbers.clone()),
                }
            }
            *durability
        }
        Action::Update(space, number, suffix) if can_update(model, *space, *number) => {
            model.update(existing(model, *space), *number, suffix);
            Durability::Os
        }
        Action::Pop(space, numbers, end) => {
            let space = existing(model, *space);
            if let Some((number, _)) = end.of(model.range(space, numbers.clone())) {
                model.delete(space, number..number + 1);
            }
            Durability::Os
        }
        Action::Ingest(pairs) if pairs.iter().any(|pair| model.has(pair.0)) => {
            for (space, number, value) in pairs {
                if model.has(*space) {
                    model.put(*space, *number, value);
                }
            }
            Durability::Sync
        }
        Action::Drop(space) if model.has(*space) => {
            model.drop_keyspace(*space);
            Durability::Sync
        }
        Action::Create(space) => {
            model.create(*space);
            Durability::Buffered
        }
        Action::Open | Action::Sync | Action::Flush | Action::Close => Durability::Sync,
        Action::Compact(_) | Action::Checkpoint => Durability::Sync,
        Action::Step | Action::Read | Action::Ingest(_) | Action::Drop(_) => Durability::Buffered,
        Action::Tick | Action::Update(..) => Durability::Buffered,
    }
}
