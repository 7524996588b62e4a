//! The error of this module's serializers and deserializers.

use std::fmt;

/// Why a key or value could not be encoded or decoded. The table adds which row and what to do.
#[derive(Debug)]
pub(super) struct Problem(Box<str>);

pub(super) type Outcome<T> = Result<T, Problem>;

impl Problem {
    #[cold]
    pub(super) fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string().into())
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Problem {}

impl serde::ser::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl serde::de::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}
