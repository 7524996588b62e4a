//! What a run has done.

use std::time::Duration;

use hdrhistogram::Histogram;

/// The type of a transaction.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Kind {
    /// New-Order, 45% of the mix.
    NewOrder,
    /// Payment, 43%.
    Payment,
    /// Order-Status, 4%.
    OrderStatus,
    /// Delivery, 4%.
    Delivery,
    /// Stock-Level, 4%.
    StockLevel,
}

impl Kind {
    /// Every type.
    pub const ALL: [Self; 5] =
        [Self::NewOrder, Self::Payment, Self::OrderStatus, Self::Delivery, Self::StockLevel];

    /// The type's name in reports.
    pub fn name(self) -> &'static str {
        ["new_order", "payment", "order_status", "delivery", "stock_level"][self as usize]
    }
}

/// The finished transactions of one type.
#[derive(Clone, Debug)]
pub struct KindTally {
    /// Those that committed.
    pub committed: u64,
    /// Those that rolled back because their input asked for it.
    pub rolled_back: u64,
    /// Their attempts that ended in a conflict.
    pub retries: u64,
    /// The time from the first attempt to the return of the commit or rollback.
    pub latency_micros: Histogram<u64>,
}

impl Default for KindTally {
    fn default() -> Self {
        let latency_micros = Histogram::new(2).expect("two significant digits are allowed");
        Self { committed: 0, rolled_back: 0, retries: 0, latency_micros }
    }
}

/// The finished transactions of a run.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// How long they took.
    pub elapsed: Duration,
    kinds: [KindTally; 5],
}

impl Tally {
    /// The figures of one type.
    pub fn of(&self, kind: Kind) -> &KindTally {
        &self.kinds[kind as usize]
    }

    /// The commits of all types.
    pub fn committed(&self) -> u64 {
        self.kinds.iter().map(|kind| kind.committed).sum()
    }

    /// Commits of all types per second.
    pub fn committed_per_second(&self) -> f64 {
        self.per_second(self.committed())
    }

    /// New-Orders per minute. As in clause 5.4.2, those that roll back on purpose count.
    pub fn tpmc(&self) -> f64 {
        let orders = self.of(Kind::NewOrder);
        60.0 * self.per_second(orders.committed + orders.rolled_back)
    }

    /// The share of attempts that ended in a conflict and were made again.
    pub fn abort_rate(&self) -> f64 {
        let retries: u64 = self.kinds.iter().map(|kind| kind.retries).sum();
        let finished: u64 = self.kinds.iter().map(|kind| kind.committed + kind.rolled_back).sum();
        retries as f64 / (retries + finished).max(1) as f64
    }

    fn per_second(&self, count: u64) -> f64 {
        if count == 0 { 0.0 } else { count as f64 / self.elapsed.as_secs_f64() }
    }

    pub(crate) fn record(&mut self, kind: Kind, committed: bool, retries: u64, latency: Duration) {
        let tally = &mut self.kinds[kind as usize];
        tally.committed += u64::from(committed);
        tally.rolled_back += u64::from(!committed);
        tally.retries += retries;
        tally.latency_micros.record(latency.as_micros() as u64).expect("the histogram grows");
    }

    pub(crate) fn add(&mut self, other: &Self) {
        for (sum, part) in self.kinds.iter_mut().zip(&other.kinds) {
            sum.committed += part.committed;
            sum.rolled_back += part.rolled_back;
            sum.retries += part.retries;
            sum.latency_micros.add(&part.latency_micros).expect("the histogram grows");
        }
    }
}
