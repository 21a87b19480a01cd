//! Deleting the keys that filters have [ruled against](crate::condemned).

use super::atomic::{Atomic, CheckedWrites};
use crate::clock::Time;
use crate::read::ReadState;
use crate::shared::Shared;
use crate::{Durability, Error, Result};

/// Deletes each condemned key whose filter rules against its whole value too. Returns whether any
/// key was waiting.
pub(super) fn delete_condemned(shared: &Shared, writer: &dyn CheckedWrites) -> Result<bool> {
    let Shared { versions, options, condemned, scheduler, .. } = shared;
    let (keys, _round) = condemned.take();
    for &(keyspace, ref key) in &keys {
        let catalog = versions.catalog();
        let name = catalog.keyspace(keyspace).and_then(|it| it.options.get_compaction_filter());
        let Some(Ok(filter)) = name.map(|name| options.definitions.filter(name)) else {
            continue;
        };
        // Nothing expires beside an operator, so any time will do.
        let present = &|_: &[u8]| {
            let version = versions.current.load();
            let state = |layers| ReadState::new(layers, version.visible(), Time::default());
            Ok(version.layers(keyspace).map_or_else(ReadState::empty, state))
        };
        let is_unwanted = |value: &[u8]| {
            let verdict = filter.keeps(key, value);
            !verdict.inspect_err(|it| scheduler.health.note_panic(it)).unwrap_or(true)
        };
        let atomic = Atomic { writer, keyspace, durability: Durability::Os, present };
        match atomic.delete_if(key, is_unwanted) {
            // The key has no whole value to judge, which its own reads will report.
            Err(Error::Undefined { .. } | Error::CannotMerge { .. } | Error::TooLarge { .. }) => {}
            Err(error @ Error::FunctionPanicked { .. }) => scheduler.health.note_panic(&error),
            outcome => outcome?,
        }
    }
    Ok(!keys.is_empty())
}
