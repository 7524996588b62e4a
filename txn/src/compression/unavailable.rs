//! What stands in for Zstandard in a build without the `compression` feature. It stores every value as
//! it is, and refuses to read a compressed one.

use yieldstore_runtime::{Error, ErrorKind, Result};

pub(crate) enum Dictionary {}

impl Dictionary {
    pub(crate) fn new(_: &[u8]) -> Option<Self> {
        None
    }
}

pub(crate) fn ensure_available() -> Result<()> {
    let message = "compressed tables need the `compression` feature of the yieldstore crate; turn it on \
                   in Cargo.toml";
    Err(Error::new(ErrorKind::InvalidInput, message))
}

pub(crate) fn train(_: &[u8], _: &[usize]) -> Option<Vec<u8>> {
    None
}

pub(crate) fn compress(_: &[u8], _: Option<(u32, &Dictionary)>) -> Option<Vec<u8>> {
    None
}

pub(crate) fn decompress(_: &[u8], _: Option<&Dictionary>) -> Option<Vec<u8>> {
    None
}
