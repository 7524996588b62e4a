//! The conditions that join a district's orders, new-orders and order lines.

use std::ops::Range;

use super::{Condition::Numbered, Findings, findings::Ledger};
use crate::{
    Result, Table, Transaction,
    keys::{self, DistrictId},
    rows::{CUSTOMERS, Order, OrderLine, Row},
    store::for_each,
};

/// The orders that are joined in memory at once.
const WINDOW: u32 = 2048;

/// The totals of a district's orders.
#[derive(Default)]
pub(super) struct Orders {
    /// The entries that the index by customer should have.
    pub(super) index_entries: Ledger,
    delivered_cents_by_customer: Vec<i64>,
    orders: Ids,
    new_orders: Ids,
    lines_declared: u64,
    lines_found: u64,
}

/// A summary of ascending order numbers.
#[derive(Default)]
struct Ids {
    count: u32,
    first: u32,
    last: u32,
}

impl Ids {
    fn push(&mut self, id: u32) {
        if self.count == 0 {
            self.first = id;
        }
        self.count += 1;
        self.last = id;
    }
}

/// What the three tables say of one order number.
#[derive(Clone, Default)]
struct Joined {
    row: Option<Order>,
    is_new: bool,
    lines: u32,
    delivered_lines: u32,
    delivered_cents: i64,
}

impl Orders {
    pub(super) async fn check(
        tx: &mut impl Transaction,
        id: DistrictId,
        next_order: u32,
        found: &mut Findings,
    ) -> Result<Self> {
        let delivered_cents_by_customer = vec![0; usize::from(CUSTOMERS) + 1];
        let mut totals = Self { delivered_cents_by_customer, ..Self::default() };
        for start in (0..next_order).step_by(WINDOW as usize) {
            // The last window runs to the district's end, so that stray rows are counted too.
            let end = if next_order - start > WINDOW { start + WINDOW } else { u32::MAX };
            let window = totals.join(tx, id, start..end, found).await?;
            for (order, joined) in (start..).zip(&window) {
                totals.check_order(id, order, joined, found);
            }
        }

        let Self { orders, new_orders: new, lines_declared, lines_found, .. } = &totals;
        let newest = orders.last;
        let none_new = new.count == 0;
        let agree = newest + 1 == next_order && (none_new || new.last == newest);
        found.require(Numbered(2), agree, || {
            format!(
                "{id} is at order {next_order}, after order {newest} and new-order {}",
                new.last
            )
        });
        found.require(Numbered(3), none_new || new.last - new.first + 1 == new.count, || {
            format!("{id} has {} new-orders from {} to {}", new.count, new.first, new.last)
        });
        found.require(Numbered(4), lines_declared == lines_found, || {
            format!("the orders of {id} declare {lines_declared} lines, and have {lines_found}")
        });
        Ok(totals)
    }

    pub(super) fn delivered_cents(&self, customer: u16) -> i64 {
        self.delivered_cents_by_customer.get(usize::from(customer)).copied().unwrap_or(0)
    }

    /// The orders less the new-orders.
    pub(super) fn closed(&self) -> i64 {
        i64::from(self.orders.count) - i64::from(self.new_orders.count)
    }

    async fn join(
        &mut self,
        tx: &mut impl Transaction,
        id: DistrictId,
        orders: Range<u32>,
        found: &mut Findings,
    ) -> Result<Vec<Joined>> {
        let mut window = vec![Joined::default(); WINDOW as usize];
        let range = id.order(orders.start)..id.order(orders.end);
        let slot = |order: u32| order.wrapping_sub(orders.start) as usize;

        for_each(tx, Table::Order, range.clone(), |key, row| {
            let order = u32::from_be_bytes(keys::suffix(Table::Order, key)?);
            let row = Order::view(row)?;
            self.orders.push(order);
            self.lines_declared += u64::from(row.line_count);
            self.index_entries.enter(id.order_by_customer(row.customer, order), 1);
            if let Some(joined) = window.get_mut(slot(order)) {
                joined.row = Some(*row);
            }
            Ok(())
        })
        .await?;

        for_each(tx, Table::NewOrder, range.clone(), |key, _| {
            let order = u32::from_be_bytes(keys::suffix(Table::NewOrder, key)?);
            self.new_orders.push(order);
            if let Some(joined) = window.get_mut(slot(order)) {
                joined.is_new = true;
            }
            Ok(())
        })
        .await?;

        for_each(tx, Table::OrderLine, range, |key, row| {
            let [order @ .., _] = keys::suffix::<5>(Table::OrderLine, key)?;
            let order = u32::from_be_bytes(order);
            let row = OrderLine::view(row)?;
            self.lines_found += 1;
            // The orders of the initial population took nothing from the stock.
            if order > CUSTOMERS.into() {
                let stock = keys::stock(row.supply_warehouse, row.item);
                found.stock.enter(stock, -i64::from(row.quantity));
            }
            if let Some(joined) = window.get_mut(slot(order)) {
                joined.lines += 1;
                if row.delivery_date != 0 {
                    joined.delivered_lines += 1;
                    joined.delivered_cents += row.amount_cents;
                }
            }
            Ok(())
        })
        .await?;
        Ok(window)
    }

    fn check_order(&mut self, id: DistrictId, order: u32, joined: &Joined, found: &mut Findings) {
        let undelivered = joined.row.is_some_and(|row| row.carrier == 0);
        found.require(Numbered(5), joined.is_new == undelivered, || {
            format!("the carrier of order {order} of {id} disagrees with the new-order table")
        });
        let declared = joined.row.map_or(0, |row| u32::from(row.line_count));
        found.require(Numbered(6), joined.lines == declared, || {
            format!("order {order} of {id} declares {declared} lines, and has {}", joined.lines)
        });
        let dated = if undelivered { 0 } else { joined.lines };
        found.require(Numbered(7), joined.delivered_lines == dated, || {
            format!("the carrier of order {order} of {id} disagrees with its delivery dates")
        });
        if let Some(row) = joined.row
            && let Some(sum) = self.delivered_cents_by_customer.get_mut(usize::from(row.customer))
        {
            *sum += joined.delivered_cents;
        }
    }
}
