//! One worker's io_uring ring.
#![allow(unsafe_code)]

use std::{
    collections::VecDeque,
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

use io_uring::IoUring;
use slab::Slab;

use crate::{Priority, backend::Request};

const SUBMISSION_ENTRIES: u32 = 512;
const COMPLETION_ENTRIES: u32 = 8192;
/// The most requests of each priority in the kernel at once (*priority without starvation*).
/// Background writes get few, because whatever is in the device's queue stands in front of the next
/// log write.
const LIMITS: [usize; 3] = [256, 4096, 64];

/// The most reads in one system call. The kernel spends microseconds on each, and a commit that has
/// become durable meanwhile has to wait for the call to return.
const READS_PER_TURN: usize = 32;

const _: () = assert!(LIMITS[0] + LIMITS[1] + LIMITS[2] <= COMPLETION_ENTRIES as usize);

pub(super) struct Ring {
    ring: IoUring,
    waiting: [VecDeque<Request>; 3],
    in_flight: Slab<Request>,
    /// The requests in flight, for each priority.
    counts: [usize; 3],
    /// The reads that the kernel has done, and whose pages are yet to be checked and handed over.
    arrived: VecDeque<(usize, i32)>,
}

impl Ring {
    pub(super) fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETION_ENTRIES);
        // Kernels before 5.19 lack the flags that spare the worker an interrupt per completion.
        let ring = (builder.clone().setup_coop_taskrun().setup_taskrun_flag())
            .build(SUBMISSION_ENTRIES)
            .or_else(|_| builder.build(SUBMISSION_ENTRIES))?;
        Ok(Self {
            ring,
            waiting: Default::default(),
            in_flight: Slab::new(),
            counts: [0; 3],
            arrived: VecDeque::new(),
        })
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: The ring keeps its descriptor open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }

    pub(super) fn push(&mut self, request: Request) {
        self.waiting[request.priority() as usize].push_back(request);
    }

    /// Submits what is waiting, and completes what is done but only about `max_reads` reads. Says
    /// whether another call has work.
    pub(super) fn turn(&mut self, max_reads: usize) -> bool {
        let mut submission = self.ring.submission();
        for (class, waiting) in self.waiting.iter_mut().enumerate() {
            let per_turn =
                if class == Priority::Read as usize { READS_PER_TURN } else { LIMITS[class] };
            let limit = LIMITS[class].min(self.counts[class] + per_turn);
            while self.counts[class] < limit
                && !submission.is_full()
                && let Some(mut request) = waiting.pop_front()
            {
                let entry = request.ring_entry().user_data(self.in_flight.vacant_key() as u64);
                self.in_flight.insert(request);
                self.counts[class] += 1;
                // SAFETY: The request owns the entry's memory and descriptor (*requests own their
                // memory*). It stays untouched in `in_flight` until its completion arrives, which
                // `drop` waits for.
                unsafe { submission.push(&entry) }.expect("the queue has room");
            }
        }
        let must_enter = !submission.is_empty() || submission.taskrun();
        drop(submission);
        if must_enter {
            self.enter(0);
        }
        let completed = self.reap(max_reads);
        completed
            || !self.ring.submission().is_empty()
            || (0..3).any(|at| self.counts[at] < LIMITS[at] && !self.waiting[at].is_empty())
    }

    /// Submits the queued entries and waits for `wait_for` completions. The call fails only for
    /// passing reasons, such as a signal or a lack of kernel memory, and the entries then stay
    /// queued for the next one.
    fn enter(&mut self, wait_for: u32) {
        const GET_EVENTS: u32 = 1;
        let count = self.ring.submission().len() as u32;
        // SAFETY: The call takes no argument pointer, and `turn` vouches for the queued entries.
        let _ = unsafe { self.ring.submitter().enter::<()>(count, wait_for, GET_EVENTS, None) };
    }

    /// Completes all finished writes and syncs, and about `max_reads` of the finished reads. Says
    /// whether there were any.
    fn reap(&mut self, max_reads: usize) -> bool {
        let mut any = false;
        while let Some(entry) = { self.ring.completion().next() } {
            let (key, result) = (entry.user_data() as usize, entry.result());
            if self.in_flight[key].priority() == Priority::Read {
                self.arrived.push_back((key, result));
            } else {
                self.complete(key, result);
            }
            any = true;
        }
        any |= !self.arrived.is_empty();
        // A long queue of reads shrinks by a 256th in each turn even if `max_reads` is tiny, so
        // that none waits for ever.
        for _ in 0..max_reads.max(self.arrived.len() / 256) {
            let Some((key, result)) = self.arrived.pop_front() else { break };
            self.complete(key, result);
        }
        any
    }

    fn complete(&mut self, key: usize, result: i32) {
        let mut request = self.in_flight.remove(key);
        let class = request.priority() as usize;
        self.counts[class] -= 1;
        let outcome = match usize::try_from(result) {
            Ok(count) => Ok(count),
            // We never cancel a request. The kernel gives this error when it could start no thread
            // for one, which therefore never ran and is made as a blocking call.
            Err(_) if -result == libc::ECANCELED => request.call(),
            Err(_) => Err(io::Error::from_raw_os_error(-result)),
        };
        if let Some(unfinished) = request.advance(outcome) {
            self.waiting[class].push_front(unfinished);
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.turn(usize::MAX) || !self.in_flight.is_empty() {
            self.enter(u32::from(!self.in_flight.is_empty()));
        }
    }
}
