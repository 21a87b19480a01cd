//! Sessions that live a minute, written without end: the disk and the cost of a count must level off.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::options::Options;
use crate::clock::Clock;
use crate::engine::Config;
use crate::footprint::Footprint;
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::{Store, timed};
use crate::work::{Model, Order, PAIR_BYTES};

const LIFE_SECONDS: usize = 60;
const LIFE: Duration = Duration::from_secs(LIFE_SECONDS as u64);

const PUTS_A_SECOND: usize = 3000;

pub fn run(options: &Options) -> Result<String> {
    let (periods, period_minutes) = if options.is_quick() { (1, 1) } else { (6, 2) };
    // The first minute only fills the stores.
    let minutes = 1 + periods * period_minutes;
    let create = |order| Sessions::create(options, order, minutes);
    let mut stores = [create(Order::Random)?, create(Order::Sequential)?];
    for _ in 0..LIFE_SECONDS {
        stores.iter_mut().try_for_each(Sessions::pass_a_second)?;
    }

    let mut histories = [Vec::new(), Vec::new()];
    for _ in 0..periods {
        let mut figures = [Period::default(), Period::default()];
        for _ in 0..period_minutes * LIFE_SECONDS {
            for (sessions, period) in stores.iter_mut().zip(&mut figures) {
                sessions.pass_a_second()?;
                sessions.measure(period)?;
            }
        }
        histories.iter_mut().zip(figures).for_each(|(history, period)| history.push(period));
    }
    stores.iter().try_for_each(|sessions| sessions.store.scan_all())?;

    let live = stores[0].live;
    let (count, mebibytes) =
        (figure(live as f64), figure(to_mebibytes((live * PAIR_BYTES) as u64)));
    let tables =
        ["random keys", "keys in order of time"].iter().zip(&histories).map(|(keys, history)| {
            let title = format!(
                "Sessions that live a minute, {count} or {mebibytes} MiB at a time: {keys}"
            );
            report(&title, history, period_minutes)
        });
    Ok(tables.collect())
}

/// What was measured after each second of a few minutes.
#[derive(Default)]
struct Period {
    disk_mebibytes: Sample,
    count_microseconds: Sample,
}

fn report(title: &str, history: &[Period], period_minutes: usize) -> String {
    let cells = |sample: &Sample, first: &Sample| {
        let ratio = format!("{:.2}×", sample.median() / first.median());
        [figure(sample.median()), figure(sample.extremes().1), ratio]
    };
    let rows = history.iter().enumerate().map(|(index, period)| {
        let start = 1 + index * period_minutes;
        let mut row = vec![format!("{start} to {}", start + period_minutes)];
        row.extend(cells(&period.disk_mebibytes, &history[0].disk_mebibytes));
        row.extend(cells(&period.count_microseconds, &history[0].count_microseconds));
        row
    });
    let (most, growth) = ("at most", "median against the first");
    table(title, &["minutes", "disk, MiB", most, growth, "`count`, µs", most, growth], rows)
}

fn to_mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// A store whose clock moves a little with each put.
struct Sessions {
    store: Store,
    clock: Clock,
    /// The numbers of the keys, in the order of their puts.
    numbers: Vec<usize>,
    puts: usize,
    /// The puts of a minute, and so the keys that are live after the first.
    live: usize,
}

impl Sessions {
    fn create(options: &Options, order: Order, minutes: usize) -> Result<Self> {
        let (live, clock) = (options.scaled(PUTS_A_SECOND) * LIFE_SECONDS, Clock::default());
        let config = Config { time_to_live: Some(LIFE), ..options.config(16, 32) };
        let store = Store::on_clock(&clock, config, Model::usual(minutes * live), &options.folder)?;
        Ok(Self { store, clock, numbers: order.numbers(minutes * live), puts: 0, live })
    }

    /// Ends with a wait for the background work, which a real second would leave time for.
    fn pass_a_second(&mut self) -> Result<()> {
        for _ in 0..self.live / LIFE_SECONDS {
            let nanoseconds = LIFE.as_nanos() * self.puts as u128 / self.live as u128;
            self.clock.set(Duration::from_nanos(nanoseconds as u64));
            if let Some(expired) = self.puts.checked_sub(self.live) {
                self.store.model.remove(2 * self.numbers[expired]);
            }
            let (key, value) = self.store.model.set(2 * self.numbers[self.puts]);
            self.store.db()?.put(key, value)?;
            self.puts += 1;
        }
        self.store.engine.wait_idle()
    }

    fn measure(&self, period: &mut Period) -> Result<()> {
        let (count, spent) = timed(|| self.store.engine.count())?;
        ensure!(count == self.live as u64, "{count} sessions were counted, of {}", self.live);
        period.count_microseconds.push(1e6 * spent.as_secs_f64());
        let bytes = Footprint::of(self.store.folder.path())?.data_bytes;
        period.disk_mebibytes.push(to_mebibytes(bytes));
        Ok(())
    }
}
