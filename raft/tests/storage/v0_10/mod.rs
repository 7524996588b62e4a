//! The same storage, driven through the traits of openraft 0.10.

mod cluster;
mod conformance;
mod handover;
mod network;
mod node;
mod restart;
mod snapshot;
