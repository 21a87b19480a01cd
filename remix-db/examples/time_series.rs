//! Readings by sensor and time, with a week's retention.

use remix_db::{Batch, Compression, Db, KeyspaceOptions, Prefix};

const SENSORS: u16 = 20;
const MINUTES_A_DAY: u64 = 24 * 60;
const DAYS_KEPT: u64 = 7;

/// Big-endian numbers sort as their bytes do, so each sensor's readings lie together, in order.
fn key(sensor: u16, minute: u64) -> Vec<u8> {
    [&sensor.to_be_bytes()[..], &minute.to_be_bytes()].concat()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Db::open(&folder)?;
    let options = KeyspaceOptions::new().compression(Compression::Lz4);
    let readings = db.keyspace_with("readings", options)?;

    for day in 1..=10 {
        let midnight = day * MINUTES_A_DAY;
        for minute in midnight - MINUTES_A_DAY..midnight {
            let mut batch = Batch::new();
            for sensor in 0..SENSORS {
                let celsius = 20.0 + (minute as f32 / 229.0 + f32::from(sensor)).sin();
                batch.put(&readings, key(sensor, minute), celsius.to_le_bytes());
            }
            db.write(batch)?;
        }
        // One small write for each sensor, however many readings have expired.
        let oldest = midnight.saturating_sub(DAYS_KEPT * MINUTES_A_DAY);
        for sensor in 0..SENSORS {
            readings.delete_range(key(sensor, 0)..key(sensor, oldest))?;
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

    let before = readings.size_on_disk(..)?;
    readings.compact(..)?;
    println!("compacting took it from {before} to {} bytes", readings.size_on_disk(..)?);
    Ok(())
}
