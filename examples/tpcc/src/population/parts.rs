//! The initial rows of clause 4.3.3.1.

use std::ops::Range;

use crate::{
    Result, Store, Table, Transaction, Work,
    keys::{self, DistrictId, Key},
    rows::{
        CUSTOMERS, Customer, DELIVERED_ORDERS, DISTRICTS, District, History, ITEMS, Item, Order,
        OrderLine, Row, Stock, Warehouse, now,
    },
    schema::random::{Random, last_name},
};

const BATCH_ROWS: usize = 500;
const FIRST_PAYMENT_CENTS: i64 = 1000;
const DISTRICT_YTD_CENTS: i64 = FIRST_PAYMENT_CENTS * CUSTOMERS as i64;

/// A share of the population that one task loads, in ascending key order within each table.
///
/// Its keys depend on nothing but the part, so loading it again overwrites an unfinished attempt.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Items,
    Warehouse(u16),
    District(DistrictId),
}

impl Part {
    pub(crate) fn all(warehouses: u16) -> impl Iterator<Item = Self> {
        let parts = (1..=warehouses).flat_map(|warehouse| {
            let districts = DistrictId::all_of(warehouse).map(Self::District);
            [Self::Warehouse(warehouse)].into_iter().chain(districts)
        });
        [Self::Items].into_iter().chain(parts)
    }

    fn id(self) -> u32 {
        match self {
            Self::Items => 0,
            Self::Warehouse(warehouse) => u32::from(warehouse) << 8,
            Self::District(id) => u32::from(id.warehouse) << 8 | u32::from(id.number),
        }
    }

    /// The key in the meta table that commits with the part's last rows.
    pub(crate) fn marker(self) -> Key {
        Key::EMPTY.then(*b"loaded").then(self.id().to_be_bytes())
    }

    /// About how many rows the part has.
    pub(crate) fn rows(self) -> u64 {
        match self {
            Self::Items | Self::Warehouse(_) => ITEMS.into(),
            Self::District(_) => 15 * u64::from(CUSTOMERS),
        }
    }

    pub(crate) async fn load(self, store: impl Store) -> Result<()> {
        let random = Random::new(self.id().into());
        let mut loader = Loader { store, random, batch: Batch::default(), date: now() };
        match self {
            Self::Items => loader.items().await?,
            Self::Warehouse(warehouse) => loader.warehouse(warehouse).await?,
            Self::District(id) => {
                loader.district(id).await?;
                loader.orders(id).await?;
            }
        }
        loader.batch.push(Table::Meta, self.marker(), &[]);
        loader.store.transact(&loader.batch).await
    }
}

/// Rows to put in one transaction.
#[derive(Default)]
pub(crate) struct Batch {
    rows: Vec<(Table, Key, Range<usize>)>,
    values: Vec<u8>,
}

impl Batch {
    pub(crate) fn push(&mut self, table: Table, key: Key, value: &[u8]) {
        let start = self.values.len();
        self.values.extend_from_slice(value);
        self.rows.push((table, key, start..self.values.len()));
    }
}

impl Work for Batch {
    type Output = ();

    async fn run(&self, tx: &mut impl Transaction) -> Result<()> {
        for (table, key, value) in &self.rows {
            tx.put(*table, key, &self.values[value.clone()]).await?;
        }
        Ok(())
    }
}

struct Loader<S> {
    store: S,
    random: Random,
    batch: Batch,
    date: u64,
}

impl<S: Store> Loader<S> {
    async fn put(&mut self, table: Table, key: Key, value: &[u8]) -> Result<()> {
        if self.batch.rows.len() == BATCH_ROWS {
            self.store.transact(&self.batch).await?;
            self.batch.rows.clear();
            self.batch.values.clear();
        }
        self.batch.push(table, key, value);
        Ok(())
    }

    async fn insert<R: Row>(&mut self, key: Key, row: R) -> Result<()> {
        self.put(R::TABLE, key, row.as_bytes()).await
    }

    async fn items(&mut self) -> Result<()> {
        for item in 1..=ITEMS {
            let row = Item {
                image: self.random.within(1..=10_000),
                price_cents: self.random.within(100..=10_000),
                name: self.random.text(14),
                data: self.random.product_data(),
            };
            self.insert(keys::item(item), row).await?;
        }
        Ok(())
    }

    async fn warehouse(&mut self, warehouse: u16) -> Result<()> {
        let row = Warehouse {
            ytd_cents: DISTRICT_YTD_CENTS * DISTRICTS as i64,
            tax: self.random.within(0..=2000),
            name: self.random.text(6),
            address: self.random.address(),
        };
        self.insert(keys::warehouse(warehouse), row).await?;
        for item in 1..=ITEMS {
            let row = Stock {
                quantity: self.random.within(10..=100),
                ytd: 0,
                order_count: 0,
                remote_count: 0,
                district_info: std::array::from_fn(|_| self.random.text(24)),
                data: self.random.product_data(),
            };
            self.insert(keys::stock(warehouse, item), row).await?;
        }
        Ok(())
    }

    async fn district(&mut self, id: DistrictId) -> Result<()> {
        let row = District {
            ytd_cents: DISTRICT_YTD_CENTS,
            next_order: u32::from(CUSTOMERS) + 1,
            tax: self.random.within(0..=2000),
            name: self.random.text(6),
            address: self.random.address(),
        };
        self.insert(id.key(), row).await?;

        let mut names = Vec::with_capacity(CUSTOMERS.into());
        for customer in 1..=CUSTOMERS {
            let row = self.customer(customer);
            names.push(id.customer_by_name(row.last, row.first, customer));
            self.insert(id.customer(customer), row).await?;
            let payment = History {
                customer_warehouse: id.warehouse,
                customer_district: id.number,
                customer,
                date: self.date,
                amount_cents: FIRST_PAYMENT_CENTS,
                data: self.random.text(12),
            };
            self.insert(id.history(FIRST_PAYMENT_CENTS * i64::from(customer)), payment).await?;
        }
        self.index(Table::CustomerByName, names).await
    }

    fn customer(&mut self, customer: u16) -> Customer {
        let random = &mut self.random;
        Customer {
            balance_cents: -FIRST_PAYMENT_CENTS,
            ytd_payment_cents: FIRST_PAYMENT_CENTS,
            payment_count: 1,
            delivery_count: 0,
            credit_limit_cents: 5_000_000,
            since: self.date,
            discount: random.within(0..=5000),
            credit: if random.percent(10) { *b"BC" } else { *b"GC" },
            first: random.text(8),
            middle: *b"OE",
            last: match customer {
                ..=1000 => last_name(u32::from(customer) - 1),
                _ => random.last_name_to_load(),
            },
            address: random.address(),
            phone: random.digits(),
            data: random.text(300),
        }
    }

    async fn orders(&mut self, id: DistrictId) -> Result<()> {
        let mut customers: Vec<u16> = (1..=CUSTOMERS).collect();
        self.random.shuffle(&mut customers);
        let mut by_customer = Vec::with_capacity(customers.len());
        for (order, customer) in (1..).zip(customers) {
            let delivered = order <= DELIVERED_ORDERS;
            let row = Order {
                customer,
                entry_date: self.date,
                carrier: if delivered { self.random.within(1..=10) } else { 0 },
                line_count: self.random.within(5..=15),
                all_local: 1,
            };
            self.insert(id.order(order), row).await?;
            by_customer.push(id.order_by_customer(customer, order));
            if !delivered {
                self.put(Table::NewOrder, id.order(order), &[]).await?;
            }
            for number in 1..=row.line_count {
                let line = OrderLine {
                    item: self.random.within(1..=ITEMS),
                    supply_warehouse: id.warehouse,
                    delivery_date: if delivered { self.date } else { 0 },
                    quantity: 5,
                    amount_cents: if delivered { 0 } else { self.random.within(1..=999_999) },
                    district_info: self.random.text(24),
                };
                self.insert(id.order_line(order, number), line).await?;
            }
        }
        self.index(Table::OrderByCustomer, by_customer).await
    }

    async fn index(&mut self, table: Table, mut keys: Vec<Key>) -> Result<()> {
        keys.sort_unstable_by(|a, b| a.as_ref().cmp(b.as_ref()));
        for key in keys {
            self.put(table, key, &[]).await?;
        }
        Ok(())
    }
}
