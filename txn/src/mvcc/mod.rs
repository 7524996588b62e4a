//! Multi-version concurrency control: which version of a row a snapshot sees, how that version is
//! found, and how a write is undone.

mod commit_list;
mod history;
mod oracle;
mod rollback;
mod snapshot;
mod store;
mod view;

pub(crate) use oracle::Activity;
pub(crate) use rollback::Rollback;
pub(crate) use snapshot::Snapshot;
pub(crate) use store::VersionStore;
pub(crate) use view::View;
