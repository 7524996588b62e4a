//! An open file and its asynchronous calls.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use crossbeam_utils::CachePadded;
use futures_channel::oneshot;
use parking_lot::Mutex;

use super::sharing::{Sharer, Syncs};
use crate::{
    BLOCK_SIZE, Buffer, Destination, Error, ErrorKind, Priority, ReadJob, Result, Runtime, Signal,
    backend::{Device, DeviceRef, Request},
    local,
};

const MAX_SHARDS: usize = 256;

/// An open file. Offsets, lengths and memory are aligned to [`BLOCK_SIZE`](crate::BLOCK_SIZE).
///
/// A transfer starts when its method is called, not when its future is first polled.
pub struct File {
    runtime: Runtime,
    path: PathBuf,
    /// References to the descriptor, of which each thread clones its own. They are `None` once the
    /// file is closed.
    shards: Box<[CachePadded<Mutex<Option<DeviceRef>>>]>,
    /// Notified when the descriptor has been closed.
    released: Arc<Signal>,
    /// Present if the descriptor is another file's, and has other users too.
    sharer: Option<Arc<Sharer>>,
}

impl File {
    pub(super) fn new(runtime: Runtime, path: PathBuf, device: Arc<dyn Device>) -> Self {
        let released = Arc::new(Signal::default());
        let first = DeviceRef::new(device, path.clone(), released.clone());
        let shard = |_| CachePadded::new(Mutex::new(Some(first.shard())));
        Self {
            shards: (0..runtime.workers().min(MAX_SHARDS)).map(shard).collect(),
            runtime,
            path,
            released,
            sharer: None,
        }
    }

    /// Another user of this file's descriptor. All that write through it must have the same `syncs`.
    pub(super) fn share(&self, syncs: Arc<Syncs>) -> Self {
        let shard = |own: &CachePadded<Mutex<Option<DeviceRef>>>| {
            CachePadded::new(Mutex::new(own.lock().as_ref().map(DeviceRef::shard)))
        };
        Self {
            runtime: self.runtime.clone(),
            path: self.path.clone(),
            shards: self.shards.iter().map(shard).collect(),
            released: self.released.clone(),
            sharer: Some(Sharer::new(syncs)),
        }
    }

    /// The path, for messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn device(&self) -> Result<DeviceRef> {
        self.shards[local::thread_index() % self.shards.len()]
            .lock()
            .clone()
            .ok_or_else(Error::closed)
    }

    /// Fills `destination` and then calls `then` on a worker, or at once if the file is closed.
    pub fn read_then<D: Destination>(
        &self,
        offset: u64,
        destination: D,
        then: impl FnOnce(D, Result<()>) + Send + 'static,
    ) {
        match self.device() {
            Ok(file) => self.runtime.submit(Request::read(file, offset, destination, then)),
            Err(error) => then(destination, Err(error)),
        }
    }

    /// Fills the memory of `job` and then finishes it, like [`read_then`](Self::read_then) without an allocation.
    pub fn run_read(&self, offset: u64, job: Box<impl ReadJob>) {
        match self.device() {
            Ok(file) => self.runtime.submit(Request::read_job(file, offset, job)),
            Err(error) => job.finish(Err(error)),
        }
    }

    /// Fills `destination` and gives it back.
    pub fn read<D: Destination>(
        &self,
        offset: u64,
        destination: D,
    ) -> impl Future<Output = Result<D>> + use<D> {
        let (sender, receiver) = oneshot::channel();
        self.read_then(offset, destination, |destination, result| {
            let _ = sender.send(result.map(|()| destination));
        });
        received(receiver)
    }

    /// Reads whole blocks, and leaves zeroes for those that the device fails to read. It returns the first such
    /// failure too.
    pub async fn read_around_errors(
        &self,
        offset: u64,
        len: usize,
    ) -> Result<(Buffer, Option<Error>)> {
        match self.read(offset, Buffer::zeroed(len)).await {
            Err(error) if error.kind() == ErrorKind::Io => {}
            whole => return whole.map(|bytes| (bytes, None)),
        }
        let (mut bytes, mut failure) = (Buffer::zeroed(len), None);
        for (block, offset) in bytes.chunks_mut(BLOCK_SIZE).zip((offset..).step_by(BLOCK_SIZE)) {
            match self.read(offset, Buffer::zeroed(BLOCK_SIZE)).await {
                Ok(read) => block.copy_from_slice(&read),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Ok((bytes, failure))
    }

    /// Writes `source` and gives it back. The bytes are durable after the next [`sync`](Self::sync).
    pub fn write<S: AsRef<[u8]> + Send + 'static>(
        &self,
        offset: u64,
        source: S,
    ) -> impl Future<Output = Result<S>> + use<S> {
        self.start_write(offset, source, false, Priority::Background)
    }

    /// Writes `source` and gives it back once these bytes, and no others, are sure to be durable.
    pub fn write_durably<S: AsRef<[u8]> + Send + 'static>(
        &self,
        offset: u64,
        source: S,
        priority: Priority,
    ) -> impl Future<Output = Result<S>> + use<S> {
        self.start_write(offset, source, true, priority)
    }

    fn start_write<S: AsRef<[u8]> + Send + 'static>(
        &self,
        offset: u64,
        source: S,
        durably: bool,
        priority: Priority,
    ) -> impl Future<Output = Result<S>> + use<S> {
        let (sender, receiver) = oneshot::channel();
        let sharer = self.sharer.clone().filter(|_| durably);
        if let Ok(file) = self.device() {
            let ticket = sharer.as_deref().map(Sharer::begin);
            let then = |source, result: Result<()>| {
                ticket.into_iter().for_each(|ticket| ticket.end(&result));
                drop(sender.send(result.map(|()| source)));
            };
            self.runtime.submit(Request::write(file, offset, source, durably, priority, then));
        }
        confirmed(receiver, sharer)
    }

    /// Makes every completed write and the file's length durable.
    pub async fn sync(&self) -> Result<()> {
        let (sender, receiver) = oneshot::channel();
        let ticket = self.sharer.as_deref().map(Sharer::begin);
        self.runtime.submit(Request::sync(self.device()?, |result| {
            ticket.into_iter().for_each(|ticket| ticket.end(&result));
            drop(sender.send(result));
        }));
        confirmed(receiver, self.sharer.clone()).await
    }

    /// The length in bytes.
    pub async fn size(&self) -> Result<u64> {
        self.blocking("inspect", |device| device.len()).await
    }

    /// The bytes that the file's volume has left. A quota may allow less. If there is no telling, the
    /// answer is more than any volume has, and yet small enough to add lengths to.
    pub async fn free_space(&self) -> Result<u64> {
        const UNLIMITED: u64 = 1 << 60;
        let free = self.blocking("inspect", |device| Ok(device.free_space())).await?;
        Ok(free.map_or(UNLIMITED, |free| free.min(UNLIMITED)))
    }

    /// Gives the space of a range back to the volume, where the file system can do that. The range
    /// then reads as zeroes or as what it held.
    pub async fn punch_hole(&self, range: std::ops::Range<u64>) -> Result<()> {
        self.blocking("free a part of", move |device| device.punch_hole(range)).await
    }

    /// Shrinks the file, or grows it with space reserved. Without room, it keeps its length.
    pub async fn resize(&self, len: u64) -> Result<()> {
        self.blocking("resize", move |device| device.resize(len)).await
    }

    /// Makes a blocking call away from the workers. `verb` names it in an error.
    pub(super) async fn blocking<T: Send + 'static>(
        &self,
        verb: &'static str,
        call: impl FnOnce(&dyn Device) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let file = self.device()?;
        let result = self.runtime.unblock(move || call(file.device())).await?;
        result.map_err(|error| Error::io(verb, &self.path, error))
    }

    /// Refuses new requests, waits for those in flight and releases the descriptor. A file that only
    /// shares its descriptor leaves the waiting to the owner.
    pub async fn close(&self) {
        let released = self.released.listen();
        let was_open = self.shards.iter().filter_map(|shard| shard.lock().take()).count() > 0;
        if was_open && self.sharer.is_none() {
            released.await;
        }
    }
}

async fn received<T>(receiver: oneshot::Receiver<Result<T>>) -> Result<T> {
    receiver.await.unwrap_or_else(|_| Err(Error::closed()))
}

/// The outcome of a sync or a write, which on a shared descriptor depends on the other users' too.
async fn confirmed<T>(
    receiver: oneshot::Receiver<Result<T>>,
    sharer: Option<Arc<Sharer>>,
) -> Result<T> {
    let outcome = received(receiver).await;
    let Some(sharer) = sharer else { return outcome };
    let others = sharer.confirm().await;
    outcome.and_then(|value| others.map(|()| value))
}
