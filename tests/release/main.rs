//! What every later release has to keep: the public API, and the files of this format.

mod api;
#[path = "../common/mod.rs"]
pub mod common;
mod format;
mod since_format_2;
