//! Order-Status, clause 2.6.

use std::hint::black_box;

use super::{any_district, customer::CustomerChoice};
use crate::{
    Direction, Error, Receipt, Result, Table, Transaction, Work,
    keys::DistrictId,
    rows::{Customer, Order, OrderLine, Row, read},
    schema::first_order_id,
    schema::random::Random,
    store::for_each,
};

pub(crate) struct OrderStatus {
    district: DistrictId,
    customer: CustomerChoice,
}

impl OrderStatus {
    pub(crate) fn draw(random: &mut Random, home: u16) -> Self {
        Self { district: any_district(random, home), customer: CustomerChoice::draw(random) }
    }
}

impl Work for OrderStatus {
    type Output = Receipt;
    const READ_ONLY: bool = true;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Receipt> {
        const INDEX: Table = Table::OrderByCustomer;
        let id = self.district;
        let key = id.customer(self.customer.find(tx, id).await?);
        black_box(read::<Customer>(tx, &key).await?);
        let newest = first_order_id(tx, INDEX, key.extensions(), Direction::Descending).await?;
        let Some(order) = newest else { return Err(Error::MissingRow(INDEX, key)) };
        black_box(read::<Order>(tx, &id.order(order)).await?);
        for_each(tx, Table::OrderLine, id.order(order).extensions(), |_, line| {
            black_box(*OrderLine::view(line)?);
            Ok(())
        })
        .await?;
        Ok(Receipt::OrderStatus { order })
    }
}
