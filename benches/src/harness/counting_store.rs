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
