//! What the shared code needs to know about a release of openraft.

use std::fmt::{Debug, Display};

use serde::{Serialize, de::DeserializeOwned};

/// A value that can be stored.
pub(crate) trait Record:
    Serialize + DeserializeOwned + Debug + Send + Sync + 'static
{
}

impl<T: Serialize + DeserializeOwned + Debug + Send + Sync + 'static> Record for T {}

/// The stored types of one release of openraft, under one type configuration.
pub(crate) trait Release: 'static {
    /// The release's number, such as `0.9`.
    const NAME: &str;

    type Vote: Record;
    type Entry: Record;
    type LogId: Record + Clone + Display + PartialEq;
    /// A membership together with the log id of its entry.
    type Membership: Record + Clone + Default + Display + PartialEq;

    fn index(log_id: &Self::LogId) -> u64;

    fn log_id(entry: &Self::Entry) -> Self::LogId;

    fn membership(entry: &Self::Entry) -> Option<Self::Membership>;
}
