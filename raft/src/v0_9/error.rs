//! The errors of openraft 0.9, which name what failed.

use openraft::{ErrorSubject, ErrorVerb, NodeId, RaftTypeConfig, StorageError, StorageIOError};

use crate::fault::Fault;

pub(super) type Answer<C, T> = Result<T, StorageError<<C as RaftTypeConfig>::NodeId>>;

impl Fault {
    pub(super) fn reading<N: NodeId>(self, subject: ErrorSubject<N>) -> StorageError<N> {
        StorageIOError::new(subject, ErrorVerb::Read, self.into_any()).into()
    }

    pub(super) fn writing<N: NodeId>(self, subject: ErrorSubject<N>) -> StorageError<N> {
        StorageIOError::new(subject, ErrorVerb::Write, self.into_any()).into()
    }
}
