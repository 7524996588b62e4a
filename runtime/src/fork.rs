//! What a child of `fork` may do with the databases that it inherits: nothing.
//!
//! The child has none of the workers, so it cannot wait for them, and any lock may have been held at
//! the moment of the fork. It shares the parent's descriptors, so a destructor could release the
//! parent's file locks. Inherited state is therefore refused with an error, and leaked when dropped.
#![allow(unsafe_code)]

use std::{
    cell::Cell,
    collections::BTreeSet,
    io,
    os::fd::{AsRawFd, RawFd},
    sync::{
        Mutex, MutexGuard, Once, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use crate::{Error, ErrorKind, Result};

/// How many forks lie between the first process and this one.
static DEPTH: AtomicU32 = AtomicU32::new(0);
/// The descriptors of every [`Uninherited`]. The lock is the standard library's, because
/// releasing one of `parking_lot` may take another lock, which the child could find held for ever.
static UNINHERITED: Mutex<BTreeSet<RawFd>> = Mutex::new(BTreeSet::new());

thread_local! {
    /// The forking thread holds the lock across the fork, so that the child finds the set whole.
    static HELD: Cell<Option<MutexGuard<'static, BTreeSet<RawFd>>>> = const { Cell::new(None) };
}

fn uninherited() -> MutexGuard<'static, BTreeSet<RawFd>> {
    UNINHERITED.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let _ = HELD.try_with(|held| held.set(Some(uninherited())));
}

extern "C" fn in_parent() {
    let _ = HELD.try_with(Cell::take);
}

extern "C" fn in_child() {
    DEPTH.fetch_add(1, Relaxed);
    let Ok(Some(mut descriptors)) = HELD.try_with(Cell::take) else { return };
    for &descriptor in descriptors.iter() {
        // SAFETY: The descriptor's owner is bound to the parent, so here it neither uses nor closes it.
        unsafe { libc::close(descriptor) };
    }
    // Freeing memory is not safe in a fork handler.
    std::mem::forget(std::mem::take(&mut *descriptors));
}

/// Tells a process from those that it was forked from. Unlike its id, this costs no system call.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Process(u32);

impl Process {
    /// The calling process.
    #[inline]
    pub fn current() -> Self {
        static HANDLERS: Once = Once::new();
        // SAFETY: The handlers do not unwind, and the child's makes only async-signal-safe calls.
        HANDLERS.call_once(|| unsafe {
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
        });
        Self(DEPTH.load(Relaxed))
    }

    /// Whether this is the calling process, and not one of its ancestors.
    #[inline(always)]
    pub fn is_current(self) -> bool {
        self.0 == DEPTH.load(Relaxed)
    }

    /// Fails unless this is the calling process.
    #[inline(always)]
    pub fn check(self) -> Result<()> {
        if self.is_current() { Ok(()) } else { Err(inherited()) }
    }
}

#[cold]
fn inherited() -> Error {
    let message = "this handle was inherited through fork, and works only in the process that made \
                   it; open the database after forking, in one process at a time";
    Error::new(ErrorKind::Closed, message)
}

/// A value that only the process that made it can use or drop.
#[derive(Debug)]
pub struct ProcessBound<T> {
    owner: Process,
    value: Option<T>,
}

impl<T> ProcessBound<T> {
    /// Binds `value` to the calling process.
    #[inline]
    pub fn new(value: T) -> Self {
        Self { owner: Process::current(), value: Some(value) }
    }

    /// Makes another value of the same process from this one. In a child, `make` is not called, and
    /// the result refuses every use as this one does.
    #[inline]
    pub fn derive<'a, U>(&'a self, make: impl FnOnce(&'a T) -> U) -> ProcessBound<U> {
        ProcessBound { owner: self.owner, value: self.get().ok().map(make) }
    }

    /// The value, except in a child.
    #[inline(always)]
    pub fn get(&self) -> Result<&T> {
        self.value.as_ref().filter(|_| self.owner.is_current()).ok_or_else(inherited)
    }

    /// The value to change, except in a child.
    #[inline(always)]
    pub fn get_mut(&mut self) -> Result<&mut T> {
        self.value.as_mut().filter(|_| self.owner.is_current()).ok_or_else(inherited)
    }

    /// Gives up the value, except in a child.
    #[inline]
    pub fn into_inner(mut self) -> Result<T> {
        self.value.take_if(|_| self.owner.is_current()).ok_or_else(inherited)
    }
}

impl<T> Drop for ProcessBound<T> {
    #[inline]
    fn drop(&mut self) {
        if !self.owner.is_current() {
            std::mem::forget(self.value.take());
        }
    }
}

/// An open file or socket that is closed in every child. A child that kept a file would also keep its
/// lock, and so keep everybody out of the database after the parent has died. One that kept a socket would
/// leave those who connect to it waiting.
pub struct Uninherited<T: AsRawFd>(ProcessBound<T>);

impl<T: AsRawFd> Uninherited<T> {
    /// No fork happens while `open` runs.
    pub fn open(open: impl FnOnce() -> io::Result<T>) -> io::Result<Self> {
        let owner = Process::current();
        let mut descriptors = uninherited();
        let opened = open()?;
        descriptors.insert(opened.as_raw_fd());
        Ok(Self(ProcessBound { owner, value: Some(opened) }))
    }

    /// The file or socket, except in a child.
    #[inline]
    pub fn get(&self) -> io::Result<&T> {
        self.0.get().map_err(io::Error::other)
    }
}

impl<T: AsRawFd> Drop for Uninherited<T> {
    fn drop(&mut self) {
        if let Ok(opened) = self.0.get() {
            uninherited().remove(&opened.as_raw_fd());
        }
    }
}
