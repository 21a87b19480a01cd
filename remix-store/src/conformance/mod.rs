//! Checks a backend against the [`Store`] contract. Call [`check`] from one of its tests.
//!
//! The suite sees what one running process can see. It cannot tell whether a sync reaches the disk.

mod files;
mod folder;
mod objects;
mod tables;

use std::error::Error;
use std::io::{self, ErrorKind, Read};
use std::panic::{self, AssertUnwindSafe};

use crate::{Access, Store};

type Outcome = Result<(), Box<dyn Error>>;

/// What each check is given.
struct Subject<'a> {
    fresh: &'a mut dyn FnMut() -> Box<dyn Store>,
    access: Access,
}

impl Subject<'_> {
    /// A store whose folder does not exist.
    fn absent(&mut self) -> Box<dyn Store> {
        (self.fresh)()
    }

    /// A store with an empty folder, and its lock.
    fn locked(&mut self) -> io::Result<(Box<dyn Store>, crate::Lock)> {
        let store = self.absent();
        let lock = store.lock()?;
        Ok((store, lock))
    }
}

type Check = (&'static str, fn(&mut Subject<'_>) -> Outcome);

macro_rules! checks {
    ($list:ident: $($check:ident),* $(,)?) => {
        pub(super) const $list: &[super::Check] = &[$((stringify!($check), $check)),*];
    };
}
use checks;

/// Runs every check, opening files with `access`. Each call of `fresh` must return a store in a
/// new place, whose folder does not exist yet.
///
/// An [object store](Store::objects) is spared the checks of locks and of growing files, and is
/// held to the contract of [`Objects`](crate::Objects) in their place.
///
/// # Panics
///
/// If the backend breaks the contract. The message names every check that failed.
pub fn check<S: Store>(access: Access, mut fresh: impl FnMut() -> S) {
    let mut subject = Subject { fresh: &mut || Box::new(fresh()), access };
    let mut failures = String::new();
    let own = match subject.absent().objects() {
        Some(_) => objects::CHECKS.into(),
        None => [folder::LOCAL_CHECKS, files::LOCAL_CHECKS].concat(),
    };
    for (name, check) in [folder::CHECKS, files::CHECKS, tables::CHECKS, &own].concat() {
        let reason = match panic::catch_unwind(AssertUnwindSafe(|| check(&mut subject))) {
            Ok(Ok(())) => continue,
            Ok(Err(error)) => error.to_string(),
            Err(_) => "an assertion failed; see above".to_owned(),
        };
        failures += &format!("\n  {name}: {reason}");
    }
    assert!(failures.is_empty(), "with {access:?}, the store breaks the contract:{failures}");
}

fn write(store: &dyn Store, name: &str, bytes: &[u8]) -> io::Result<()> {
    let file = store.create(name)?;
    file.append(bytes)?;
    file.sync()
}

fn read(store: &dyn Store, name: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    store.stream(name)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn error_kind<T>(result: io::Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Fault, Operation, SimDisk};

    #[test]
    fn simulated_disk_conforms_with_maps() {
        check(Access::Map, SimDisk::without_folder);
    }

    #[test]
    fn simulated_disk_conforms_with_pread() {
        check(Access::Pread, SimDisk::without_folder);
    }

    #[test]
    fn short_reads_are_within_the_contract() {
        check(Access::Pread, || faulty(Operation::Read, Fault::Short(1000)));
    }

    #[test]
    #[should_panic(expected = "deleted_file_is_gone_and_its_name_is_free")]
    fn store_that_cannot_delete_is_caught() {
        check(Access::Map, || faulty(Operation::Delete, Fault::Fail(ErrorKind::Other)));
    }

    fn faulty(operation: Operation, fault: Fault) -> SimDisk {
        let disk = SimDisk::without_folder();
        disk.set_hook(move |step| if step.operation() == operation { fault } else { Fault::Pass });
        disk
    }
}
