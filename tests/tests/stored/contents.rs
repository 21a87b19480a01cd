//! All that a store holds, in a form that can be compared.

use std::collections::BTreeMap;

use remix_db::{Bytes, Db};

/// Each value, by keyspace and key.
pub(crate) type Contents = BTreeMap<(String, Bytes), Bytes>;

pub(crate) fn contents(db: &Db) -> Contents {
    let mut all = Contents::new();
    for name in db.keyspace_names() {
        for pair in db.keyspace(&name).unwrap().range(..) {
            let (key, value) = pair.unwrap();
            all.insert((name.clone(), key), value);
        }
    }
    all
}
