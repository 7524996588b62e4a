//! What the terminals of one run share.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};

use super::Tally;
use crate::rows::DISTRICTS;

/// Terminals share a few tallies, since a set of histograms for each would take tens of megabytes.
const TALLIES: usize = 16;

/// The size of a run, and what its terminals have done so far.
pub struct RunState {
    warehouses: u16,
    terminals: usize,
    seed: u64,
    /// For each district, the newest order that this run is known to have delivered.
    delivered: Vec<[AtomicU32; DISTRICTS]>,
    tallies: [Mutex<Tally>; TALLIES],
}

impl RunState {
    /// The state for this many [`Terminal`](crate::Terminal)s, whose input follows from `seed`.
    pub fn new(warehouses: u16, terminals: usize, seed: u64) -> Arc<Self> {
        let delivered = (0..warehouses).map(|_| Default::default()).collect();
        Arc::new(Self { warehouses, terminals, seed, delivered, tallies: Default::default() })
    }

    /// What the terminals have done in the time `elapsed`.
    pub fn total(&self, elapsed: Duration) -> Tally {
        let mut total = Tally::default();
        total.elapsed = elapsed;
        self.tallies.iter().for_each(|tally| total.add(&tally.lock()));
        total
    }

    pub(super) fn warehouses(&self) -> u16 {
        self.warehouses
    }

    pub(super) fn terminals(&self) -> usize {
        self.terminals
    }

    pub(super) fn seed_of(&self, terminal: usize) -> u64 {
        self.seed.wrapping_add(terminal as u64)
    }

    pub(super) fn tally_of(&self, terminal: usize) -> MutexGuard<'_, Tally> {
        self.tallies[terminal % TALLIES].lock()
    }

    /// The newest order known to be delivered in each district of `warehouse`, or 0.
    pub(super) fn newest_delivered(&self, warehouse: u16) -> [u32; DISTRICTS] {
        self.delivered[usize::from(warehouse) - 1].each_ref().map(|order| order.load(Relaxed))
    }

    /// Remembers the orders of a Delivery that has committed.
    pub(super) fn note_delivered(&self, warehouse: u16, orders: [u32; DISTRICTS]) {
        for (newest, order) in self.delivered[usize::from(warehouse) - 1].iter().zip(orders) {
            newest.fetch_max(order, Relaxed);
        }
    }
}
