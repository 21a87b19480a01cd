//! Readings by sensor and time, with a week's retention.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use remix_db::{Batch, Compression, KeyspaceOptions, Options, Prefix};

const SENSORS: u16 = 20;
const MINUTES_A_DAY: u64 = 24 * 60;
const DAYS_KEPT: u64 = 7;

/// Big-endian numbers sort as their bytes do, so each sensor's readings lie together, in order.
fn key(sensor: u16, minute: u64) -> Vec<u8> {
    [&sensor.to_be_bytes()[..], &minute.to_be_bytes()].concat()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    // With its own clock, this program gets through ten days at once. A real one sets none.
    let now = Arc::new(AtomicU64::new(0));
    let minutes = Arc::clone(&now);
    let clock = move || UNIX_EPOCH + Duration::from_mins(minutes.load(Ordering::Relaxed));
    let db = Options::new().clock(clock).open(&folder)?;
    let week = Duration::from_mins(DAYS_KEPT * MINUTES_A_DAY);
    let options = KeyspaceOptions::new().compression(Compression::Lz4).time_to_live(week);
    let readings = db.keyspace_with("readings", options)?;

    for day in 1..=10 {
        let midnight = day * MINUTES_A_DAY;
        for minute in midnight - MINUTES_A_DAY..midnight {
            now.store(minute, Ordering::Relaxed);
            let mut batch = Batch::new();
            for sensor in 0..SENSORS {
                let celsius = 20.0 + (minute as f32 / 229.0 + f32::from(sensor)).sin();
                batch.put(&readings, key(sensor, minute), celsius.to_le_bytes());
            }
            db.write(batch)?;
        }
        db.flush()?;
        println!("day {day}: {} readings", readings.count(..)?);
    }
    assert_eq!(readings.count(..)?, u64::from(SENSORS) * DAYS_KEPT * MINUTES_A_DAY);

    let mut sum = 0.0;
    for pair in readings.range(Prefix(3_u16.to_be_bytes())).rev().take(60) {
        sum += f32::from_le_bytes(pair?.1[..].try_into()?);
    }
    println!("sensor 3 averaged {:.2} °C in the last hour", sum / 60.0);

    // Space comes back by itself once enough has expired. This frees all of it now.
    let before = readings.size_on_disk(..)?;
    readings.compact(..)?;
    println!("compacting took it from {before} to {} bytes", readings.size_on_disk(..)?);
    Ok(())
}
