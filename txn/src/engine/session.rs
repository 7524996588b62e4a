//! The references that keep a database open.

use std::sync::Arc;

use yieldstore_runtime::{Runtime, local};

use super::Engine;

/// One thread's share in an open database. Transactions count their references on this and not on
/// the engine, so that beginning one writes no cache line that another core does.
#[repr(align(128))]
pub(crate) struct Session {
    engine: Arc<Engine>,
    shard: usize,
    _open: Arc<CloseOnDrop>,
}

/// A session for each thread. The database closes when the last session is gone.
#[derive(Clone)]
pub(crate) struct Sessions(Box<[Arc<Session>]>);

struct CloseOnDrop(Arc<Engine>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close_on_drop();
    }
}

/// The number of sessions: a power of two, with room for as many threads again outside the workers.
pub(super) fn shards(runtime: &Runtime) -> usize {
    (2 * runtime.workers()).next_power_of_two().max(16)
}

impl Session {
    #[inline(always)]
    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// The list in which its snapshots are registered.
    #[inline(always)]
    pub(crate) fn shard(&self) -> usize {
        self.shard
    }
}

impl Sessions {
    pub(super) fn new(engine: Engine) -> Self {
        let engine = Arc::new(engine);
        let open = Arc::new(CloseOnDrop(engine.clone()));
        let session =
            |shard| Arc::new(Session { engine: engine.clone(), shard, _open: open.clone() });
        Self((0..shards(engine.runtime())).map(session).collect())
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.0[0].engine
    }

    /// The calling thread's session.
    #[inline]
    pub(crate) fn local(&self) -> &Arc<Session> {
        &self.0[local::thread_index() & (self.0.len() - 1)]
    }
}
