//! One emulated user, who submits transactions back to back.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use crate::{
    Error, Kind, Receipt, Result, RunState, Store, Transaction, Work,
    keys::DistrictId,
    rows::DISTRICTS,
    schema::random::Random,
    transactions::{Delivery, NewOrder, OrderStatus, Payment, StockLevel},
};

/// A terminal at work on a store.
pub struct Terminal<S> {
    store: S,
    run: Arc<RunState>,
    index: usize,
    random: Random,
}

impl<S: Store> Terminal<S> {
    /// Terminal number `index` of `run`.
    pub fn new(store: S, run: Arc<RunState>, index: usize) -> Self {
        let random = Random::new(run.seed_of(index));
        Self { store, run, index, random }
    }

    /// Draws one transaction from the mix and runs it. One that rolls back on purpose has no receipt.
    pub async fn submit_next(&mut self) -> Result<Option<Receipt>> {
        let warehouses = self.run.warehouses();
        let district = self.home();
        let home = district.warehouse;
        let random = &mut self.random;
        match random.within(1..=100) {
            ..=45 => {
                let input = NewOrder::draw(random, home, warehouses);
                self.submit(Kind::NewOrder, &input).await
            }
            46..=88 => {
                let input = Payment::draw(random, home, warehouses);
                self.submit(Kind::Payment, &input).await
            }
            89..=92 => {
                let input = OrderStatus::draw(random, home);
                self.submit(Kind::OrderStatus, &input).await
            }
            93..=96 => self.deliver(home).await,
            _ => {
                let input = StockLevel::draw(random, district);
                self.submit(Kind::StockLevel, &input).await
            }
        }
    }

    /// The home warehouse, and the district for Stock-Level. With fewer terminals than warehouses,
    /// each terminal serves several warehouses, so that all of the data is in use.
    fn home(&mut self) -> DistrictId {
        let warehouses = usize::from(self.run.warehouses());
        let terminals = self.run.terminals();
        // Positions are dealt to the warehouses in turn. This terminal has the position `index`,
        // and every `terminals`-th one after it until each warehouse has a terminal.
        let extra_positions = (warehouses - 1).saturating_sub(self.index) / terminals;
        let position = self.index + terminals * self.random.within(0..=extra_positions);
        let number = (position / warehouses % DISTRICTS) as u8 + 1;
        DistrictId { warehouse: (position % warehouses) as u16 + 1, number }
    }

    async fn deliver(&mut self, home: u16) -> Result<Option<Receipt>> {
        let input = Delivery::draw(&mut self.random, home, self.run.newest_delivered(home));
        let receipt = self.submit(Kind::Delivery, &input).await?;
        if let Some(Receipt::Delivery { orders, .. }) = receipt {
            self.run.note_delivered(home, orders);
        }
        Ok(receipt)
    }

    async fn submit<W>(&self, kind: Kind, work: &W) -> Result<Option<Receipt>>
    where
        W: Work<Output = Receipt>,
    {
        let start = Instant::now();
        let counted = Counted { work, attempts: AtomicU64::new(0) };
        let receipt = match self.store.transact(&counted).await {
            Ok(receipt) => Some(receipt),
            Err(Error::UnusedItem) => None,
            Err(error) => return Err(error),
        };
        let latency = start.elapsed();
        let retries = counted.attempts.load(Relaxed) - 1;
        self.run.tally_of(self.index).record(kind, receipt.is_some(), retries, latency);
        Ok(receipt)
    }
}

/// Counts the attempts that a store makes at `work`.
struct Counted<'w, W> {
    work: &'w W,
    attempts: AtomicU64,
}

impl<W: Work> Work for Counted<'_, W> {
    type Output = W::Output;
    const READ_ONLY: bool = W::READ_ONLY;

    fn run(&self, tx: &mut impl Transaction) -> impl Future<Output = Result<W::Output>> + Send {
        self.attempts.fetch_add(1, Relaxed);
        self.work.run(tx)
    }
}
