//! Loading the initial rows, and resuming a load that was cut short.

mod parts;

use futures::{StreamExt, TryStreamExt, executor::block_on, stream};

use self::parts::Batch;
pub(crate) use self::parts::Part;
use crate::{
    Error, Result, Store, Table, Transaction, Work,
    keys::{self, Key},
};

/// The parts that load at once: enough to keep the cores busy while commits wait for the disk.
const CONCURRENT_PARTS: usize = 16;

fn count_key() -> Key {
    Key::EMPTY.then(*b"warehouses")
}

/// The warehouse count of an earlier [`load`], whether or not it finished.
pub fn stored_warehouses(store: &impl Store) -> Result<Option<u16>> {
    let value = block_on(store.transact(&ReadMeta(count_key())))?;
    value.map(|bytes| keys::suffix(Table::Meta, &bytes).map(u16::from_be_bytes)).transpose()
}

/// Loads whatever `store` lacks of the standard population, and says whether it lacked anything.
///
/// If it does, `progress` is told the rows loaded and the rows to load, both approximate.
pub fn load(
    store: &impl Store,
    warehouses: u16,
    mut progress: impl FnMut(u64, u64),
) -> Result<bool> {
    match stored_warehouses(store)? {
        Some(stored) if stored == warehouses => {}
        Some(stored) => return Err(Error::WarehouseCount { stored, requested: warehouses }),
        None => {
            let mut batch = Batch::default();
            batch.push(Table::Meta, count_key(), &warehouses.to_be_bytes());
            block_on(store.transact(&batch))?;
        }
    }
    let missing = block_on(store.transact(&MissingParts { warehouses }))?;
    if missing.is_empty() {
        return Ok(false);
    }
    let mut done = 0;
    let total = missing.iter().map(|part| part.rows()).sum();
    progress(done, total);
    let mut parts = stream::iter(missing)
        .map(|part| async move { store.spawn(part.load(store.clone())).await?.map(|()| part) })
        .buffer_unordered(CONCURRENT_PARTS);
    while let Some(part) = block_on(parts.try_next())? {
        done += part.rows();
        progress(done, total);
    }
    Ok(true)
}

struct ReadMeta(Key);

impl Work for ReadMeta {
    type Output = Option<Vec<u8>>;
    const READ_ONLY: bool = true;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Self::Output> {
        Ok(tx.get(Table::Meta, &self.0).await?.map(|value| value.to_vec()))
    }
}

struct MissingParts {
    warehouses: u16,
}

impl Work for MissingParts {
    type Output = Vec<Part>;
    const READ_ONLY: bool = true;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Vec<Part>> {
        let markers: Vec<_> = Part::all(self.warehouses).map(Part::marker).collect();
        let found = tx.get_many(Table::Meta, &markers).await?;
        let parts = Part::all(self.warehouses).zip(found);
        Ok(parts.filter_map(|(part, marker)| marker.is_none().then_some(part)).collect())
    }
}
