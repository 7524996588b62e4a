//! The log store and the state machine, driven through openraft's traits.

// It mostly sleeps, so its name makes it start first and the others run meanwhile.
mod conformance;
mod format;
mod kill;
mod log;
mod memory;
mod node;
mod snapshot;
mod state;
mod typed;
mod v0_10;
