//! Multi-version concurrency control: which version of a row a snapshot sees, how that version is
//! found, and how a write is undone.

mod archive;
mod commit_list;
mod cutoff;
mod history;
mod leaks;
mod oracle;
mod recent_commits;
mod rollback;
mod snapshot;
mod store;
mod unload;
mod unsettled;
mod value;
mod view;

pub(crate) use archive::{ArchiveTrees, Archived, OlderKey};
pub(crate) use cutoff::Cutoff;
pub(crate) use history::{History, Older};
pub(crate) use oracle::{Oracle, Writers};
pub(crate) use rollback::Rollback;
pub(crate) use snapshot::Snapshot;
pub(crate) use store::VersionStore;
pub(crate) use view::View;
