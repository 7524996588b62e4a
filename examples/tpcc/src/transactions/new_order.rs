//! New-Order, clause 2.4.

use std::hint::black_box;

use super::any_district;
use crate::{
    Error, Receipt, Result, Table, Transaction, Work,
    keys::{self, DistrictId},
    rows::{
        Customer, District, ITEMS, Item, MAX_LINES, Order, OrderLine, Row, Stock, Warehouse, now,
        read, update, update_many, write, write_many,
    },
    schema::random::Random,
};

pub(crate) struct NewOrder {
    district: DistrictId,
    customer: u16,
    lines: [Line; MAX_LINES],
    line_count: u8,
    date: u64,
}

#[derive(Clone, Copy, Default)]
struct Line {
    item: u32,
    supplier: u16,
    quantity: u8,
}

impl NewOrder {
    pub(crate) fn draw(random: &mut Random, home: u16, warehouses: u16) -> Self {
        let line_count: u8 = random.within(5..=15);
        let mut lines = [Line::default(); MAX_LINES];
        for line in &mut lines[..line_count.into()] {
            let remote = random.percent(1);
            *line = Line {
                item: random.item(),
                supplier: if remote { random.remote_warehouse(home, warehouses) } else { home },
                quantity: random.within(1..=10),
            };
        }
        if random.percent(1) {
            lines[usize::from(line_count) - 1].item = ITEMS + 1;
        }
        let district = any_district(random, home);
        let customer = random.customer();
        Self { district, customer, lines, line_count, date: now() }
    }
}

impl Work for NewOrder {
    type Output = Receipt;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Receipt> {
        let id = self.district;
        let count = usize::from(self.line_count);
        let lines = &self.lines[..count];
        let item_keys = self.lines.map(|line| keys::item(line.item));
        let customer_key = id.customer(self.customer);

        let mut offers = [None; MAX_LINES];
        let read_item = |at: usize, value: Option<&[u8]>| {
            offers[at] = value.map(Item::view).transpose()?.map(Offer::of);
            Ok(())
        };
        tx.get_many_with(Table::Item, &item_keys[..count], read_item).await?;
        tx.prefetch(Table::Customer, &customer_key).await?;
        tx.prefetch(Table::OrderByCustomer, &id.order_by_customer(self.customer, u32::MAX)).await?;
        // Clause 2.4.2.3 has the valid lines done before an unused item rolls them back.
        let valid = offers.iter().take_while(|offer| offer.is_some()).count();
        let supplies = take_stock(tx, id, &lines[..valid]).await?;
        let district = update(tx, &id.key(), |it: &mut District| it.next_order += 1).await?;
        let order = district.next_order - 1;

        // Payments change these two rows, so they are read once there is nothing left to wait for.
        let discount = read::<Customer>(tx, &customer_key).await?.discount;
        let warehouse_tax = read::<Warehouse>(tx, &keys::warehouse(id.warehouse)).await?.tax;
        tx.put(Table::OrderByCustomer, &id.order_by_customer(self.customer, order), &[]).await?;
        let row = Order {
            customer: self.customer,
            entry_date: self.date,
            carrier: 0,
            line_count: self.line_count,
            all_local: lines.iter().all(|line| line.supplier == id.warehouse).into(),
        };
        write(tx, &id.order(order), &row).await?;
        tx.put(Table::NewOrder, &id.order(order), &[]).await?;

        let mut total_cents = 0;
        let order_line = |(at, offer): (usize, Offer)| {
            let line = lines[at];
            let row = OrderLine {
                item: line.item,
                supply_warehouse: line.supplier,
                delivery_date: 0,
                quantity: line.quantity,
                amount_cents: i64::from(line.quantity) * offer.price_cents,
                district_info: supplies[at].district_info,
            };
            total_cents += row.amount_cents;
            black_box(offer.is_original && supplies[at].is_original);
            (id.order_line(order, at as u8 + 1), row)
        };
        let valid_offers = (0..valid).map(|at| (at, offers[at].expect("the line is valid")));
        write_many(tx, valid_offers.map(order_line)).await?;
        if valid < count {
            return Err(Error::UnusedItem);
        }
        let taxed = i64::from(10_000 + warehouse_tax + district.tax);
        black_box(total_cents * (10_000 - i64::from(discount)) * taxed / 100_000_000);
        Ok(Receipt::NewOrder { district: id, order, date: self.date })
    }
}

/// What an order line learns from its item.
#[derive(Clone, Copy)]
struct Offer {
    price_cents: i64,
    is_original: bool,
}

impl Offer {
    fn of(item: &Item) -> Self {
        Self { price_cents: item.price_cents, is_original: is_original(&item.data) }
    }
}

/// What an order line learns from its stock row.
#[derive(Clone, Copy, Default)]
struct Supply {
    district_info: [u8; 24],
    is_original: bool,
}

/// Takes each line's quantity from its stock. Several lines can have the same stock row.
async fn take_stock(
    tx: &mut impl Transaction,
    id: DistrictId,
    lines: &[Line],
) -> Result<[Supply; MAX_LINES]> {
    let mut rows: Vec<_> = lines.iter().map(|line| (line.supplier, line.item)).collect();
    rows.sort_unstable();
    rows.dedup();
    let keys: Vec<_> = rows.iter().map(|&(supplier, item)| keys::stock(supplier, item)).collect();
    let mut supplies = [Supply::default(); MAX_LINES];
    let take_lines = |at: usize, stock: &mut Stock| {
        for (line, supply) in lines.iter().zip(&mut supplies) {
            if (line.supplier, line.item) == rows[at] {
                take(stock, line.quantity, line.supplier != id.warehouse);
                let district_info = stock.district_info[usize::from(id.number) - 1];
                *supply = Supply { district_info, is_original: is_original(&stock.data) };
            }
        }
    };
    update_many(tx, &keys, take_lines).await.map(|()| supplies)
}

fn take(stock: &mut Stock, quantity: u8, remote: bool) {
    if stock.quantity < u16::from(quantity) + 10 {
        stock.quantity += 91;
    }
    stock.quantity -= u16::from(quantity);
    stock.ytd += u32::from(quantity);
    stock.order_count += 1;
    stock.remote_count += u32::from(remote);
}

fn is_original(data: &[u8]) -> bool {
    data.windows(8).any(|window| window == b"ORIGINAL")
}
