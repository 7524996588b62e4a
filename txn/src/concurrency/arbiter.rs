//! The arbiter, which lines up the transactions that want the same row.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::*, fence},
    },
    time::Duration,
};

use futures_util::future::{Either, join_all, select};
use parking_lot::Mutex;
use yieldstore_runtime::{Result, Runtime};

use super::{
    Admission, Goal, Request, RowId, Scope, Verdict,
    hints::Hints,
    queues::{Queues, TICK, Ticket},
};
use crate::{catalog::TableId, mvcc::VersionStore, row::WriterId};

/// For how long a contender may do nothing while others wait for its turns, unless it is given more.
const GRACE: Duration = Duration::from_secs(1);
/// An attempt may have been long only because it waited, which must not earn it much more.
const MAX_EXTRA_GRACE: Duration = Duration::from_secs(60);
/// With more contenders than this, the database is *crowded*.
const CROWD: usize = 8;
/// In a crowd, this many tickets pass before the priority is cheap again.
const TICKETS_BETWEEN_PRIORITIES: u64 = 4096;

pub(crate) struct Arbiter {
    runtime: Runtime,
    store: Arc<VersionStore>,
    hints: Arc<Hints>,
    queues: Mutex<Queues>,
    next_ticket: AtomicU64,
    /// The ticket from which on the priority is cheap even in a crowd.
    priority_is_cheap_from: AtomicU64,
    /// The open writers up to this stamp have outlasted a wait for them, and get no second one.
    lingering_up_to: AtomicU64,
}

/// A transaction that has met another. It keeps its ticket through all its attempts, and gives up
/// its turns when it is dropped.
pub(crate) struct Contender {
    arbiter: Arc<Arbiter>,
    ticket: Ticket,
    progress: Arc<AtomicU64>,
}

impl Arbiter {
    pub(crate) fn new(runtime: Runtime, store: Arc<VersionStore>) -> Arc<Self> {
        let hints = Arc::new(Hints::default());
        Arc::new(Self {
            runtime,
            store,
            queues: Mutex::new(Queues::new(hints.clone())),
            hints,
            next_ticket: AtomicU64::new(0),
            priority_is_cheap_from: AtomicU64::new(0),
            lingering_up_to: AtomicU64::new(0),
        })
    }

    /// Draws a ticket.
    pub(crate) fn contender(self: &Arc<Self>) -> Arc<Contender> {
        let ticket = Ticket(self.next_ticket.fetch_add(1, Relaxed));
        let progress = Arc::new(AtomicU64::new(0));
        self.queues.lock().join(ticket, progress.clone(), GRACE);
        Arc::new(Contender { arbiter: self.clone(), ticket, progress })
    }

    /// Whether `writer`, which has its slot, may write a row that is not yet its own. Only a write
    /// that `takes_turns` can be out of turn.
    #[inline(always)]
    pub(crate) fn admit(
        &self,
        (table, key): (TableId, &[u8]),
        writer: WriterId,
        contender: Option<&Contender>,
        takes_turns: bool,
    ) -> Admission {
        if !self.hints.is_contested() {
            return Admission::Granted;
        }
        self.admit_in_contest((table, key), writer, contender, takes_turns)
    }

    #[cold]
    fn admit_in_contest(
        &self,
        (table, key): (TableId, &[u8]),
        writer: WriterId,
        contender: Option<&Contender>,
        takes_turns: bool,
    ) -> Admission {
        if !(self.hints.has_priority() || takes_turns && self.hints.has_queue(table, key)) {
            return Admission::Granted;
        }
        let ticket = contender.map(|contender| contender.ticket);
        self.queues.lock().admit(
            RowId::new(table, key),
            writer,
            ticket,
            takes_turns,
            self.store.oracle(),
        )
    }

    /// Serves the queues of a writer that has given up its slot.
    #[inline]
    pub(crate) fn writer_finished(&self, writer: WriterId) {
        // This pairs with the fence in `Queues::await_writer`.
        fence(SeqCst);
        if self.hints.is_awaited(writer) {
            self.change(|queues| queues.writer_finished(writer));
        }
    }

    /// Serves the queues of a writer that has gone back to a savepoint.
    pub(crate) fn writer_went_back(&self, writer: WriterId) {
        if self.hints.is_awaited(writer) {
            self.change(|queues| queues.writer_went_back(writer));
        }
    }

    /// Whether a short transaction may have the priority. Where many of them lose, giving it to each
    /// would run the whole database one transaction at a time.
    pub(crate) fn is_priority_cheap(&self) -> bool {
        self.next_ticket.load(Relaxed) >= self.priority_is_cheap_from.load(Relaxed)
            || self.queues.lock().members() <= CROWD
    }

    fn change<T>(&self, change: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.queues.lock();
        let outcome = change(&mut queues);
        let wakers = queues.take_wakers();
        drop(queues);
        wakers.into_iter().for_each(|waker| waker.wake());
        outcome
    }

    /// The watchdog, which is one timer for all waiters. It ends when nobody waits.
    async fn watch(self: Arc<Self>) {
        loop {
            self.runtime.sleep(TICK).await;
            let now = self.runtime.now();
            if self.store.pool().poison().is_set() || !self.change(|queues| queues.tick(now)) {
                return;
            }
        }
    }
}

impl Contender {
    /// Shows that its transaction is at work, so that it keeps its turns.
    #[inline]
    pub(crate) fn note_progress(&self) {
        self.progress.fetch_add(1, Relaxed);
    }

    /// Lets it be idle for `extra` longer than usual.
    pub(crate) fn extend_grace(&self, extra: Duration) {
        self.arbiter.queues.lock().set_grace(self.ticket, GRACE + extra.min(MAX_EXTRA_GRACE));
    }

    /// How often it has lost its turns by being idle.
    pub(crate) fn expiries(&self) -> u32 {
        self.arbiter.queues.lock().expiries(self.ticket)
    }

    /// Waits in a queue. A turn that is granted lasts until it is released, or taken from an idle holder.
    pub(crate) async fn wait(&self, request: Request) -> Result<Verdict> {
        let arbiter = &self.arbiter;
        let goal = request.goal.clone();
        arbiter.change(|queues| queues.begin_wait(self.ticket, request, arbiter.store.oracle()));
        let _leave_queue = EndWait(self);
        let verdict = poll_fn(|context| {
            let answer = arbiter.change(|queues| queues.poll(self.ticket, context.waker()));
            if answer.needs_watchdog {
                arbiter.runtime.spawn(arbiter.clone().watch());
            }
            if let (true, Goal::Row(row)) = (answer.should_warn, &goal) {
                tracing::warn!(
                    "a transaction in {} has waited for a second, because another has written {row} \
                     and is still open; if the waiting caller holds that open writer itself, it \
                     will wait for ever, so commit or drop it first, or set a limit with \
                     transact_within",
                    arbiter.store.path().display()
                );
            }
            answer.verdict
        });
        match select(verdict, pin!(arbiter.store.pool().poison().wait())).await {
            Either::Left((verdict, _)) => Ok(verdict),
            Either::Right((error, _)) => Err(error),
        }
    }

    /// Ends its turn at a row, if it has it. If `writer` has written the row, the next in line waits
    /// for that.
    pub(crate) fn pass_on(&self, row: RowId, writer: Option<WriterId>) {
        let goal = Goal::Row(row);
        self.arbiter.change(|queues| {
            if let Some(writer) = writer {
                queues.await_writer(&goal, writer, self.arbiter.store.oracle());
            }
            queues.release(self.ticket, &goal);
        });
    }

    /// Ends all its turns, and its priority.
    pub(crate) fn release_all(&self) {
        self.arbiter.change(|queues| queues.release_all(self.ticket));
    }

    /// Holds back new writers of `scope`, and gives those that are open up to `patience` to finish.
    /// It must have been granted [`Goal::Priority`].
    pub(crate) async fn reserve(&self, scope: Scope, patience: Duration) {
        let arbiter = &*self.arbiter;
        let oracle = arbiter.store.oracle();
        let later = arbiter.next_ticket.load(Relaxed) + TICKETS_BETWEEN_PRIORITIES;
        arbiter.priority_is_cheap_from.store(later, Relaxed);

        // Nothing says which tables an open writer has written, so this waits for all of them. One
        // that stays open, such as an upload, must not slow every transaction that gets the priority.
        let lingering_up_to = arbiter.lingering_up_to.load(Relaxed);
        let open = arbiter.change(|queues| queues.reserve(self.ticket, scope, oracle));
        let awaited: Vec<_> = open.into_iter().filter(|it| it.stamp.0 > lingering_up_to).collect();
        let poison = arbiter.store.pool().poison();
        let finished = join_all(awaited.iter().map(|&writer| oracle.wait_for(writer, poison)));
        if let Either::Right(_) = select(finished, pin!(arbiter.runtime.sleep(patience))).await {
            let latest = awaited.iter().map(|writer| writer.stamp.0).max();
            arbiter.lingering_up_to.fetch_max(latest.unwrap_or(0), Relaxed);
        }
        self.note_progress();
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        self.arbiter.change(|queues| queues.leave(self.ticket));
    }
}

/// Takes a contender out of its queue if the future that waits there is dropped.
struct EndWait<'a>(&'a Contender);

impl Drop for EndWait<'_> {
    fn drop(&mut self) {
        self.0.arbiter.change(|queues| queues.end_wait(self.0.ticket));
    }
}
