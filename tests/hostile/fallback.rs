//! Where io_uring cannot be used, threads take over and the user is told once.

use std::{fmt::Debug, sync::Mutex};

use rustix::process::Resource;
use tracing::{
    Event, Level, Metadata, Subscriber,
    field::Field,
    span::{Attributes, Id, Record},
};

use crate::{child, common, environment::works, filter, support::*};

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct KeepWarnings;

impl Subscriber for KeepWarnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::WARN
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| text += &format!("{value:?} "));
        WARNINGS.lock().unwrap().push(text);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

fn assert_falls_back(cause: &str, fix: &str) {
    tracing::subscriber::set_global_default(KeepWarnings).unwrap();
    run(async {
        let (_folder, db, table) = fresh().await?;
        assert!(!db.stats().io_uring);
        fill(&db, &table, 0..100).await?;
        finish(db).await
    });
    let warnings = WARNINGS.lock().unwrap().clone();
    match &warnings[..] {
        // There is nothing to fix on a system that has no io_uring.
        none if common::IS_PORTABLE => assert!(none.is_empty(), "{none:?}"),
        [warning] => {
            assert!(["io_uring", cause, fix].iter().all(|word| warning.contains(word)), "{warning}")
        }
        _ => panic!("expected one warning: {warnings:?}"),
    }
    works(common::small(), common::folder());
}

#[test]
fn threads_take_over_when_seccomp_denies_io_uring() {
    child::isolated(|| {
        // A low limit that the process inherited would be reported as the cause instead.
        child::limit(Resource::Memlock, None);
        let memlock = rustix::process::getrlimit(Resource::Memlock).current;
        let is_low = memlock.is_some_and(|bytes| bytes < 512 << 10);
        filter::deny_io_uring().unwrap();
        assert_falls_back(if is_low { "memlock" } else { "not permitted" }, "seccomp");
    });
}

#[test]
fn threads_take_over_when_memlock_is_64_kib() {
    child::isolated(|| {
        child::limit(Resource::Memlock, Some(64 << 10));
        assert_falls_back("memlock limit is under", "ulimit -l");
    });
}
