//! The threads that carry out requests with blocking calls where there is no io_uring.

use std::{collections::VecDeque, sync::Arc, thread::JoinHandle};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{supervisor, system::ThreadId};
use crate::backend::Request;

/// The most threads of a pool that serve each priority at once (*priority without starvation*).
const LIMITS: [usize; 3] = [16, 64, 16];
/// Each pool has a lock and threads of its own.
const WORKERS_PER_POOL: usize = 8;

pub(super) struct BlockingIo(Box<[Arc<ThreadPool>]>);

impl BlockingIo {
    pub(super) fn new(workers: usize) -> Self {
        Self((0..workers.div_ceil(WORKERS_PER_POOL)).map(|_| Arc::default()).collect())
    }

    /// Queues a request of this worker.
    pub(super) fn submit(&self, worker: usize, request: Request) {
        self.0[worker / WORKERS_PER_POOL].submit(request);
    }

    /// Finishes the queued requests and joins the threads.
    pub(super) fn stop(&self) {
        self.0.iter().for_each(|pool| pool.stop());
    }
}

#[derive(Default)]
#[repr(align(128))]
struct ThreadPool {
    state: Mutex<State>,
    arrived: Condvar,
}

#[derive(Default)]
struct State {
    queues: [VecDeque<Request>; 3],
    busy: [usize; 3],
    threads: Vec<JoinHandle<ThreadId>>,
    stopping: bool,
}

impl ThreadPool {
    /// Queues a request, and starts another thread if there is work for one and the limits allow
    /// it.
    fn submit(self: &Arc<Self>, request: Request) {
        let mut state = self.state.lock();
        state.queues[request.priority() as usize].push_back(request);
        let wanted = (0..3).map(|at| LIMITS[at].min(state.busy[at] + state.queues[at].len())).sum();
        if state.threads.len() >= wanted {
            self.arrived.notify_one();
            return;
        }
        let threads = self.clone();
        match supervisor::spawn("yieldstore-io".into(), move || threads.serve()) {
            Ok(thread) => state.threads.push(thread),
            // With no thread to be had, the worker makes the call itself.
            Err(_) => drop(Self::serve_one(&mut state)),
        }
    }

    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            if Self::serve_one(&mut state).is_none() {
                if state.stopping {
                    return;
                }
                self.arrived.wait(&mut state);
            }
        }
    }

    /// Carries out the most urgent request whose priority has a thread to spare, if there is one.
    fn serve_one(state: &mut MutexGuard<'_, State>) -> Option<()> {
        let class =
            (0..3).find(|&at| state.busy[at] < LIMITS[at] && !state.queues[at].is_empty())?;
        let request = state.queues[class].pop_front()?;
        state.busy[class] += 1;
        MutexGuard::unlocked(state, || request.carry_out());
        state.busy[class] -= 1;
        Some(())
    }

    fn stop(&self) {
        let mut state = self.state.lock();
        state.stopping = true;
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        self.arrived.notify_all();
        threads.into_iter().for_each(supervisor::join);
    }
}
