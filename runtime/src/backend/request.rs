//! One read, write or sync on its way to a back end.

use std::io;

#[cfg(linux)]
use io_uring::{opcode, squeue, types::Fd};

use super::{Destination, DeviceRef, Region, destination::total_len};
use crate::{Error, Result};

/// The order in which waiting requests are served (*priority without starvation*).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Priority {
    /// A commit is waiting.
    Log,
    /// A task is waiting.
    Read,
    /// Nobody is waiting yet.
    Background,
}

/// What a request asks of the kernel, with the memory involved.
enum Action<'a> {
    Read(&'a mut dyn Destination),
    Write { bytes: &'a [u8], durably: bool },
    Sync,
}

/// A read's memory, together with what is done once that is filled. Its owner can use the box again.
pub trait ReadJob: Destination {
    /// Called once, on a worker or by whoever fails the request.
    fn finish(self: Box<Self>, result: Result<()>);
}

/// A request's memory and its completion callback, with their types erased.
trait Operation: Send {
    fn action(&mut self) -> Action<'_>;
    fn complete(self: Box<Self>, result: Result<()>);
}

impl<J: ReadJob> Operation for J {
    fn action(&mut self) -> Action<'_> {
        Action::Read(self)
    }

    fn complete(self: Box<Self>, result: Result<()>) {
        self.finish(result);
    }
}

struct Read<D, F> {
    destination: D,
    then: F,
}

struct Write<S, F> {
    source: S,
    durably: bool,
    then: F,
}

struct Sync<F> {
    then: F,
}

impl<D: Destination, F: FnOnce(D, Result<()>) + Send> Operation for Read<D, F> {
    fn action(&mut self) -> Action<'_> {
        Action::Read(&mut self.destination)
    }

    fn complete(self: Box<Self>, result: Result<()>) {
        (self.then)(self.destination, result);
    }
}

impl<S: AsRef<[u8]> + Send, F: FnOnce(S, Result<()>) + Send> Operation for Write<S, F> {
    fn action(&mut self) -> Action<'_> {
        Action::Write { bytes: self.source.as_ref(), durably: self.durably }
    }

    fn complete(self: Box<Self>, result: Result<()>) {
        (self.then)(self.source, result);
    }
}

impl<F: FnOnce(Result<()>) + Send> Operation for Sync<F> {
    fn action(&mut self) -> Action<'_> {
        Action::Sync
    }

    fn complete(self: Box<Self>, result: Result<()>) {
        (self.then)(result);
    }
}

/// A read, write or sync that a back end must carry out or fail (*requests complete once*). It
/// holds the buffer and the descriptor until then (*requests own their memory*).
pub(crate) struct Request {
    file: DeviceRef,
    operation: Box<dyn Operation>,
    offset: u64,
    /// The bytes that earlier, short transfers have already moved.
    done: usize,
    /// For a read into several parts: the address and length of each, laid out as `iovec`s.
    #[cfg_attr(not(linux), expect(dead_code, reason = "only io_uring scatters"))]
    scatter: Vec<[usize; 2]>,
    priority: Priority,
}

impl Request {
    pub(crate) fn read<D: Destination>(
        file: DeviceRef,
        offset: u64,
        destination: D,
        then: impl FnOnce(D, Result<()>) + Send + 'static,
    ) -> Self {
        let operation = Box::new(Read { destination, then });
        Self { file, operation, offset, done: 0, scatter: Vec::new(), priority: Priority::Read }
    }

    pub(crate) fn read_job(file: DeviceRef, offset: u64, operation: Box<impl ReadJob>) -> Self {
        Self { file, operation, offset, done: 0, scatter: Vec::new(), priority: Priority::Read }
    }

    pub(crate) fn write<S: AsRef<[u8]> + Send + 'static>(
        file: DeviceRef,
        offset: u64,
        source: S,
        durably: bool,
        priority: Priority,
        then: impl FnOnce(S, Result<()>) + Send + 'static,
    ) -> Self {
        Self {
            file,
            operation: Box::new(Write { source, durably, then }),
            offset,
            done: 0,
            scatter: Vec::new(),
            priority,
        }
    }

    pub(crate) fn sync(file: DeviceRef, then: impl FnOnce(Result<()>) + Send + 'static) -> Self {
        let operation = Box::new(Sync { then });
        Self {
            file,
            operation,
            offset: 0,
            done: 0,
            scatter: Vec::new(),
            priority: Priority::Background,
        }
    }

    pub(crate) fn priority(&self) -> Priority {
        self.priority
    }

    /// Whether io_uring can serve it. Any other request needs [`call`](Self::call).
    #[cfg(linux)]
    pub(crate) fn has_descriptor(&self) -> bool {
        self.file.device().descriptor().is_some()
    }

    /// See [`Destination::is_ahead`].
    pub(crate) fn is_ahead(&mut self) -> bool {
        matches!(self.operation.action(), Action::Read(destination) if destination.is_ahead())
    }

    /// Describes the rest of the request to io_uring. The entry points only into the heap, so
    /// it stays valid while the request is moved about but otherwise left alone.
    #[cfg(linux)]
    pub(crate) fn ring_entry(&mut self) -> squeue::Entry {
        let file = Fd(self.file.device().descriptor().unwrap_or(-1));
        let offset = self.offset + self.done as u64;
        match self.operation.action() {
            Action::Read(destination) if destination.parts() > 1 => {
                const { assert!(size_of::<libc::iovec>() == size_of::<[usize; 2]>()) };
                self.scatter.clear();
                let (mut at, len) = (self.done, total_len(destination));
                while at < len {
                    let region = Region::after(destination, at);
                    self.scatter.push([region.start().expose_provenance(), region.len()]);
                    at += region.len();
                }
                opcode::Readv::new(file, self.scatter.as_ptr().cast(), self.scatter.len() as u32)
                    .offset(offset)
                    .build()
            }
            Action::Read(destination) => {
                let region = Region::after(destination, self.done);
                opcode::Read::new(file, region.start(), region.len() as u32).offset(offset).build()
            }
            Action::Write { bytes, durably } => {
                let rest = &bytes[self.done..];
                let flags = if durably { libc::RWF_DSYNC } else { 0 };
                let write = opcode::Write::new(file, rest.as_ptr(), rest.len() as u32);
                write.offset(offset).rw_flags(flags).build()
            }
            Action::Sync => {
                opcode::Fsync::new(file).flags(io_uring::types::FsyncFlags::DATASYNC).build()
            }
        }
    }

    /// Makes one blocking call for the rest of the request.
    pub(crate) fn call(&mut self) -> io::Result<usize> {
        let device = self.file.device();
        let offset = self.offset + self.done as u64;
        match self.operation.action() {
            Action::Read(destination) => device.read(offset, Region::after(destination, self.done)),
            Action::Write { bytes, durably } => device.write(offset, &bytes[self.done..], durably),
            Action::Sync => device.sync().map(|()| 0),
        }
    }

    /// Makes blocking calls until it has finished.
    pub(crate) fn carry_out(self) {
        let mut next = Some(self);
        while let Some(mut request) = next {
            let outcome = request.call();
            next = request.advance(outcome);
        }
    }

    /// Accounts for one call's outcome. Gives the request back if it needs another.
    pub(crate) fn advance(mut self, outcome: io::Result<usize>) -> Option<Self> {
        use io::ErrorKind::{Interrupted, UnexpectedEof, WouldBlock, WriteZero};
        let (verb, len, no_progress) = match self.operation.action() {
            Action::Read(destination) => ("read", total_len(destination), UnexpectedEof),
            Action::Write { bytes, .. } => ("write", bytes.len(), WriteZero),
            Action::Sync => ("sync", 0, WriteZero),
        };
        let result = match outcome {
            Ok(count) if self.done + count >= len => Ok(()),
            Ok(0) => Err(no_progress.into()),
            Ok(count) => {
                self.done += count;
                return Some(self);
            }
            Err(error) if matches!(error.kind(), Interrupted | WouldBlock) => return Some(self),
            Err(error) => Err(error),
        };
        let result = result.map_err(|error| Error::io(verb, self.file.path(), error));
        self.finish(result);
        None
    }

    /// Hands the memory and the result to whoever made the request.
    pub(crate) fn finish(self, result: Result<()>) {
        self.operation.complete(result);
    }
}
