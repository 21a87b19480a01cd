//! The calls that read and write one key as one step.

use std::rc::Rc;

use remix_db::{Bytes, Result};

use super::input::{self, Range};
use super::oracle::{Value, Write};
use super::run::Run;

impl Run<'_> {
    pub(super) fn compare_and_swap(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let (rng, oracle) = (&mut self.rng, self.model.get_mut(name).unwrap());
        let key = input::key(rng);
        let [guess, new] = [(); 2].map(|()| rng.bool().then(|| oracle.rules.value(rng)));
        let known = oracle.map.get(&key).map(|it| Rc::clone(&it.bytes));
        let expected = if rng.bool() { known } else { guess };
        if let Err(found) = keyspace.compare_and_swap(&key, expected.as_deref(), new.as_deref())? {
            assert_ne!(found.as_deref(), expected.as_deref());
            oracle.observe(&key, found.as_deref());
            return Ok(());
        }
        oracle.observe(&key, expected.as_deref());
        oracle.apply(new.map_or(Write::Delete(key.clone()), |value| Write::Put(key, value)));
        Ok(())
    }

    pub(super) fn update(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let (rng, oracle) = (&mut self.rng, self.model.get_mut(name).unwrap());
        let (key, new) = (input::key(rng), (rng.u32(..4) > 0).then(|| oracle.rules.value(rng)));
        let returned = keyspace.update(&key, |old| {
            oracle.observe(&key, old);
            new.as_deref().map(<[u8]>::to_vec)
        })?;
        assert_eq!(returned.as_deref(), new.as_deref());
        match (oracle.map.get(&key).map(|old| old.expiry), new) {
            (Some(expiry), new) => oracle.set(key, new.map(|bytes| Value { bytes, expiry })),
            (None, Some(new)) => oracle.apply(Write::Put(key, new)),
            (None, None) => {}
        }
        Ok(())
    }

    pub(super) fn pop(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let (rng, oracle) = (&mut self.rng, self.model.get_mut(name).unwrap());
        let (range, is_first) = (Range::any(rng), rng.bool());
        let mut keys = Vec::from_iter(oracle.map.keys().filter(|it| range.contains(it)).cloned());
        if !is_first {
            keys.reverse();
        }
        let mut keys = keys.into_iter();
        for _ in 0..rng.u32(..12) {
            let popped =
                if is_first { keyspace.pop_first(&range) } else { keyspace.pop_last(&range) };
            let (mut popped, mut is_done): (Option<(Bytes, Bytes)>, _) = (popped?, false);
            // Only the filter can have taken the keys that it has passed.
            while !is_done && let Some(key) = keys.next() {
                let value = popped.take_if(|(popped, _)| **popped == *key).map(|(_, value)| value);
                oracle.observe(&key, value.as_deref());
                oracle.apply(Write::Delete(key));
                is_done = value.is_some();
            }
            assert_eq!(popped, None, "{range:?}");
        }
        Ok(())
    }
}
