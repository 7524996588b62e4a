//! What the user supplies.

use std::error::Error;

use openraft::{Entry, EntryPayload, LogId, RaftTypeConfig};
use yieldstore::{Table, Transaction};

use super::types::Types;
use crate::{SnapshotData, machine::Handler};

/// The replicated tables, and what a command does to them. The [crate's page](crate) has an example.
pub trait Application: Send + Sync + 'static {
    /// The types of the cluster. Entries that hold no command get the default response.
    type Config: RaftTypeConfig<Entry = Entry<Self::Config>, SnapshotData = SnapshotData, R: Default>;

    /// Every table that [`apply`](Self::apply) reads or writes. [`open`](crate::open) asks once.
    ///
    /// Snapshots carry these tables by name, and no others. Read them with any transaction, and
    /// change them only in `apply`. The database's other tables stay local to the node.
    fn tables(&self) -> Vec<Table>;

    /// Carries out one committed command. Its writes commit together with its log id.
    ///
    /// The result must depend only on the arguments and the tables. It may run again after a crash
    /// or a conflict, so it should have no effects outside `tx`.
    ///
    /// An error stops this node's Raft, and the command comes again at the restart. To turn a
    /// command down, as for a key that is too long, say so in the response.
    fn apply(
        &self,
        tx: &mut Transaction,
        log_id: &LogId<<Self::Config as RaftTypeConfig>::NodeId>,
        command: &<Self::Config as RaftTypeConfig>::D,
    ) -> impl Future<Output = Result<Response<Self>, Box<dyn Error + Send + Sync>>> + Send;
}

type Response<A> = <<A as Application>::Config as RaftTypeConfig>::R;

pub(super) struct Adapter<A>(pub(super) A);

impl<A: Application> Handler for Adapter<A> {
    type Release = Types<A::Config>;
    type Response = Response<A>;

    fn tables(&self) -> Vec<Table> {
        self.0.tables()
    }

    async fn apply(
        &self,
        tx: &mut Transaction,
        entry: &Entry<A::Config>,
    ) -> Result<Response<A>, Box<dyn Error + Send + Sync>> {
        match &entry.payload {
            EntryPayload::Normal(command) => self.0.apply(tx, &entry.log_id, command).await,
            EntryPayload::Blank | EntryPayload::Membership(_) => Ok(Default::default()),
        }
    }
}
