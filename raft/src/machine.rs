//! The state machine, and opening it together with the log.

use std::{error::Error, path::Path, sync::Arc};

use yieldstore::{Database, Durability, Table, Transaction};

use crate::{
    fault::{Fault, Result},
    handover,
    log::Log,
    release::Release,
    snapshots::Snapshots,
    spool::Spool,
    store::{APPLIED, MEMBERSHIP, RESERVED_PREFIX, Store},
};

/// The user's application, whichever release of openraft it is written for.
pub(crate) trait Handler: Send + Sync + 'static {
    type Release: Release;
    type Response: Send;

    fn tables(&self) -> Vec<Table>;

    /// Carries out the entry's command, if it has one.
    fn apply(
        &self,
        tx: &mut Transaction,
        entry: &EntryOf<Self>,
    ) -> impl Future<Output = Result<Self::Response, Box<dyn Error + Send + Sync>>> + Send;
}

type EntryOf<H> = <<H as Handler>::Release as Release>::Entry;

pub(crate) async fn open<H: Handler>(
    db: &Database,
    handler: H,
    spool: &Path,
) -> Result<(Log<H::Release>, Machine<H>)> {
    let tables = handler.tables();
    check_tables(db, &tables).await?;
    let store = Store::open(db).await?;
    handover::claim::<H::Release>(&store).await?;
    let snapshots = Snapshots::new(store.clone(), tables, Spool::open(spool).await?);
    Ok((Log::new(store.clone()), Machine { handler: Arc::new(handler), store, snapshots }))
}

async fn check_tables(db: &Database, tables: &[Table]) -> Result<()> {
    for (position, table) in tables.iter().enumerate() {
        let name = table.name();
        if name.starts_with(RESERVED_PREFIX) {
            let message = format!(
                "table names that start with {RESERVED_PREFIX:?} are reserved; rename {name:?}"
            );
            return Err(Fault::new(message));
        }
        if tables[..position].iter().any(|earlier| earlier.name() == name) {
            return Err(Fault::new(format!("Application::tables lists {name:?} twice")));
        }
        // The database refuses a handle that is not its own.
        db.begin().open_value(table, "").await?;
    }
    Ok(())
}

pub(crate) struct Machine<H: Handler> {
    handler: Arc<H>,
    store: Store,
    snapshots: Arc<Snapshots<H::Release>>,
}

impl<R: Release, H: Handler<Release = R>> Machine<H> {
    pub(crate) fn db(&self) -> &Database {
        &self.store.db
    }

    pub(crate) fn snapshots(&self) -> &Arc<Snapshots<R>> {
        &self.snapshots
    }

    pub(crate) async fn applied(&self) -> Result<(Option<R::LogId>, R::Membership)> {
        self.store.applied::<R>(&self.store.db.begin()).await
    }

    /// Applies all of the entries or none, and gives a response for each.
    pub(crate) async fn apply(&self, entries: &[R::Entry]) -> Result<Vec<H::Response>> {
        // Nothing else writes these rows, but a compaction that moves one can cause a conflict.
        self.store.db.transact(|mut tx| async move { self.apply_in(&mut tx, entries).await }).await
    }

    async fn apply_in(
        &self,
        tx: &mut Transaction,
        entries: &[R::Entry],
    ) -> Result<Vec<H::Response>> {
        let mut responses = Vec::with_capacity(entries.len());
        for entry in entries {
            let response = self.handler.apply(tx, entry).await;
            responses.push(response.map_err(|error| Fault::from_dyn(&*error))?);
            if let Some(membership) = R::membership(entry) {
                self.store.put(tx, MEMBERSHIP, &membership).await?;
            }
        }
        if let Some(last) = entries.last() {
            self.store.put(tx, APPLIED, &R::log_id(last)).await?;
        }
        // The log has these entries durably (rules 2 and 3).
        tx.set_durability(Durability::Deferred);
        Ok(responses)
    }
}

impl<H: Handler> Clone for Machine<H> {
    fn clone(&self) -> Self {
        Self {
            handler: self.handler.clone(),
            store: self.store.clone(),
            snapshots: self.snapshots.clone(),
        }
    }
}
