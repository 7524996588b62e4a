//! Errors on their way to openraft.

use std::{error::Error, io};

use openraft::AnyError;

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

/// Any error, before it is known which of openraft's calls it fails.
pub(crate) struct Fault(Box<AnyError>);

impl Fault {
    pub(crate) fn new(message: impl ToString) -> Self {
        Self(Box::new(AnyError::error(message)))
    }

    pub(crate) fn from_dyn(error: &(dyn Error + 'static)) -> Self {
        Self(Box::new(AnyError::from_dyn(error, None)))
    }

    pub(crate) fn into_any(self) -> AnyError {
        *self.0
    }

    pub(crate) fn into_io(self) -> io::Error {
        io::Error::other(*self.0)
    }
}

impl<E: Error + 'static> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::from_dyn(&error)
    }
}
