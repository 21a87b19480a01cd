//! A whole service: users with an index, sessions that expire, counters, a job queue and metrics.
//!
//! `service.rs`, `keys.rs` and `metrics.rs` are the parts to copy. This file plays the clients, checks
//! what they get, and prints the metrics.

mod keys;
mod metrics;
mod service;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, SystemTime};

use remix_db::Options;

use crate::metrics::Metrics;
use crate::service::{SESSION_LIFE, Service, count_keys};

const THREADS: u64 = 4;

fn main() -> io::Result<()> {
    let folder = tempfile::tempdir()?;
    // With its own clock, this program need not wait for sessions to end. A real one sets none.
    let clock = Arc::new(Mutex::new(SystemTime::now()));
    let options = Options::new().clock({
        let clock = Arc::clone(&clock);
        move || *clock.lock().unwrap()
    });
    let service = Service::open(folder.path(), options.clone())?;

    move_users(&service)?;
    use_sessions(&service, &clock)?;
    count_messages(&service, folder.path())?;
    run_jobs(&service)?;

    // A second writer is refused, with an error of the kind that says why.
    let second = Service::open(folder.path(), options.clone());
    assert_eq!(second.err().map(|error| error.kind()), Some(ErrorKind::ResourceBusy));

    service.db.shut_down()?;
    let service = Service::open(folder.path(), options)?;
    assert_eq!((service.session_count(7)?, service.unread(7, "inbox")?), (1, 4000));
    print_metrics(&service)
}

/// Runs `work` on each thread, which it is told the number of, and gathers the results.
fn on_threads<T: Send>(work: impl Fn(u64) -> io::Result<T> + Sync) -> io::Result<Vec<T>> {
    thread::scope(|scope| {
        let work = &work;
        let threads = Vec::from_iter((0..THREADS).map(|it| scope.spawn(move || work(it))));
        threads.into_iter().map(|thread| thread.join().expect("a worker panicked")).collect()
    })
}

fn move_users(service: &Service) -> io::Result<()> {
    const CITIES: [&str; 3] = ["Lima", "Limassol", "Oslo"];
    const USERS: u64 = 300;
    on_threads(|thread| {
        (0..USERS).try_for_each(|id| service.set_city(id, CITIES[(id + thread) as usize % 3]))
    })?;

    let mut listed = 0;
    for city in CITIES {
        let ids = service.users_in(city)?;
        assert!(ids.is_sorted());
        for id in ids {
            assert_eq!(service.city(id)?.as_deref(), Some(city));
            listed += 1;
        }
    }
    assert_eq!(listed, USERS);
    Ok(())
}

fn use_sessions(service: &Service, clock: &Mutex<SystemTime>) -> io::Result<()> {
    let next_month = *clock.lock().unwrap() + Duration::from_hours(30 * 24);
    service.log_in(7, "library", None)?;
    service.log_in(7, "phone", Some(next_month))?;
    service.log_in(8, "laptop", None)?;
    service.add_to_draft(7, "library", "Dear ")?;

    *clock.lock().unwrap() += SESSION_LIFE / 2;
    assert_eq!(service.add_to_draft(7, "library", "Ada")?, Some("Dear Ada".into()));
    assert_eq!(service.session_count(7)?, 2);

    *clock.lock().unwrap() += SESSION_LIFE / 2;
    assert_eq!(service.add_to_draft(7, "library", ",")?, None);
    assert_eq!((service.session_count(7)?, service.session_count(8)?), (1, 0));
    Ok(())
}

fn count_messages(service: &Service, path: &Path) -> io::Result<()> {
    on_threads(|_| (0..1000).try_for_each(|_| service.add_unread(7, "inbox", 1)))?;
    service.add_unread(7, "spam", 3)?;
    service.add_unread(7, "spam", -3)?;
    assert_eq!((service.unread(7, "inbox")?, service.unread(7, "spam")?), (4000, 0));

    // Compactions ask the filter as they happen. This one makes sure that it has been asked.
    assert_eq!(count_keys(path, "unread")?, 2);
    service.db.keyspace("unread")?.compact(..)?;
    assert_eq!(count_keys(path, "unread")?, 1);
    assert_eq!(count_keys(path, "unraed").unwrap_err().kind(), ErrorKind::NotFound);
    Ok(())
}

fn run_jobs(service: &Service) -> io::Result<()> {
    let name = |due: u64| format!("mail {due:04}");
    (0..2000).try_for_each(|due| service.schedule(due, &name(due), b"Hello"))?;

    let done = on_threads(|_| {
        let mut names = Vec::new();
        while let Some((name, payload)) = service.take_job(1499)? {
            assert_eq!(payload, b"Hello");
            names.push(name);
        }
        Ok(names)
    })?;

    // Each job that was due has run exactly once, and the others wait.
    let mut done = done.concat();
    done.sort();
    assert_eq!(done, Vec::from_iter((0..1500).map(name)));
    assert_eq!(service.take_job(1500)?.map(|(name, _)| name), Some(name(1500)));
    Ok(())
}

fn print_metrics(service: &Service) -> io::Result<()> {
    service.db.keyspace("a \"tenant\"\\\n")?;
    let text = Metrics(&service.db).to_string();
    for expected in [
        r#"remixdb_health{state="writing"} 1"#,
        r#"remixdb_health{state="failed"} 0"#,
        r#"remixdb_disk_bytes{keyspace="a \"tenant\"\\\n"} 0"#,
    ] {
        assert!(text.lines().any(|line| line == expected), "{expected} is not in:\n{text}");
    }
    print!("{text}");
    Ok(())
}
