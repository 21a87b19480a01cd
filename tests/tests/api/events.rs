//! The `tracing` events of background work.

use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::io::ErrorKind;

use remix_db::{Result, SimDisk};
use remix_store::{Fault, Operation};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::support::{by_hand, ingest, open};

thread_local! {
    /// `None` on the threads of other tests.
    static EVENTS: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// It is global, because `tracing` remembers for all threads that an event had no listener.
struct Recorder;

impl Subscriber for Recorder {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn event(&self, event: &Event<'_>) {
        EVENTS.with_borrow_mut(|text| {
            let Some(text) = text else { return };
            assert!(event.metadata().target().starts_with("remix_db"));
            write!(text, "\n{}", event.metadata().level()).unwrap();
            event.record(&mut |field: &Field, value: &dyn Debug| {
                write!(text, " {field}={value:?}").unwrap();
            });
        });
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

fn assert_emitted(expected: &[&str]) {
    let text = EVENTS.replace(Some(String::new())).unwrap();
    for event in expected {
        assert!(text.contains(event), "{event:?} is not among:{text}");
    }
}

#[test]
fn each_kind_of_work_emits_an_event() -> Result<()> {
    tracing::subscriber::set_global_default(Recorder).unwrap();
    tracing::callsite::rebuild_interest_cache();
    EVENTS.set(Some(String::new()));

    let (db, disk) = open(by_hand())?;
    assert_emitted(&["INFO message=opened the store"]);
    let fig = db.keyspace("fig")?;
    fig.put("key", "")?;
    db.flush()?;
    assert_emitted(&["INFO message=flushed the memtables", r#"keyspace="fig" cause=Minor"#]);
    fig.put("key", "")?;
    fig.compact(..)?;
    assert_emitted(&[r#"keyspace="fig" cause=Manual merged=2"#]);
    ingest(&db, &fig, 0..10, "")?;
    assert_emitted(&["INFO message=ingested tables tables=1"]);
    db.checkpoint_to_store(SimDisk::new())?;
    assert_emitted(&["INFO message=made a checkpoint"]);
    disk.set_hook(|step| match step.operation() {
        Operation::Append => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    assert!(db.put("key", "").is_err());
    assert_emitted(&["ERROR message=the store takes no more writes", "simulated fault"]);
    Ok(())
}
