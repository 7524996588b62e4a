//! Stock-Level, clause 2.8.

use crate::{
    Receipt, Result, Table, Transaction, Work,
    keys::{self, DistrictId},
    rows::{District, MAX_LINES, OrderLine, Row, Stock, read, read_many},
    schema::random::Random,
    store::for_each,
};

const RECENT_ORDERS: u32 = 20;

/// The stock rows fetched at once. It bounds what each of hundreds of terminals holds in memory.
const STOCK_BATCH: usize = 64;

pub(crate) struct StockLevel {
    district: DistrictId,
    threshold: u16,
}

impl StockLevel {
    pub(crate) fn draw(random: &mut Random, district: DistrictId) -> Self {
        Self { district, threshold: random.within(10..=20) }
    }
}

impl Work for StockLevel {
    type Output = Receipt;
    const READ_ONLY: bool = true;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Receipt> {
        let id = self.district;
        let next = read::<District>(tx, &id.key()).await?.next_order;
        let recent = id.order(next.saturating_sub(RECENT_ORDERS))..id.order(next);
        let mut items = Vec::with_capacity(RECENT_ORDERS as usize * MAX_LINES);
        for_each(tx, Table::OrderLine, recent, |_, line| {
            items.push(OrderLine::view(line)?.item);
            Ok(())
        })
        .await?;
        items.sort_unstable();
        items.dedup();

        let keys: Vec<_> = items.into_iter().map(|item| keys::stock(id.warehouse, item)).collect();
        let mut low_items = 0;
        for keys in keys.chunks(STOCK_BATCH) {
            let count = |_, stock: &Stock| low_items += u32::from(stock.quantity < self.threshold);
            read_many(tx, keys, count).await?;
        }
        Ok(Receipt::StockLevel { low_items })
    }
}
