//! Where the network puts the snapshots that it receives.

use std::io;

use crate::{SnapshotData, fault::Fault, spool::Spool};

/// Makes the [`SnapshotData`] that [`Raft::install_full_snapshot`] takes, out of bytes from the
/// network. It comes from [`StateMachine::inbox`](super::StateMachine::inbox).
///
/// Each transfer has a file of its own, so transfers may overlap. Dropping the data removes the file.
///
/// ```
/// use tokio::io::{self, AsyncRead};
/// use yieldstore_raft::v0_10::{SnapshotData, SnapshotInbox};
///
/// async fn receive(
///     inbox: &SnapshotInbox,
///     mut body: impl AsyncRead + Unpin,
/// ) -> io::Result<SnapshotData> {
///     let mut data = inbox.begin().await?;
///     io::copy(&mut body, &mut data).await?;
///     inbox.finish(data).await
/// }
/// ```
///
/// [`Raft::install_full_snapshot`]: openraft_0_10::Raft::install_full_snapshot
#[derive(Clone, Debug)]
pub struct SnapshotInbox {
    spool: Spool,
}

impl SnapshotInbox {
    pub(super) fn new(spool: Spool) -> Self {
        Self { spool }
    }

    /// Creates an empty file in the spool folder, to write the sender's bytes to.
    pub async fn begin(&self) -> io::Result<SnapshotData> {
        Ok(SnapshotData::new(self.spool.create().await?))
    }

    /// Checks that the transfer is whole and undamaged, and removes its file if it is not.
    ///
    /// An install checks the same, but openraft stops the node when an install fails. An error from
    /// here only fails the transfer, and the leader sends the snapshot again.
    pub async fn finish(&self, mut data: SnapshotData) -> io::Result<SnapshotData> {
        data.verify().await.map_err(Fault::into_io)?;
        Ok(data)
    }
}
