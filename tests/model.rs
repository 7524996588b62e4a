//! Random transactions from many tasks give the same answers as a `BTreeMap`.

pub mod common;

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use futures::{TryStreamExt, future::join_all};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use yieldstore::{
    Database, Durability, ErrorKind, FarMemory, MAX_KEY_LEN, Result, Table, Transaction,
};

type Model = BTreeMap<Vec<u8>, Arc<[u8]>>;

const CLIENTS: u8 = 12;

/// One task's share of a table. Its keys end in its number, so all clients share the same leaves.
struct Client {
    number: u8,
    model: Model,
    rng: SmallRng,
}

impl Client {
    fn key(&mut self) -> Vec<u8> {
        let id = self.rng.random_range(0..3000u32);
        let mut key = match id % 8 {
            0 => vec![0; id as usize / 8 % 12],
            1 => [&vec![b'p'; id as usize % (MAX_KEY_LEN - 4)][..], &id.to_be_bytes()].concat(),
            2 => [&id.to_le_bytes()[..], &vec![0xff; id as usize % 300]].concat(),
            _ => u64::from(id).to_be_bytes().to_vec(),
        };
        key.push(self.number);
        key
    }

    fn value(&mut self, old: Option<&Arc<[u8]>>) -> Arc<[u8]> {
        let len = match (self.rng.random_range(0..1000), old) {
            (..300, Some(old)) if !old.is_empty() => {
                let mut value = old.to_vec();
                (0..3).for_each(|_| value[self.rng.random_range(..old.len())] ^= 1);
                return value.into();
            }
            (..700, _) => self.rng.random_range(0..200),
            (..970, _) => self.rng.random_range(200..2200),
            (..999, _) => self.rng.random_range(2200..20_000),
            _ => self.rng.random_range(250_000..600_000),
        };
        let mut value = vec![0; len];
        self.rng.fill(&mut value[..]);
        value.into()
    }

    async fn compare_scan(
        &mut self,
        tx: &Transaction,
        table: &Table,
        model: &Model,
        limit: usize,
    ) -> Result<()> {
        let mut bound = || match self.rng.random_range(0..3) {
            0 => Bound::Unbounded,
            1 => Bound::Included(self.key()),
            _ => Bound::Excluded(self.key()),
        };
        let (range, reverse) = ((bound(), bound()), self.rng.random());
        let mut expected = model
            .iter()
            .filter(|(key, _)| std::ops::RangeBounds::<Vec<u8>>::contains(&range, *key));
        let scan = tx.scan(table).range(range.clone());
        let mut scan = if reverse { scan.rev() } else { scan };
        for _ in 0..limit {
            let row = scan.try_next().await?;
            if row.as_ref().is_none_or(|(key, _)| key.last() == Some(&self.number)) {
                let expected = if reverse { expected.next_back() } else { expected.next() };
                let found = row.as_ref().map(|(key, value)| (&key[..], &value[..]));
                assert!(
                    found == expected.map(|(key, value)| (&key[..], &value[..])),
                    "a scan differs"
                );
            }
        }
        Ok(())
    }

    async fn compare_gets(&mut self, tx: &Transaction, table: &Table, model: &Model) -> Result<()> {
        let keys: Vec<_> = (0..self.rng.random_range(1..40)).map(|_| self.key()).collect();
        let values = tx.get_many(table, &keys).await?;
        assert!(
            values
                .iter()
                .map(Option::as_deref)
                .eq(keys.iter().map(|key| model.get(key).map(|value| &value[..])))
        );
        assert_eq!(tx.get(table, &keys[0]).await?, values[0]);
        Ok(())
    }

    async fn transaction(&mut self, db: &Database, table: &Table, deleting: f64) -> Result<()> {
        let (mut tx, mut model) = (db.begin(), self.model.clone());
        for _ in 0..self.rng.random_range(1..120) {
            let key = self.key();
            match self.rng.random_range(0..40) {
                0 => self.compare_scan(&tx, table, &model, 60).await?,
                1 => self.compare_gets(&tx, table, &model).await?,
                _ if self.rng.random_bool(deleting) => {
                    let key = model.range(key.clone()..).next().map_or(key, |(key, _)| key.clone());
                    assert_eq!(tx.delete(table, &key).await?, model.remove(&key).is_some());
                }
                _ => {
                    let value = self.value(model.get(&key));
                    tx.put(table, &key, &value).await?;
                    model.insert(key, value);
                }
            }
        }
        match self.rng.random_range(0..8) {
            0 => tx.rollback().await,
            1 => Ok(()),
            _ => tx.commit().await.map(|()| self.model = model),
        }
    }

    async fn run(mut self, db: Database, table: Table, deleting: f64) -> Result<Self> {
        for _ in 0..6 {
            let (old, old_model) = (db.begin(), self.model.clone());
            for _ in 0..self.rng.random_range(1..12) {
                self.transaction(&db, &table, deleting).await?;
            }
            self.compare_gets(&old, &table, &old_model).await?;
            self.compare_scan(&old, &table, &old_model, 2000).await?;
        }
        Ok(self)
    }
}

async fn assert_holds_exactly<'a>(
    db: &Database,
    table: &Table,
    rows: impl Iterator<Item = (&'a Vec<u8>, &'a Arc<[u8]>)>,
) -> Result<()> {
    let tx = db.begin();
    let mut scan = tx.scan(table);
    for (key, value) in rows.collect::<BTreeMap<_, _>>() {
        let (found_key, found_value) = scan.try_next().await?.expect("a row is missing");
        assert!(
            found_key[..] == key[..] && found_value[..] == value[..],
            "row {found_key:?} differs"
        );
    }
    assert_eq!(scan.try_next().await?, None);
    db.check().await
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_clients_match_a_model_across_reopens() -> Result<()> {
    let (mut rng, folder) = (common::seeded(), common::folder());
    let new_client =
        |number| Client { number, model: Model::new(), rng: SmallRng::from_rng(&mut rng) };
    let mut clients: Vec<_> = (0..CLIENTS).map(new_client).collect();
    let mut reads = 0;
    // The tree grows, churns, and shrinks to almost nothing.
    let few = rng.random_range(1..=4);
    for (deleting, has_far_memory, workers) in
        [(0.05, false, 64), (0.3, true, few), (0.6, false, 5 - few), (0.97, true, 64)]
    {
        let durability = if rng.random() { Durability::Immediate } else { Durability::Deferred };
        let options = common::small().workers(workers).durability(durability);
        let far = FarMemory::new(0, 8 << 20).promote_on_read(0.5);
        let options = if has_far_memory { options.far_memory(far) } else { options };
        let db = options.open(folder.path()).await?;
        let table = db.table("rows").await?;
        assert_holds_exactly(&db, &table, clients.iter().flat_map(|client| &client.model)).await?;

        let tasks = clients.into_iter().map(|client| {
            let (db, on_tokio) = (db.clone(), client.number % 2 == 0);
            let work = client.run(db.clone(), table.clone(), deleting);
            async move {
                if on_tokio { tokio::spawn(work).await.unwrap() } else { db.spawn(work).await? }
            }
        });
        let (finished, checked) = futures::join!(join_all(tasks), async {
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            db.check().await
        });
        checked?;
        clients = finished.into_iter().collect::<Result<_>>()?;
        assert_holds_exactly(&db, &table, clients.iter().flat_map(|client| &client.model)).await?;
        reads += db.stats().reads;
        if rng.random() {
            db.close().await?;
        }
    }
    assert!(reads > 10_000, "the data should not fit the cache");
    common::small().open(folder.path()).await?.close().await
}

/// Each transaction appends to shared rows and takes a ticket, which gives the order to replay them in.
#[tokio::test(flavor = "multi_thread")]
async fn conflicting_transactions_match_a_model_in_commit_order() -> Result<()> {
    let (mut rng, folder) = (common::seeded(), common::folder());
    let db = common::small().workers(64).open(folder.path()).await?;
    let table = db.table("rows").await?;
    let clients = (0..32).map(|_| {
        let (db, table, mut rng) = (db.clone(), table.clone(), SmallRng::from_rng(&mut rng));
        db.clone().spawn(async move {
            let mut history = Vec::new();
            for _ in 0..60 {
                let (table, keys, byte): (_, [u8; 3], u8) = (&table, rng.random(), rng.random());
                let ticket = db.transact(|mut tx| async move {
                    for key in keys {
                        let old = tx.get(table, [key]).await?.map(Vec::from).unwrap_or_default();
                        tx.put(table, [key], [old, vec![byte; 150]].concat()).await?;
                    }
                    let ticket = tx
                        .get(table, "")
                        .await?
                        .map_or(0, |old| u32::from_le_bytes(old[..].try_into().unwrap()));
                    tx.put(table, "", (ticket + 1).to_le_bytes()).await.map(|()| ticket)
                });
                history.push((ticket.await.unwrap(), keys, byte));
            }
            history
        })
    });
    let mut history: Vec<_> =
        join_all(clients).await.into_iter().flat_map(|client| client.unwrap()).collect();
    history.sort_unstable();
    assert!(history.iter().map(|(ticket, ..)| *ticket).eq(0..32 * 60));

    let mut rows = BTreeMap::from([(Vec::new(), (32u32 * 60).to_le_bytes().to_vec())]);
    for (_, keys, byte) in history {
        keys.into_iter().for_each(|key| rows.entry(vec![key]).or_default().extend([byte; 150]));
    }
    let model: Model = rows.into_iter().map(|(key, value)| (key, value.into())).collect();
    assert_holds_exactly(&db, &table, model.iter()).await?;
    db.close().await?;
    assert_eq!(db.table("rows").await.unwrap_err().kind(), ErrorKind::Closed);
    Ok(())
}
