//! Workers that the databases of a process share without being asked to.
//!
//! Each worker costs a thread, a dozen descriptors and locked memory. A set for each database would
//! use those up after a few databases, and would not make any of them faster.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Host, Runtime};
use crate::{Config, Process, Result, os, test_hooks};

/// The shared sets of workers, at most one of each size. A set stops when its last database closes.
/// A forked child finds its parent's here, whose threads it does not have.
static HOSTS: Mutex<Vec<(Process, Weak<Host>)>> = Mutex::new(Vec::new());

impl Runtime {
    /// A runtime on the process's shared set of this many workers, which is started if need be.
    pub fn shared(workers: usize) -> Result<Self> {
        let config = Config { workers, cores: Vec::new() };
        // Each simulation is a machine of its own.
        if test_hooks::is_simulated() {
            return Self::start(config);
        }
        let mut hosts = HOSTS.lock();
        hosts.retain(|(process, host)| process.is_current() && host.strong_count() > 0);
        let mut running = hosts.iter().filter_map(|(_, host)| host.upgrade());
        if let Some(host) = running.find(|host| host.workers() == workers) {
            return Ok(host.guest());
        }
        let host = Host::start(config)?;
        hosts.push((Process::current(), Arc::downgrade(&host)));
        Ok(host.guest())
    }

    /// A runtime on workers of its own, or on shared ones once descriptors are scarce.
    pub fn own_if_affordable(workers: usize) -> Result<Self> {
        match os::has_descriptors_for(workers) {
            true => Self::start(Config { workers, cores: Vec::new() }),
            false => Self::shared(workers),
        }
    }
}
