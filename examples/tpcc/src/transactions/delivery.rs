//! Delivery, clause 2.7.

use crate::{
    Direction, Receipt, Result, Table, Transaction, Work,
    keys::{self, DistrictId},
    rows::{Customer, DISTRICTS, MAX_LINES, Order, OrderLine, Row, now, update_many, write},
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
        let order_rows = tx.get_many(Table::Order, &order_keys).await?;
        let mut customer_keys = Vec::with_capacity(DISTRICTS);
        let mut line_keys = Vec::with_capacity(DISTRICTS * MAX_LINES);
        for (at, &(id, order)) in due.iter().enumerate() {
            let row = Order::found(&order_keys[at], order_rows[at].as_deref())?;
            customer_keys.push(id.customer(row.customer));
            line_keys.extend((1..=row.line_count).map(|line| id.order_line(order, line)));
        }
        let lines = tx.get_many(Table::OrderLine, &line_keys).await?;

        let mut amounts_cents = [0; DISTRICTS];
        let mut lines = line_keys.iter().zip(&lines);
        for (at, key) in order_keys.iter().enumerate() {
            tx.delete(Table::NewOrder, key).await?;
            let mut order = *Order::found(key, order_rows[at].as_deref())?;
            order.carrier = self.carrier;
            write(tx, key, &order).await?;

            for (key, line) in lines.by_ref().take(order.line_count.into()) {
                let mut line = *OrderLine::found(key, line.as_deref())?;
                line.delivery_date = self.date;
                write(tx, key, &line).await?;
                amounts_cents[at] += line.amount_cents;
            }
        }
        let credit = |at: usize, customer: &mut Customer| {
            customer.balance_cents += amounts_cents[at];
            customer.delivery_count += 1;
        };
        update_many(tx, &customer_keys, credit).await?;
        Ok(Receipt::Delivery { warehouse: self.warehouse, orders, date: self.date })
    }
}
