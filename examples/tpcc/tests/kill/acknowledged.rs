//! The rows that prove an acknowledged commit, and their form on the pipe.

use std::fmt;

use tpcc::{
    Error, Receipt, Result, Transaction, Work,
    keys::DistrictId,
    rows::{History, Order, OrderLine, read},
};

/// A row that must exist. After a lost commit a later one would reuse its key, but not its date.
#[derive(Clone, Copy, Debug)]
pub struct Proof {
    effect: Effect,
    district: DistrictId,
    id: i64,
    date: u64,
}

#[derive(Clone, Copy, Debug)]
enum Effect {
    Ordered,
    Paid,
    Delivered,
}

impl Proof {
    pub fn of(receipt: Receipt) -> Vec<Self> {
        match receipt {
            Receipt::NewOrder { district, order, date } => {
                vec![Self { effect: Effect::Ordered, district, id: order.into(), date }]
            }
            Receipt::Payment { district, ytd_cents, date } => {
                vec![Self { effect: Effect::Paid, district, id: ytd_cents, date }]
            }
            Receipt::Delivery { warehouse, orders, date } => {
                let effect = Effect::Delivered;
                let districts = DistrictId::all_of(warehouse).into_iter().zip(orders);
                districts
                    .filter(|&(_, order)| order != 0)
                    .map(|(district, order)| Self { effect, district, id: order.into(), date })
                    .collect()
            }
            Receipt::OrderStatus { .. } | Receipt::StockLevel { .. } => Vec::new(),
        }
    }

    pub fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let effect = match words.next()? {
            "Ordered" => Effect::Ordered,
            "Paid" => Effect::Paid,
            "Delivered" => Effect::Delivered,
            _ => return None,
        };
        let mut next = || words.next().and_then(|word| word.parse::<u64>().ok()).expect(line);
        let district = DistrictId { warehouse: next() as u16, number: next() as u8 };
        Some(Self { effect, district, id: next() as i64, date: next() })
    }

    async fn stored_date(&self, tx: &mut impl Transaction) -> Result<u64> {
        let district = self.district;
        let order = self.id as u32;
        Ok(match self.effect {
            Effect::Ordered => read::<Order>(tx, &district.order(order)).await?.entry_date,
            Effect::Paid => read::<History>(tx, &district.history(self.id)).await?.date,
            Effect::Delivered => {
                read::<OrderLine>(tx, &district.order_line(order, 1)).await?.delivery_date
            }
        })
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { effect, district, id, date } = self;
        write!(f, "{effect:?} {} {} {id} {date}", district.warehouse, district.number)
    }
}

/// Finds the proofs that the database does not bear out.
pub struct FindLost(pub Vec<Proof>);

impl Work for FindLost {
    type Output = Vec<Proof>;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Vec<Proof>> {
        let mut lost = Vec::new();
        for proof in &self.0 {
            match proof.stored_date(tx).await {
                Ok(date) if date == proof.date => {}
                Ok(_) | Err(Error::MissingRow(..)) => lost.push(*proof),
                Err(error) => return Err(error),
            }
        }
        Ok(lost)
    }
}
