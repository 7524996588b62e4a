//! The consistency check against planted damage.

mod common;

use std::time::Duration;

use futures::executor::block_on;
use tpcc::{
    Condition::{self, Indexes, Numbered, Population},
    Table, Workload, Yieldstore,
    keys::{self, DistrictId, Key},
    rows::{Customer, District, History, Order, OrderLine, Row, Stock, Warehouse},
};
use yieldstore::{Database, Options};

const HOME: DistrictId = DistrictId { warehouse: 1, number: 3 };

struct Subject {
    db: Database,
    store: Yieldstore,
}

impl Subject {
    /// Sets or removes a row, and returns what it was.
    fn replace(&self, table: Table, key: Key, value: Option<&[u8]>) -> Option<Vec<u8>> {
        block_on(async {
            let table = self.db.table(table.name()).await?;
            let mut tx = self.db.begin();
            let old = tx.get(&table, key).await?.map(Vec::from);
            match value {
                Some(value) => tx.put(&table, key, value).await?,
                None => assert!(tx.delete(&table, key).await?),
            }
            tx.commit().await.map(|()| old)
        })
        .unwrap()
    }

    fn failing(&self) -> Vec<Condition> {
        tpcc::check(&self.store, 1).unwrap().iter().map(|found| found.condition).collect()
    }

    #[track_caller]
    fn set(&self, table: Table, key: Key, value: Option<&[u8]>, expected: &[Condition]) {
        let old = self.replace(table, key, value);
        assert_eq!(self.failing(), expected);
        self.replace(table, key, old.as_deref());
    }

    #[track_caller]
    fn edit<R: Row>(&self, key: Key, change: impl FnOnce(&mut R), expected: &[Condition]) {
        let table = block_on(self.db.table(R::TABLE.name())).unwrap();
        let value = block_on(self.db.begin().get(&table, key)).unwrap();
        let mut row = *R::found(&key, value.as_deref()).unwrap();
        change(&mut row);
        self.set(R::TABLE, key, Some(row.as_bytes()), expected);
    }
}

#[test]
fn each_kind_of_damage_fails_exactly_the_conditions_that_it_breaks() {
    let folder = common::folder();
    let db = block_on(Options::new().workers(2).open(folder.path())).unwrap();
    let subject = Subject { store: block_on(Yieldstore::new(&db)).unwrap(), db };
    tpcc::load(&subject.store, 1, |_, _| ()).unwrap();
    assert_eq!(subject.failing(), []);

    let warehouse = keys::warehouse(1);
    let district = HOME.key();
    let customer = HOME.customer(7);
    subject.edit(warehouse, |row: &mut Warehouse| row.ytd_cents += 1, &[1, 8].map(Numbered));
    subject.edit(district, |row: &mut District| row.ytd_cents += 1, &[1, 9].map(Numbered));
    subject.edit(district, |row: &mut District| row.next_order += 1, &[Numbered(2)]);
    subject.set(Table::NewOrder, HOME.order(2500), None, &[3, 5, 11].map(Numbered));
    subject.set(Table::OrderLine, HOME.order_line(2500, 1), None, &[4, 6].map(Numbered));
    subject.edit(HOME.order(9), |row: &mut Order| row.carrier = 0, &[5, 7].map(Numbered));
    subject.edit(
        HOME.order_line(9, 1),
        |row: &mut OrderLine| row.delivery_date = 0,
        &[Numbered(7)],
    );
    subject.edit(HOME.history(1000), |row: &mut History| row.customer += 1, &[Numbered(10)]);
    subject.edit(customer, |row: &mut Customer| row.balance_cents += 1, &[10, 12].map(Numbered));
    subject.edit(customer, |row: &mut Customer| row.first[0] ^= 1, &[Indexes]);
    subject.set(Table::OrderByCustomer, HOME.order_by_customer(1, 9999), Some(&[]), &[Indexes]);
    subject.edit(keys::stock(1, 5), |row: &mut Stock| row.ytd += 1, &[Condition::Stock]);
    subject.set(Table::Stock, keys::stock(1, 5), None, &[Population]);
    subject.set(Table::Item, keys::item(5), Some(b"short"), &[Population]);

    let duration = Duration::from_millis(500);
    let workload = Workload { warehouses: 1, terminals: 16, duration, seed: 1 };
    assert!(tpcc::run(&subject.store, workload, drop, |_| ()).unwrap().committed() > 0);
    assert_eq!(subject.failing(), []);
    block_on(subject.db.close()).unwrap();
}
