//! The arbiter's state: who waits for what, and whose turn it is.
//!
//! It never blocks and reads no clock. Time passes in [`Queues::tick`], and the tasks to wake are
//! handed out by [`Queues::take_wakers`], so that they are woken outside the lock.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::*, fence},
    },
    task::{Poll, Waker},
    time::Duration,
};

use yieldstore_runtime::test_hooks::{self, Rare};

use super::{Admission, Goal, Request, RowId, Scope, Verdict, hints::Hints};
use crate::{
    mvcc::Oracle,
    row::{Timestamp, WriterId},
};

/// How often the watchdog runs while anybody waits.
pub(super) const TICK: Duration = Duration::from_millis(50);
/// A waiter that has not answered a call for this many ticks is absent.
const TICKS_TO_ANSWER: u32 = 3;
/// A queue that has waited this many ticks for one writer is stuck.
const TICKS_UNTIL_STUCK: u32 = 20;
/// For how long a first priority may hold writers back, however busy its holder is.
const PRIORITY_LIMIT: Duration = Duration::from_secs(60);

/// A contender's place in every queue. The lower goes first (*oldest first*).
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Ticket(pub(super) u64);

/// Those who want one row, or the priority. It is *free* while it has no holder and no writer, and
/// its first waiter may then take the turn.
#[derive(Default)]
struct Queue {
    waiting: BTreeSet<Ticket>,
    /// Whose turn it is.
    holder: Option<Ticket>,
    /// The open transaction that is known to have written the row.
    writer: Option<WriterId>,
    /// How long that writer has been waited for, and whether that has been reported.
    ticks_on_writer: u32,
    is_reported: bool,
}

impl Queue {
    /// Who may take the turn now.
    fn next(&self) -> Option<Ticket> {
        self.waiting.first().copied().filter(|_| self.holder.is_none() && self.writer.is_none())
    }
}

/// A contender.
struct Member {
    wait: Option<Wait>,
    turns: Vec<Goal>,
    /// As of its latest request.
    insists: bool,
    /// Its transaction raises this as it works.
    progress: Arc<AtomicU64>,
    progress_seen: u64,
    idle: Duration,
    /// For how long it may be idle while others wait for its turns.
    grace: Duration,
    /// How often it has lost its turns for that.
    expiries: u32,
}

struct Wait {
    request: Request,
    waker: Option<Waker>,
    /// The ticks since it was woken, unless it has been polled since.
    unanswered: Option<u32>,
    verdict: Option<Verdict>,
}

/// What the holder of [`Goal::Priority`] keeps others from writing.
struct Reservation {
    scope: Scope,
    /// Writers up to this stamp were open already, and may finish.
    since: Timestamp,
    /// For how long writers have been waiting for its end.
    contested_for: Duration,
}

/// What a poll of a waiter has found.
pub(super) struct Answer {
    pub(super) verdict: Poll<Verdict>,
    /// Set for one waiter of a queue that has become stuck.
    pub(super) should_warn: bool,
    /// Set if the caller has to start the watchdog.
    pub(super) needs_watchdog: bool,
}

pub(super) struct Queues {
    hints: Arc<Hints>,
    members: BTreeMap<Ticket, Member>,
    queues: BTreeMap<Goal, Queue>,
    /// The queues whose `writer` has this stamp.
    awaited: BTreeMap<Timestamp, Vec<Goal>>,
    /// The waiting members, by the stamps of their own writers.
    waiting_writers: BTreeMap<Timestamp, Ticket>,
    reservation: Option<Reservation>,
    is_watched: bool,
    wakers: Vec<Waker>,
}

/// Joining, waiting and leaving.
impl Queues {
    pub(super) fn new(hints: Arc<Hints>) -> Self {
        Self {
            hints,
            members: BTreeMap::new(),
            queues: BTreeMap::new(),
            awaited: BTreeMap::new(),
            waiting_writers: BTreeMap::new(),
            reservation: None,
            is_watched: false,
            wakers: Vec::new(),
        }
    }

    pub(super) fn take_wakers(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.wakers)
    }

    pub(super) fn members(&self) -> usize {
        self.members.len()
    }

    pub(super) fn join(&mut self, ticket: Ticket, progress: Arc<AtomicU64>, grace: Duration) {
        let member = Member {
            wait: None,
            turns: Vec::new(),
            insists: false,
            progress,
            progress_seen: 0,
            idle: Duration::ZERO,
            grace,
            expiries: 0,
        };
        self.members.insert(ticket, member);
    }

    pub(super) fn leave(&mut self, ticket: Ticket) {
        self.end_wait(ticket);
        self.release_all(ticket);
        self.members.remove(&ticket);
    }

    pub(super) fn set_grace(&mut self, ticket: Ticket, grace: Duration) {
        self.member(ticket).grace = grace;
    }

    pub(super) fn expiries(&mut self, ticket: Ticket) -> u32 {
        self.member(ticket).expiries
    }

    /// Puts a member into a queue. If it has that turn already, it goes back to its place.
    pub(super) fn begin_wait(&mut self, ticket: Ticket, request: Request, oracle: &Oracle) {
        let goal = request.goal.clone();
        let rival = request.rival;
        let own = request.writer;
        self.waiting_writers.extend(request.writer.map(|writer| (writer.stamp, ticket)));
        let member = self.member(ticket);
        member.insists = request.insists;
        member.wait = Some(Wait { request, waker: None, unanswered: None, verdict: None });
        self.queue(&goal).waiting.insert(ticket);
        // Nobody waits for a row that it has, so the member has gone back to a savepoint since.
        if own.is_some() && self.queue(&goal).writer == own {
            self.forget_writer(&goal);
        }
        if let Some(rival) = rival {
            self.await_writer(&goal, rival, oracle);
        }
        self.release(ticket, &goal);
        if let Some(next) = self.queue(&goal).next().filter(|&next| next != ticket) {
            self.call(next, None);
        }
        self.break_cycle(ticket);
    }

    /// Gives a waiter its turn if that has come, and otherwise keeps `waker` for when it may have.
    pub(super) fn poll(&mut self, ticket: Ticket, waker: &Waker) -> Answer {
        let wait = self.member(ticket).wait.as_mut().expect("the wait has begun");
        wait.unanswered = None;
        wait.waker = Some(waker.clone());
        let verdict = wait.verdict.take();
        let Request { is_impatient, is_within_attempt, rival, .. } = wait.request;
        let goal = wait.request.goal.clone();

        let has_reservation = self.reservation.is_some();
        let queue = self.queue(&goal);
        let was_absent = queue.waiting.insert(ticket);
        let should_warn =
            verdict == Some(Verdict::Stuck) && !std::mem::replace(&mut queue.is_reported, true);
        let verdict = match verdict {
            Some(Verdict::Granted | Verdict::Deadlock) => verdict,
            _ if goal == Goal::EndOfPriority && !has_reservation => Some(Verdict::Granted),
            _ if goal != Goal::EndOfPriority && queue.next() == Some(ticket) => {
                queue.holder = Some(ticket);
                let member = self.member(ticket);
                member.turns.push(goal);
                member.idle = Duration::ZERO;
                Some(Verdict::Granted)
            }
            // A caller that has not lost to this writer tries again, since it may not need the row now.
            Some(Verdict::Stuck) if !is_within_attempt && queue.writer != rival => verdict,
            Some(Verdict::Stuck) if !is_impatient => None,
            _ => verdict,
        };
        match verdict {
            Some(_) => self.end_wait(ticket),
            None if was_absent => self.break_cycle(ticket),
            None => {}
        }
        let needs_watchdog = verdict.is_none() && !std::mem::replace(&mut self.is_watched, true);
        Answer { verdict: verdict.map_or(Poll::Pending, Poll::Ready), should_warn, needs_watchdog }
    }

    pub(super) fn end_wait(&mut self, ticket: Ticket) {
        let Some(Wait { request, .. }) = self.member(ticket).wait.take() else { return };
        if let Some(writer) = request.writer {
            self.waiting_writers.remove(&writer.stamp);
        }
        self.dequeue(ticket, &request.goal);
    }

    fn dequeue(&mut self, ticket: Ticket, goal: &Goal) {
        if self.queues.get_mut(goal).is_some_and(|queue| queue.waiting.remove(&ticket)) {
            self.serve(goal);
        }
    }

    fn member(&mut self, ticket: Ticket) -> &mut Member {
        self.members.get_mut(&ticket).expect("a contender is a member until it is dropped")
    }

    fn queue(&mut self, goal: &Goal) -> &mut Queue {
        self.queues.entry(goal.clone()).or_insert_with(|| {
            if let Goal::Row(row) = goal {
                self.hints.set_queue(row.table, &row.key, true);
            }
            Queue::default()
        })
    }

    /// Follows every change to a queue: calls whoever is next, or removes it if nobody is left.
    fn serve(&mut self, goal: &Goal) {
        let Some(queue) = self.queues.get(goal) else { return };
        if queue.holder.is_none() && queue.waiting.is_empty() {
            self.forget_writer(goal);
            self.queues.remove(goal);
            if let Goal::Row(row) = goal {
                self.hints.set_queue(row.table, &row.key, false);
            }
        } else if let Some(next) = queue.next().filter(|_| *goal != Goal::EndOfPriority) {
            self.call(next, None);
        }
    }

    /// Wakes a waiter, which then has to answer (*nobody waits for the absent*).
    fn call(&mut self, ticket: Ticket, verdict: Option<Verdict>) {
        let wait = self.member(ticket).wait.as_mut().expect("only waiters are called");
        if matches!(wait.verdict, None | Some(Verdict::Stuck)) {
            wait.verdict = verdict.or(wait.verdict);
        }
        wait.unanswered.get_or_insert(0);
        let waker = wait.waker.take();
        self.wakers.extend(waker);
    }

    fn call_all(&mut self, goal: &Goal, verdict: Option<Verdict>) {
        let waiting = self.queues.get(goal).map(|queue| queue.waiting.clone());
        waiting.into_iter().flatten().for_each(|ticket| self.call(ticket, verdict));
    }
}

/// Turns, the priority, and the writers that hold rows.
impl Queues {
    /// Whether `writer` may write `row`. One that `takes_turns` does not pass a waiter who insists.
    pub(super) fn admit(
        &self,
        row: RowId,
        writer: WriterId,
        ticket: Option<Ticket>,
        takes_turns: bool,
        oracle: &Oracle,
    ) -> Admission {
        if let Some(reservation) = &self.reservation {
            if self.queues[&Goal::Priority].holder == ticket {
                return Admission::Granted;
            }
            if writer.stamp > reservation.since && reservation.scope.covers(row.table) {
                return Admission::HeldBack;
            }
        }
        let queue = self.queues.get(&Goal::Row(row)).filter(|_| takes_turns);
        // The caller has found the row free. If the queue's writer is still open, that has gone back to
        // a savepoint, and may itself be waiting for the caller.
        let queue = queue.filter(|queue| !queue.writer.is_some_and(|it| oracle.is_open(it)));
        match queue.and_then(|queue| queue.holder.or(queue.waiting.first().copied())) {
            Some(first) if Some(first) != ticket && self.members[&first].insists => {
                Admission::OutOfTurn
            }
            _ => Admission::Granted,
        }
    }

    /// Holds back the writers of `scope` that begin from now on, if the member has the priority.
    /// Returns those that are open already.
    pub(super) fn reserve(
        &mut self,
        ticket: Ticket,
        scope: Scope,
        oracle: &Oracle,
    ) -> Vec<WriterId> {
        if !self.member(ticket).turns.contains(&Goal::Priority) {
            return Vec::new();
        }
        // A writer draws its stamp under the oracle's lock and then reads the hint. So either it
        // finds the hint set, or it is listed below.
        self.hints.set_priority(true);
        let open = oracle.open_writers();
        let since = open.iter().map(|writer| writer.stamp).max().unwrap_or_default();
        self.reservation = Some(Reservation { scope, since, contested_for: Duration::ZERO });
        open
    }

    /// Ends a member's turn, if it has it.
    pub(super) fn release(&mut self, ticket: Ticket, goal: &Goal) {
        let turns = &mut self.member(ticket).turns;
        let Some(index) = turns.iter().position(|turn| turn == goal) else { return };
        turns.swap_remove(index);
        self.queue(goal).holder = None;
        if *goal == Goal::Priority && self.reservation.take().is_some() {
            self.hints.set_priority(false);
            self.call_all(&Goal::EndOfPriority, Some(Verdict::Granted));
        }
        self.serve(goal);
    }

    pub(super) fn release_all(&mut self, ticket: Ticket) {
        while let Some(goal) = self.member(ticket).turns.last().cloned() {
            self.release(ticket, &goal);
        }
    }

    /// Keeps a queue, if there is one, from being served until `writer` has finished.
    pub(super) fn await_writer(&mut self, goal: &Goal, writer: WriterId, oracle: &Oracle) {
        if self.queues.get(goal).is_none_or(|queue| queue.writer == Some(writer)) {
            return;
        }
        // The writer gives up its slot and then reads the hint, with a fence in between as well. So
        // either it is found to have finished, or it comes to `writer_finished`.
        self.hints.set_awaited(writer, true);
        fence(SeqCst);
        if !oracle.is_open(writer) {
            return self.hints.set_awaited(writer, false);
        }
        self.forget_writer(goal);
        self.queue(goal).writer = Some(writer);
        self.awaited.entry(writer.stamp).or_default().push(goal.clone());
    }

    pub(super) fn writer_finished(&mut self, writer: WriterId) {
        while let Some(goal) = self.awaited.get(&writer.stamp).and_then(|it| it.last()).cloned() {
            self.forget_writer(&goal);
            self.serve(&goal);
        }
    }

    /// Lets those look again who wait for a writer that has freed some of its rows, if it costs them
    /// nothing to find the row still taken.
    pub(super) fn writer_went_back(&mut self, writer: WriterId) {
        for goal in self.awaited.get(&writer.stamp).cloned().unwrap_or_default() {
            let first = self.queues[&goal].waiting.first();
            let wait = first.and_then(|first| self.members[first].wait.as_ref());
            if wait.is_some_and(|wait| wait.request.is_within_attempt) {
                self.forget_writer(&goal);
                self.serve(&goal);
            }
        }
    }

    fn forget_writer(&mut self, goal: &Goal) {
        let queue = self.queue(goal);
        queue.ticks_on_writer = 0;
        queue.is_reported = false;
        let Some(writer) = queue.writer.take() else { return };
        self.hints.set_awaited(writer, false);
        let goals = self.awaited.entry(writer.stamp).or_default();
        goals.swap_remove(goals.iter().rposition(|it| it == goal).expect("it was listed"));
        if goals.is_empty() {
            self.awaited.remove(&writer.stamp);
        }
    }
}

/// Deadlocks. A member waits for one thing at a time, so whom it waits for is a chain.
impl Queues {
    /// The member that this one waits for, and the turn by which, unless it is by a written row.
    fn blocker(&self, ticket: Ticket) -> Option<(Ticket, Option<Goal>)> {
        let wait = self.members[&ticket].wait.as_ref()?;
        let goal = match &wait.request.goal {
            _ if matches!(wait.verdict, Some(Verdict::Granted | Verdict::Deadlock)) => return None,
            Goal::EndOfPriority => &Goal::Priority,
            goal => goal,
        };
        let queue = self.queues.get(goal)?;
        // A queue can have both. A writer that is not waiting will finish, which leaves the holder.
        match queue.writer.and_then(|writer| self.waiting_writers.get(&writer.stamp)) {
            Some(&writer) => Some((writer, None)),
            None => Some((queue.holder?, Some(goal.clone()))),
        }
    }

    /// Follows the chain from a member that has begun to wait. If that leads into a cycle, this takes
    /// a turn away (*turns are advice*), or failing that has the youngest member roll back.
    fn break_cycle(&mut self, mut ticket: Ticket) {
        let mut visited = BTreeSet::new();
        while visited.insert(ticket) {
            let Some((next, _)) = self.blocker(ticket) else { return };
            ticket = next;
        }
        let first = ticket;
        let mut youngest = first;
        while let Some((next, turn)) = self.blocker(ticket) {
            if let Some(turn) = turn {
                return self.release(next, &turn);
            }
            youngest = youngest.max(next);
            ticket = next;
            if ticket == first {
                test_hooks::reached(Rare::DeadlockBroken);
                return self.call(youngest, Some(Verdict::Deadlock));
            }
        }
    }
}

/// The watchdog's work.
impl Queues {
    /// Lets one [`TICK`] pass, and says whether the watchdog is still needed.
    pub(super) fn tick(&mut self, now: Duration) -> bool {
        let goals: Vec<_> = self.queues.keys().cloned().collect();
        for ticket in self.members.keys().copied().collect::<Vec<_>>() {
            self.watch_holder(ticket);
        }
        self.watch_reservation();
        goals.iter().for_each(|goal| self.watch_queue(goal, now));
        self.is_watched = self.queues.values().any(|queue| !queue.waiting.is_empty());
        self.is_watched
    }

    /// Takes the turns of a member that has not worked for its whole grace period, if others want them.
    fn watch_holder(&mut self, ticket: Ticket) {
        let member = self.member(ticket);
        let progress = member.progress.load(Relaxed);
        let has_worked = std::mem::replace(&mut member.progress_seen, progress) != progress;
        member.idle = if has_worked { Duration::ZERO } else { member.idle + TICK };

        let member = &self.members[&ticket];
        let has_waiters = |goal| self.queues.get(goal).is_some_and(|it| !it.waiting.is_empty());
        let is_wanted = |turn| {
            has_waiters(turn) || *turn == Goal::Priority && has_waiters(&Goal::EndOfPriority)
        };
        if member.idle > member.grace && member.turns.iter().any(is_wanted) {
            test_hooks::reached(Rare::TurnExpired);
            self.member(ticket).expiries += 1;
            self.release_all(ticket);
        }
    }

    /// Ends a priority that has held writers back for too long. Its holder may be busy and yet be
    /// waiting for one of them. The limit doubles each time, so that honest work finishes in the end.
    fn watch_reservation(&mut self) {
        let is_contested = self.queues.contains_key(&Goal::EndOfPriority);
        let Some(reservation) = self.reservation.as_mut().filter(|_| is_contested) else { return };
        reservation.contested_for += TICK;
        let contested_for = reservation.contested_for;
        let holder = self.queues[&Goal::Priority].holder.expect("the priority has a holder");
        let member = self.member(holder);
        if contested_for > PRIORITY_LIMIT * (1 << member.expiries.min(16)) {
            member.expiries += 1;
            self.release_all(holder);
        }
    }

    /// Ends the waits that are late, removes the absent, and notices that a queue is stuck.
    fn watch_queue(&mut self, goal: &Goal, now: Duration) {
        let Some(queue) = self.queues.get_mut(goal) else { return };
        queue.ticks_on_writer += u32::from(queue.writer.is_some());
        let is_stuck = queue.writer.is_some() && queue.ticks_on_writer % TICKS_UNTIL_STUCK == 0;
        let mut has_absent = false;
        for ticket in queue.waiting.clone() {
            let wait = self.member(ticket).wait.as_mut().expect("it is in a queue");
            wait.unanswered = wait.unanswered.map(|ticks| ticks + 1);
            if wait.unanswered > Some(TICKS_TO_ANSWER) {
                test_hooks::reached(Rare::WaiterAbsent);
                has_absent = true;
                self.dequeue(ticket, goal);
            } else if wait.request.deadline.is_some_and(|deadline| deadline <= now) {
                self.call(ticket, Some(Verdict::Late));
            }
        }
        // Where one is absent, many may be. Calling all of them finds those in one round.
        if is_stuck || has_absent {
            self.call_all(goal, is_stuck.then_some(Verdict::Stuck));
        }
    }
}
