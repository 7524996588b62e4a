//! Payment, clause 2.5.

use super::{any_district, customer::CustomerChoice};
use crate::{
    Receipt, Result, Transaction, Work,
    keys::{self, DistrictId},
    rows::{Customer, District, History, Warehouse, joined, now, trimmed, update, write},
    schema::random::Random,
};

pub(crate) struct Payment {
    district: DistrictId,
    customer_district: DistrictId,
    customer: CustomerChoice,
    amount_cents: i64,
    date: u64,
}

impl Payment {
    pub(crate) fn draw(random: &mut Random, home: u16, warehouses: u16) -> Self {
        let district = any_district(random, home);
        let customer_district = if random.percent(15) {
            let remote = random.remote_warehouse(home, warehouses);
            any_district(random, remote)
        } else {
            district
        };
        let customer = CustomerChoice::draw(random);
        let amount_cents = random.within(100..=500_000);
        Self { district, customer_district, customer, amount_cents, date: now() }
    }

    fn charge(&self, number: u16, customer: &mut Customer) {
        customer.balance_cents -= self.amount_cents;
        customer.ytd_payment_cents += self.amount_cents;
        customer.payment_count += 1;
        if customer.credit == *b"BC" {
            let home = self.customer_district;
            let paid_at = self.district;
            let cents = self.amount_cents;
            let note = format!(
                "{number} {} {} {} {} {}.{:02}|",
                home.number,
                home.warehouse,
                paid_at.number,
                paid_at.warehouse,
                cents / 100,
                cents % 100
            );
            customer.data = joined(&[note.as_bytes(), &customer.data]);
        }
    }
}

impl Work for Payment {
    type Output = Receipt;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Receipt> {
        let id = self.district;
        let warehouse_key = keys::warehouse(self.district.warehouse);
        let number = self.customer.find(tx, self.customer_district).await?;
        let customer_key = self.customer_district.customer(number);
        let cents = self.amount_cents;
        update(tx, &customer_key, |customer| self.charge(number, customer)).await?;
        let district = update(tx, &id.key(), |it: &mut District| it.ytd_cents += cents).await?;
        let warehouse =
            update(tx, &warehouse_key, |it: &mut Warehouse| it.ytd_cents += cents).await?;
        let history = History {
            customer_warehouse: self.customer_district.warehouse,
            customer_district: self.customer_district.number,
            customer: number,
            date: self.date,
            amount_cents: self.amount_cents,
            data: joined(&[trimmed(&warehouse.name), b"    ", trimmed(&district.name)]),
        };
        write(tx, &id.history(district.ytd_cents), &history).await?;
        Ok(Receipt::Payment { district: id, ytd_cents: district.ytd_cents, date: self.date })
    }
}
