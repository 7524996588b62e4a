//! The error for a damaged page.

use std::{fmt, path::PathBuf};

use yieldstore_runtime::Error;

use super::PageId;

/// The path of each space's file, so that an error can say where a page lies.
#[derive(Clone)]
pub(crate) struct SpacePaths([PathBuf; 2]);

impl SpacePaths {
    pub(crate) fn new(data: PathBuf, versions: PathBuf) -> Self {
        Self([data, versions])
    }

    /// `how` continues the sentence "page 7 ...".
    #[cold]
    pub(crate) fn damaged(&self, id: PageId, how: &dyn fmt::Display) -> Error {
        Error::corruption(&self.0[id.space() as usize], format_args!("page {} {how}", id.number()))
    }
}
