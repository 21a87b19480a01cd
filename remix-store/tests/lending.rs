//! A `LendingCursor` over files, whose blocks only the cursor's pins keep alive.

use remix_index::{
    Compression, Entry, LendingCursor, Remix, RemixBuilder, Table, TableBuilder, Visit,
};
use remix_store::{Cache, File};

type Outcome = Result<(), Box<dyn std::error::Error>>;
type View<'a> = Remix<&'a File, &'a [Table<&'a File>]>;

const KEYS: u16 = 200;

fn value(number: u16) -> Vec<u8> {
    number.to_be_bytes().repeat(50)
}

/// Calls `check` with a view of one compressed table, behind a cache that keeps nothing.
fn with_view(check: impl FnOnce(&View<'_>) -> Outcome) -> Outcome {
    let cache = Cache::new(0);
    let mut builder = TableBuilder::new(1).compression(Compression::Lz4)?;
    for number in 0..KEYS {
        builder.add(Entry::new(&number.to_be_bytes(), &value(number)))?;
    }
    let table = File::mapped(builder.finish(), &cache);
    let runs = [Table::open(&table, table.len())?];
    let index = File::mapped(RemixBuilder::new(2).build(&runs)?, &cache);
    check(&Remix::open(&index, index.len(), &runs[..])?)
}

#[test]
fn lent_pair_survives_moves_of_the_cursor() -> Outcome {
    with_view(|view| {
        let mut cursor: LendingCursor<_, _> = LendingCursor::with_lanes(Visit::Live);
        for number in 0..KEYS {
            assert!(cursor.move_and_read(view, true, |cursor, view| cursor.next(view))?);
            let boxed = Box::new(cursor);
            assert_eq!(boxed.pair(), Some((&number.to_be_bytes()[..], &value(number)[..])));
            cursor = *boxed;
        }
        assert!(!cursor.move_and_read(view, true, |cursor, view| cursor.next(view))?);
        assert_eq!(cursor.pair(), None);
        Ok(())
    })
}

#[test]
fn nothing_is_lent_after_a_release_or_a_failed_move() -> Outcome {
    with_view(|view| {
        let mut cursor: LendingCursor<_, _> = LendingCursor::with_lanes(Visit::Live);
        cursor.move_and_read(view, false, |cursor, view| cursor.last(view))?;
        assert_eq!(cursor.pair().map(|(key, _)| key), Some(&(KEYS - 1).to_be_bytes()[..]));
        assert_eq!(cursor.release().rank(view)?, u64::from(KEYS - 1));
        assert_eq!(cursor.pair(), None);

        assert!(cursor.move_and_read(view, true, |cursor, view| cursor.first(view))?);
        let failed = cursor.move_and_read(view, true, |_, _| Err(remix_index::Error::WrongRuns));
        assert!(failed.is_err());
        assert_eq!(cursor.pair(), None);
        Ok(())
    })
}
