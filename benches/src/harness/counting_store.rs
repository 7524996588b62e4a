//! Counts the bytes that TPC-C commits, to hold the device's writes against.

use std::{
    ops::{ControlFlow, Range},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use tpcc::{Direction, Result, Store, Table, Transaction, Work, keys::Key};

/// A store that adds up the keys and values of its committed writes. Its clones share the sum.
#[derive(Clone)]
pub(super) struct CountingStore<S> {
    store: S,
    stored_bytes: Arc<AtomicU64>,
}

impl<S> CountingStore<S> {
    pub(super) fn new(store: S) -> Self {
        Self { store, stored_bytes: Arc::default() }
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Relaxed)
    }
}

impl<S: Store> Store for CountingStore<S> {
    type Task<T: Send + 'static> = S::Task<T>;

    async fn transact<W: Work>(&self, work: &W) -> Result<W::Output> {
        let (output, bytes) = self.store.transact(&CountingWork(work)).await?;
        self.stored_bytes.fetch_add(bytes, Relaxed);
        Ok(output)
    }

    fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Self::Task<T> {
        self.store.spawn(task)
    }
}

/// Returns an attempt's bytes with its output, so that only the attempt that commits is counted.
struct CountingWork<'w, W>(&'w W);

impl<W: Work> Work for CountingWork<'_, W> {
    type Output = (W::Output, u64);
    const READ_ONLY: bool = W::READ_ONLY;

    async fn run(&self, tx: &mut impl Transaction) -> Result<Self::Output> {
        let mut counting = CountingTransaction { tx, bytes: 0 };
        let output = self.0.run(&mut counting).await?;
        Ok((output, counting.bytes as u64))
    }
}

struct CountingTransaction<'t, T> {
    tx: &'t mut T,
    bytes: usize,
}

/// It passes on every method, since a default one would hide what the store itself offers.
#[deny(clippy::missing_trait_methods)]
impl<T: Transaction> Transaction for CountingTransaction<'_, T> {
    type Bytes = T::Bytes;

    fn get(
        &mut self,
        table: Table,
        key: &Key,
    ) -> impl Future<Output = Result<Option<T::Bytes>>> + Send {
        self.tx.get(table, key)
    }

    fn get_many(
        &mut self,
        table: Table,
        keys: &[Key],
    ) -> impl Future<Output = Result<Vec<Option<T::Bytes>>>> + Send {
        self.tx.get_many(table, keys)
    }

    fn get_with<R: Send>(
        &mut self,
        table: Table,
        key: &Key,
        read: impl FnOnce(Option<&[u8]>) -> Result<R> + Send,
    ) -> impl Future<Output = Result<R>> + Send {
        self.tx.get_with(table, key, read)
    }

    fn get_many_with(
        &mut self,
        table: Table,
        keys: &[Key],
        read: impl FnMut(usize, Option<&[u8]>) -> Result<()> + Send,
    ) -> impl Future<Output = Result<()>> + Send {
        self.tx.get_many_with(table, keys, read)
    }

    fn put_many<V: AsRef<[u8]> + Sync>(
        &mut self,
        table: Table,
        rows: &[(Key, V)],
    ) -> impl Future<Output = Result<()>> + Send {
        let bytes = rows.iter().map(|(key, value)| key.as_ref().len() + value.as_ref().len());
        self.bytes += bytes.sum::<usize>();
        self.tx.put_many(table, rows)
    }

    /// A row may be changed again after a wait, and then counts once.
    fn update<V: AsRef<[u8]> + Send + Sync>(
        &mut self,
        table: Table,
        keys: &[Key],
        mut change: impl FnMut(usize, &[u8]) -> Result<V> + Send,
    ) -> impl Future<Output = Result<()>> + Send {
        let (bytes, mut counted) = (&mut self.bytes, None);
        self.tx.update(table, keys, move |at, old| {
            let new = change(at, old)?;
            if counted.replace(at) != Some(at) {
                *bytes += keys[at].as_ref().len() + new.as_ref().len();
            }
            Ok(new)
        })
    }

    fn lock(&mut self, table: Table, key: &Key) -> impl Future<Output = Result<()>> + Send {
        self.tx.lock(table, key)
    }

    fn prefetch(&mut self, table: Table, key: &Key) -> impl Future<Output = Result<()>> + Send {
        self.tx.prefetch(table, key)
    }

    fn put(
        &mut self,
        table: Table,
        key: &Key,
        value: &[u8],
    ) -> impl Future<Output = Result<()>> + Send {
        self.bytes += key.as_ref().len() + value.len();
        self.tx.put(table, key, value)
    }

    fn delete(&mut self, table: Table, key: &Key) -> impl Future<Output = Result<()>> + Send {
        self.bytes += key.as_ref().len();
        self.tx.delete(table, key)
    }

    fn scan(
        &mut self,
        table: Table,
        keys: Range<Key>,
        direction: Direction,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + Send,
    ) -> impl Future<Output = Result<()>> + Send {
        self.tx.scan(table, keys, direction, visit)
    }
}
