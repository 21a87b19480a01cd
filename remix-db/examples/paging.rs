//! Numbered pages of a long list. The last page costs as little as the first, because counts and
//! skips come from the index.

use std::time::Instant;

use remix_db::{Bytes, Db, Prefix, Result, View};

const ORDERS: u64 = 500_000;
const PAGE_ROWS: usize = 3;

/// The rows of a page, counting from zero, and how many pages there are.
fn page(orders: &View, number: usize) -> Result<(Vec<(Bytes, Bytes)>, u64)> {
    let rows = orders.range(Prefix("order/")).skip(number * PAGE_ROWS).take(PAGE_ROWS);
    Ok((rows.collect::<Result<_>>()?, orders.count(Prefix("order/"))?.div_ceil(PAGE_ROWS as u64)))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Db::open(&folder)?;
    let mut ingest = db.ingest();
    for order in 0..ORDERS {
        ingest.put(&db, format!("order/{order:06}"), format!("{} items", order % 9 + 1))?;
    }
    ingest.commit()?;
    // Writes that are still in memory count too.
    db.delete_range("order/000002".."order/100002")?;

    // A view keeps the pages from shifting while someone reads through them.
    let orders = db.view();
    for number in [0, 50_000, 133_333] {
        let start = Instant::now();
        let (rows, pages) = page(&orders, number)?;
        println!("page {} of {pages}, in {:.0?}", number + 1, start.elapsed());
        rows.iter().for_each(|(key, value)| println!("  {key:?}: {value:?}"));
    }
    assert_eq!(page(&orders, 50_000)?.0[0].0, "order/250000");
    Ok(())
}
