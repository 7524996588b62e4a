//! The storage traits of openraft 0.9. The crate's root exports these items.

mod application;
mod error;
mod log;
mod machine;
mod types;

pub use application::Application;
pub use log::LogStore;
pub use machine::{StateMachine, open};
