//! Getting an attempt the pages that it lacks.

mod direct;
mod lanes;
mod loader;
mod retry;

pub(crate) use direct::DirectReader;
pub use loader::{Load, Purpose};
pub(crate) use loader::{Loader, LoaderHome};
pub(crate) use retry::{Retries, Wait, WaitOut, run};
