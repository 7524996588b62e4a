//! Clients of `transact` that move money between a few accounts, whose sum is always zero.

use std::{pin::pin, time::Duration};

use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus as Rng};
use yieldstore::{Database, ErrorKind, Isolation, Result, RetryLimit, Table, Transaction};

use crate::client::impatiently;

/// The accounts have the keys below this, and audits write the key itself.
const ACCOUNTS: u8 = 6;

pub struct Teller {
    db: Database,
    accounts: Table,
    rng: Rng,
}

fn balance(value: Option<&[u8]>) -> i64 {
    value.map_or(0, |value| i64::from_le_bytes(value.try_into().unwrap()))
}

impl Teller {
    pub async fn new(db: Database, rng: Rng) -> Result<Self> {
        Ok(Self { accounts: db.table("accounts").await?, db, rng })
    }

    /// Does some jobs, and now and then leaves one unpolled while it does another.
    pub async fn run(db: Database, rng: Rng, jobs: usize) -> Result<()> {
        let mut teller = Self::new(db, rng).await?;
        for _ in 0..jobs {
            if teller.rng.random_bool(0.9) {
                teller.job(RetryLimit::new()).await?;
                continue;
            }
            let mut colleague =
                Self::new(teller.db.clone(), Rng::from_rng(&mut teller.rng)).await?;
            let mut parked = pin!(colleague.job(RetryLimit::new()));
            if impatiently(teller.rng.random_range(1..12), &mut parked).await.transpose()?.is_some()
            {
                continue;
            }
            // The parked job may hold a row that this one needs.
            match teller.job(RetryLimit::new().time(Duration::from_millis(1500))).await {
                Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
                _ if teller.rng.random() => _ = parked.await?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Commits one transfer or audit, and returns how many attempts that took.
    pub async fn job(&mut self, limit: RetryLimit) -> Result<u32> {
        let is_audit = self.rng.random_bool(0.15);
        let is_serializable = is_audit || self.rng.random_bool(0.3);
        let isolation = if is_serializable { Isolation::Serializable } else { Isolation::Snapshot };
        let (accounts, rng) = (&self.accounts, &self.rng.clone());
        self.rng = Rng::from_rng(&mut self.rng);
        let mut attempts = 0;
        let job = self.db.transact_within(isolation, limit, |mut tx| {
            attempts += 1;
            async move {
                if is_audit {
                    audit(&mut tx, accounts).await
                } else {
                    transfer(&mut tx, accounts, rng.clone()).await
                }
            }
        });
        job.await.map(|()| attempts)
    }
}

/// Takes its accounts in any order, and in any of the ways to change a row.
async fn transfer(tx: &mut Transaction, accounts: &Table, mut rng: Rng) -> Result<()> {
    let amount = rng.random_range(1..100);
    for amount in [amount, -amount] {
        let key = [rng.random_range(..ACCOUNTS)];
        let add = |old: Option<&[u8]>| (balance(old) + amount).to_le_bytes();
        let old = match rng.random_range(0..3) {
            0 => {
                tx.update(accounts, key, |old| Some(add(old))).await?;
                continue;
            }
            1 => tx.lock(accounts, key).await?,
            _ => tx.get(accounts, key).await?,
        };
        tx.put(accounts, key, add(old.as_deref())).await?;
    }
    Ok(())
}

async fn audit(tx: &mut Transaction, accounts: &Table) -> Result<()> {
    let rows: Vec<_> = tx.scan(accounts).range(..[ACCOUNTS]).try_collect().await?;
    let sum: i64 = rows.iter().map(|(_, value)| balance(Some(value))).sum();
    assert_eq!(sum, 0, "money has appeared or vanished");
    yieldstore_runtime::local::yield_now().await;
    tx.put(accounts, [ACCOUNTS], "audited").await
}
