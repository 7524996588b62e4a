//! An open file and its asynchronous calls.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use crossbeam_utils::CachePadded;
use futures_channel::oneshot;
use parking_lot::Mutex;

use crate::{
    Destination, Error, Priority, Result, Runtime, Signal, backend::Device, local, request::Request,
};

const MAX_TICKETS: usize = 32;

/// An open file. Offsets, lengths and memory are aligned to [`BLOCK_SIZE`](crate::BLOCK_SIZE).
///
/// A transfer starts when its method is called, not when its future is first polled.
pub struct File {
    runtime: Runtime,
    path: PathBuf,
    /// One for each lane, so that a request counts no reference that other threads do.
    tickets: Box<[CachePadded<Mutex<Option<Ticket>>>]>,
    released: Arc<Signal>,
}

/// Keeps the descriptor open while a request is in flight.
#[derive(Clone)]
pub(crate) struct Ticket(Arc<CachePadded<Arc<Open>>>);

struct Open {
    device: Arc<dyn Device>,
    path: PathBuf,
    /// Declared after `device`, so that it signals once the descriptor is closed.
    _released: NotifyOnDrop,
}

struct NotifyOnDrop(Arc<Signal>);

impl Drop for NotifyOnDrop {
    fn drop(&mut self) {
        self.0.notify();
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // A child between fork and exec shares the lock, so closing alone would not release it.
        self.device.unlock();
    }
}

impl Ticket {
    pub(crate) fn device(&self) -> &dyn Device {
        &*self.0.device
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.path
    }
}

impl File {
    pub(crate) fn new(runtime: Runtime, path: PathBuf, device: Arc<dyn Device>) -> Self {
        let released = Arc::new(Signal::default());
        let open = Open { device, path: path.clone(), _released: NotifyOnDrop(released.clone()) };
        let open = Arc::new(open);
        let ticket = |_| Mutex::new(Some(Ticket(Arc::new(CachePadded::new(open.clone()))))).into();
        Self {
            tickets: (0..runtime.workers().min(MAX_TICKETS)).map(ticket).collect(),
            runtime,
            path,
            released,
        }
    }

    /// The path, for messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn ticket(&self) -> Result<Ticket> {
        self.tickets[local::thread_index() % self.tickets.len()]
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
        match self.ticket() {
            Ok(ticket) => self.runtime.submit(Request::read(ticket, offset, destination, then)),
            Err(error) => then(destination, Err(error)),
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
        if let Ok(ticket) = self.ticket() {
            let then = |source, result: Result<()>| drop(sender.send(result.map(|()| source)));
            self.runtime.submit(Request::write(ticket, offset, source, durably, priority, then));
        }
        received(receiver)
    }

    /// Makes every completed write and the file's length durable.
    pub async fn sync(&self) -> Result<()> {
        let (sender, receiver) = oneshot::channel();
        self.runtime.submit(Request::sync(self.ticket()?, |result| drop(sender.send(result))));
        received(receiver).await
    }

    /// The length in bytes.
    pub async fn size(&self) -> Result<u64> {
        self.blocking("inspect", |device| device.len()).await
    }

    /// Shrinks the file, or grows it with space reserved.
    pub async fn resize(&self, len: u64) -> Result<()> {
        self.blocking("resize", move |device| device.resize(len)).await
    }

    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        verb: &'static str,
        call: impl FnOnce(&dyn Device) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let ticket = self.ticket()?;
        let result = self.runtime.unblock(move || call(ticket.device())).await?;
        result.map_err(|error| Error::io(verb, &self.path, error))
    }

    /// Refuses new requests, waits for those in flight and releases the descriptor.
    pub async fn close(&self) {
        let released = self.released.listen();
        if self.tickets.iter().filter_map(|ticket| ticket.lock().take()).count() > 0 {
            released.await;
        }
    }
}

async fn received<T>(receiver: oneshot::Receiver<Result<T>>) -> Result<T> {
    receiver.await.unwrap_or_else(|_| Err(Error::closed()))
}
