//! The spans that a subscriber of `tracing` sees. It is global, so the test has a process of its own.

use std::sync::Mutex;

use tracing::{
    Event, Metadata, Subscriber,
    span::{Attributes, Id, Record},
};

use crate::{child, support::*};

/// The name of each span, and whether it has been entered.
static SPANS: Mutex<Vec<(&str, bool)>> = Mutex::new(Vec::new());

struct KeepSpans;

impl Subscriber for KeepSpans {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_span() && metadata.target().starts_with("yieldstore")
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let mut spans = SPANS.lock().unwrap();
        spans.push((span.metadata().name(), false));
        Id::from_u64(spans.len() as u64)
    }

    fn enter(&self, id: &Id) {
        SPANS.lock().unwrap()[id.into_u64() as usize - 1].1 = true;
    }

    fn event(&self, _: &Event<'_>) {}
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

fn entered(name: &str) -> usize {
    SPANS.lock().unwrap().iter().filter(|&&span| span == (name, true)).count()
}

#[test]
fn commits_checkpoints_recovery_and_compaction_have_spans() {
    child::isolated(|| {
        tracing::subscriber::set_global_default(KeepSpans).unwrap();
        run(async {
            let (_folder, db, table) = fresh().await?;
            assert_eq!((entered("recovery"), entered("compaction")), (1, 0));
            let commits = entered("commit");
            for first in [0, 5000, 10_000] {
                fill(&db, &table, first..first + 5000).await?;
            }
            assert_eq!(entered("commit"), commits + 3);
            assert!(entered("checkpoint") > 0);
            db.compact().await?;
            assert_eq!(entered("compaction"), 1);
            finish(db).await
        });
    });
}
