//! Delivery, clause 2.7.

use zerocopy::FromZeros;

use crate::{
    Direction, Receipt, Result, Table, Transaction, Work,
    keys::{self, DistrictId},
    rows::{
        Customer, DISTRICTS, MAX_LINES, Order, OrderLine, now, read_many, update_many, write,
        write_many,
    },
    schema::first_order_id,
    schema::random::Random,
};

pub(crate) struct Delivery {
    warehouse: u16,
    carrier: u8,
    /// For each district, an order that a committed Delivery has delivered, or 0. Orders are
    /// delivered oldest first, so the search starts after it and skips the deleted rows.
    delivered: [u32; DISTRICTS],
    date: u64,
}

impl Delivery {
    pub(crate) fn draw(random: &mut Random, home: u16, delivered: [u32; DISTRICTS]) -> Self {
        Self { warehouse: home, carrier: random.within(1..=10), delivered, date: now() }
    }
}

impl Work for Delivery {
    type Output = Receipt;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Receipt> {
        // Two Deliveries of a warehouse would pick the same orders, so they take turns at a key that
        // no row has.
        tx.lock(Table::NewOrder, &keys::warehouse(self.warehouse)).await?;
        let mut orders = [0; DISTRICTS];
        let mut due = Vec::with_capacity(DISTRICTS);
        for (at, id) in DistrictId::all_of(self.warehouse).into_iter().enumerate() {
            let keys = id.order(self.delivered[at] + 1)..id.order(u32::MAX);
            // Clause 2.7.4.2 skips a district that has nothing to deliver.
            if let Some(order) =
                first_order_id(tx, Table::NewOrder, keys, Direction::Ascending).await?
            {
                orders[at] = order;
                due.push((id, order));
            }
        }

        // Each table is read for all districts at once, so that the misses overlap.
        let order_keys: Vec<_> = due.iter().map(|&(id, order)| id.order(order)).collect();
        let mut order_rows = vec![Order::new_zeroed(); due.len()];
        read_many(tx, &order_keys, |at, row| order_rows[at] = *row).await?;
        let mut customer_keys = Vec::with_capacity(DISTRICTS);
        let mut line_keys = Vec::with_capacity(DISTRICTS * MAX_LINES);
        for (&(id, order), row) in due.iter().zip(&order_rows) {
            customer_keys.push(id.customer(row.customer));
            line_keys.extend((1..=row.line_count).map(|line| id.order_line(order, line)));
        }
        let mut lines = vec![OrderLine::new_zeroed(); line_keys.len()];
        let deliver = |at: usize, line: &OrderLine| {
            lines[at] = OrderLine { delivery_date: self.date, ..*line };
        };
        read_many(tx, &line_keys, deliver).await?;

        let mut amounts_cents = [0; DISTRICTS];
        let mut unpaid = lines.iter();
        for (at, (key, order)) in order_keys.iter().zip(order_rows).enumerate() {
            tx.delete(Table::NewOrder, key).await?;
            write(tx, key, &Order { carrier: self.carrier, ..order }).await?;
            let own = unpaid.by_ref().take(order.line_count.into());
            amounts_cents[at] = own.map(|line| line.amount_cents).sum();
        }
        write_many(tx, line_keys.into_iter().zip(lines)).await?;
        let credit = |at: usize, customer: &mut Customer| {
            customer.balance_cents += amounts_cents[at];
            customer.delivery_count += 1;
        };
        update_many(tx, &customer_keys, credit).await?;
        Ok(Receipt::Delivery { warehouse: self.warehouse, orders, date: self.date })
    }
}
