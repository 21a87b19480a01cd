//! Users by name and by city. Transactions keep the two in step while threads move users about.

use std::thread;

use remix_db::{Db, Keyspace, Prefix, Result};

const CITIES: [&str; 3] = ["Lagos", "Lima", "Oslo"];
const USERS: usize = 30;

struct Directory {
    db: Db,
    /// From a user's name to their city.
    users: Keyspace,
    /// Keys of the form `city/name`, with empty values.
    by_city: Keyspace,
}

fn index_key(city: &[u8], name: &str) -> Vec<u8> {
    [city, b"/", name.as_bytes()].concat()
}

impl Directory {
    /// If two threads move one user at once, one of them finds its read of the old city stale, and
    /// is run again. Without that, the index could list the user twice.
    fn set_city(&self, name: &str, city: &str) -> Result<()> {
        self.db.transact(|transaction| {
            if let Some(old_city) = transaction.get(&self.users, name)? {
                transaction.delete(&self.by_city, index_key(&old_city, name))?;
            }
            transaction.put(&self.users, name, city)?;
            transaction.put(&self.by_city, index_key(city.as_bytes(), name), "")
        })
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Db::open(&folder)?;
    let directory =
        Directory { users: db.keyspace("users")?, by_city: db.keyspace("by city")?, db };

    thread::scope(|scope| {
        let directory = &directory;
        let mover = |stride: usize| {
            let set = move |n| {
                directory.set_city(&format!("user{:02}", n % USERS), CITIES[n / stride % 3])
            };
            scope.spawn(move || (0..3000).try_for_each(set))
        };
        [7, 11, 13]
            .map(mover)
            .into_iter()
            .try_for_each(|thread| thread.join().expect("it does not panic"))
    })?;

    // One snapshot shows both keyspaces at the same moment.
    let snapshot = directory.db.snapshot();
    let (users, by_city) = (directory.users.at(&snapshot), directory.by_city.at(&snapshot));
    assert_eq!(by_city.count(..)?, users.count(..)?);
    for city in CITIES {
        print!("{city}:");
        for key in by_city.keys(Prefix(format!("{city}/"))) {
            let key = key?;
            let name = &key[city.len() + 1..];
            assert_eq!(users.get(name)?.as_deref(), Some(city.as_bytes()));
            print!(" {}", name.escape_ascii());
        }
        println!();
    }
    Ok(())
}
