//! The conditions on a district's payments, customers and indexes.

use super::{Condition, Findings, findings::Ledger, orders::Orders};
use crate::{
    Result, Table, Transaction,
    keys::{self, DistrictId},
    rows::{CUSTOMERS, Customer, DELIVERED_ORDERS, District, History, Row, read},
    store::for_each,
};

pub(super) async fn check(
    tx: &mut impl Transaction,
    id: DistrictId,
    found: &mut Findings,
) -> Result<()> {
    let district: District = read(tx, &id.key()).await?;
    check_history(tx, id, district.ytd_cents, found).await?;
    let orders = Orders::check(tx, id, district.next_order, found).await?;
    let names = check_customers(tx, id, &orders, found).await?;

    for (table, mut entries) in
        [(Table::CustomerByName, names), (Table::OrderByCustomer, orders.index_entries)]
    {
        for_each(tx, table, id.key().extensions(), |key, _| {
            entries.enter(key, -1);
            Ok(())
        })
        .await?;
        found.require(Condition::Indexes, entries.balances(), || {
            format!("index {} differs from its table in {id}", table.name())
        });
    }
    Ok(())
}

async fn check_history(
    tx: &mut impl Transaction,
    id: DistrictId,
    ytd: i64,
    found: &mut Findings,
) -> Result<()> {
    let mut paid = 0;
    for_each(tx, Table::History, id.key().extensions(), |_, row| {
        let row = History::view(row)?;
        let home = DistrictId { warehouse: row.customer_warehouse, number: row.customer_district };
        found.balances.enter(home.customer(row.customer), row.amount_cents);
        paid += row.amount_cents;
        Ok(())
    })
    .await?;
    found.require(Condition::Numbered(9), ytd == paid, || {
        format!("{id} has taken {ytd} cents, and its history shows {paid}")
    });
    Ok(())
}

/// Returns the entries that the index by name should have.
async fn check_customers(
    tx: &mut impl Transaction,
    id: DistrictId,
    orders: &Orders,
    found: &mut Findings,
) -> Result<Ledger> {
    let mut rows = 0;
    let mut deliveries = 0;
    let mut names = Ledger::default();
    for_each(tx, Table::Customer, id.key().extensions(), |key, row| {
        let number = u16::from_be_bytes(keys::suffix(Table::Customer, key)?);
        let row = Customer::view(row)?;
        let billed = row.balance_cents + row.ytd_payment_cents;
        let delivered = orders.delivered_cents(number);
        found.require(Condition::Numbered(12), billed == delivered, || {
            format!("customer {number} of {id} was billed {billed} cents for goods of {delivered}")
        });
        found.balances.enter(key, row.balance_cents - delivered);
        names.enter(id.customer_by_name(row.last, row.first, number), 1);
        deliveries += i64::from(row.delivery_count);
        rows += 1;
        Ok(())
    })
    .await?;
    found.require(Condition::Population, rows == u32::from(CUSTOMERS), || {
        format!("{id} has {rows} customers")
    });
    let closed = orders.closed();
    let expected = i64::from(DELIVERED_ORDERS) + deliveries;
    found.require(Condition::Numbered(11), closed == expected, || {
        format!("{id} has {closed} more orders than new-orders, instead of {expected}")
    });
    Ok(names)
}
