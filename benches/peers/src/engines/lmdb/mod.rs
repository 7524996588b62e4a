//! LMDB, through heed.
//!
//! It has no cache of its own and gets all of the OS cache for free, so its data is in memory
//! whenever the machine has room, whatever cache the other engines are given.

mod tpcc;

use std::{
    ops::{Bound, Range},
    path::Path,
};

use anyhow::Result;
use bench::{Adapter, Engine, Key, Settings};
use heed::{Database, Env, EnvFlags, EnvOpenOptions, PutFlags, TlsUsage, types::Bytes};

pub const ADAPTER: Adapter = Adapter::of::<Lmdb>().with_tpcc(tpcc::ADAPTER);

#[expect(unsafe_code, reason = "heed cannot map a file safely")]
fn open_environment<T: TlsUsage>(
    mut options: EnvOpenOptions<T>,
    path: &Path,
    settings: Settings,
) -> Result<Env<T>> {
    options.map_size(1 << 40).max_readers(4096);
    let flags = if settings.durable { EnvFlags::empty() } else { EnvFlags::NO_SYNC };
    // SAFETY: The data folder's lock keeps other runs out, so only LMDB changes the mapped file. A
    // crash under NO_SYNC can damage only a load, which is then never reused.
    Ok(unsafe { options.flags(flags).open(path)? })
}

pub struct Lmdb {
    env: Env,
    table: Database<Bytes, Bytes>,
}

impl Lmdb {
    fn write(&self, keys: &[Key], values: &[u8], flags: PutFlags) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        for (key, value) in super::rows(keys, values) {
            self.table.put_with_flags(&mut tx, flags, key, value)?;
        }
        Ok(tx.commit()?)
    }
}

impl Engine for Lmdb {
    const NAME: &'static str = "lmdb";

    fn open(path: &Path, settings: Settings) -> Result<Self> {
        let env = open_environment(EnvOpenOptions::new(), path, settings)?;
        let mut tx = env.write_txn()?;
        let table = env.create_database(&mut tx, None)?;
        tx.commit()?;
        Ok(Self { env, table })
    }

    async fn get(
        &self,
        key: Key,
        visit: impl FnOnce(Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let tx = self.env.read_txn()?;
        visit(self.table.get(&tx, &key)?)
    }

    async fn get_many(
        &self,
        keys: &[Key],
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let tx = self.env.read_txn()?;
        keys.iter().try_for_each(|key| visit(*key, self.table.get(&tx, key)?))
    }

    async fn scan(
        &self,
        start: Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
    ) -> Result<()> {
        let tx = self.env.read_txn()?;
        for row in
            self.table.range(&tx, &(Bound::Included(&start[..]), Bound::Unbounded))?.take(limit)
        {
            let (key, value) = row?;
            visit(key, value)?;
        }
        Ok(())
    }

    async fn put(&self, keys: &[Key], values: &[u8]) -> Result<()> {
        self.write(keys, values, PutFlags::empty())
    }

    async fn append(&self, keys: &[Key], values: &[u8]) -> Result<()> {
        self.write(keys, values, PutFlags::APPEND)
    }

    async fn read_and_overwrite(
        &self,
        keys: [Key; 2],
        value: &[u8],
        visit: impl Fn(Key, Option<&[u8]>) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        keys.into_iter().try_for_each(|key| visit(key, self.table.get(&tx, &key)?))?;
        self.table.put(&mut tx, &keys[1], value)?;
        Ok(tx.commit()?)
    }

    async fn delete(&self, keys: &[Key]) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        for key in keys {
            self.table.delete(&mut tx, key)?;
        }
        Ok(tx.commit()?)
    }

    async fn delete_range(&self, keys: Range<Key>) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        let range = (Bound::Included(&*keys.start), Bound::Excluded(&*keys.end));
        self.table.delete_range(&mut tx, &range)?;
        Ok(tx.commit()?)
    }

    #[expect(unsafe_code, reason = "heed's cursor cannot delete safely")]
    async fn retain(&self, mut keep: impl FnMut(&[u8]) -> bool + Send) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        let mut rows = self.table.iter_mut(&mut tx)?;
        while let Some(is_kept) = rows.next().transpose()?.map(|(key, _)| keep(key)) {
            if !is_kept {
                // SAFETY: Nothing refers to the row any more.
                unsafe { rows.del_current() }?;
            }
        }
        drop(rows);
        Ok(tx.commit()?)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.env.force_sync()?)
    }

    fn is_data_file(name: &Path) -> bool {
        name == "data.mdb"
    }
}
