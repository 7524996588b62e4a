//! Reading a database that another process has open.
//!
//! `session` carries out requests. `server` does that for the clients of a Unix socket, and an [`Inspector`]
//! is either such a client or has a session of its own. `wire` has the bytes that go between them.

mod client;
mod server;
mod session;
mod socket;
mod wire;

pub use client::{Inspector, RowQuery};
pub(crate) use server::Server;
