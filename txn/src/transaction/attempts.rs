//! The attempts of one `transact`, and what it does between them so that a later one succeeds.
//!
//! A loser asks for more each time:
//!
//! 1. A turn at each row that it has lost. Other `transact` calls then queue behind it.
//! 2. The priority in the tables where it has lost. Every new writer of those then waits for it.
//! 3. The priority in all tables.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};

use super::{Loss, Transaction, Waiting};
use crate::{
    catalog::TableId,
    concurrency::{Contender, Goal, Request, RowId, Scope, Verdict},
    engine::Engine,
};

/// An attempt is *long* from this many lookups and writes on.
const LONG: u64 = 512;
/// The losses after which a long transaction gets the priority, after which a short one does if that
/// is cheap, and after which any does.
const LOSSES_IF_LONG: u32 = 2;
const LOSSES_IF_CHEAP: u32 = 3;
const LOSSES_AT_MOST: u32 = 8;
/// How long the holder of the priority waits for open writers, in some tables and in all.
const PATIENCE_IN_TABLES: Duration = Duration::from_millis(250);
const PATIENCE_IN_ALL: Duration = Duration::from_millis(750);
/// A caller that has let its turns expire this often is taken to wait for those that it holds up.
const MAX_EXPIRIES: u32 = 2;

/// When a `transact` gives up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// After this many attempts.
    pub attempts: Option<u32>,
    /// Once this much time has passed since the first began.
    pub time: Option<Duration>,
}

/// Leads one `transact` through its attempts.
pub struct Attempts {
    limits: Limits,
    /// When the first attempt began, and when the latest did.
    first_began: Option<Duration>,
    latest_began: Duration,
    record: Option<Box<Record>>,
}

/// What a caller has to show for its losses.
struct Record {
    contender: Arc<Contender>,
    losses: u32,
    rows: BTreeSet<RowId>,
    tables: BTreeSet<TableId>,
    is_long: bool,
    has_had_priority: bool,
    /// The longest attempt that kept its turns to the end.
    longest: Duration,
    expiries: u32,
}

impl Attempts {
    /// None has been made yet.
    #[inline]
    pub fn new(limits: Limits) -> Self {
        Self { limits, first_began: None, latest_began: Duration::ZERO, record: None }
    }

    /// Makes a transaction that has just begun the next attempt.
    #[inline]
    pub fn enlist(&mut self, transaction: &mut Transaction) {
        self.latest_began = transaction.engine().runtime().now();
        let first_began = *self.first_began.get_or_insert(self.latest_began);
        transaction.waiting = Waiting {
            takes_turns: true,
            deadline: self.limits.time.and_then(|time| first_began.checked_add(time)),
            is_impatient: self.limits.attempts.is_some(),
        };
        if let Some(record) = &self.record {
            transaction.contender = Some(record.contender.clone());
            transaction.track_reads();
        }
    }

    /// Rolls back an attempt that [has lost](Transaction::has_lost), and waits until the next can
    /// begin. It fails with `Conflict` at a limit.
    pub fn prepare_next(&mut self, mut transaction: Transaction) -> BoxFuture<'_, Result<()>> {
        async move {
            let engine = transaction.session.engine().clone();
            let waiting = transaction.waiting;
            let loss = *transaction.loss.take().expect("the attempt has lost");
            let record = self.record.get_or_insert_with(|| Record::new(transaction.contender()));
            record.add(&loss, &transaction, engine.runtime().now() - self.latest_began);
            transaction.rollback().await?;

            let is_late = || waiting.deadline.is_some_and(|it| it <= engine.runtime().now());
            let is_last =
                self.limits.attempts.is_some_and(|limit| record.losses >= limit) || is_late();
            if is_last || record.wait(&engine, &loss, waiting).await? == Verdict::Late || is_late()
            {
                return Err(gave_up(&engine, record.losses, &loss));
            }
            Ok(())
        }
        .boxed()
    }
}

impl Record {
    fn new(contender: &Arc<Contender>) -> Box<Self> {
        Box::new(Self {
            contender: contender.clone(),
            losses: 0,
            rows: BTreeSet::new(),
            tables: BTreeSet::new(),
            is_long: false,
            has_had_priority: false,
            longest: Duration::ZERO,
            expiries: 0,
        })
    }

    fn add(&mut self, loss: &Loss, attempt: &Transaction, duration: Duration) {
        self.losses = self.losses.saturating_add(1);
        self.is_long |= attempt.work() >= LONG;
        self.tables.insert(loss.row.table);
        if self.rows.len() >= LOSSES_AT_MOST as usize {
            self.rows.clear();
        }
        // It keeps its turns only if it needs the same again. Otherwise it takes them afresh, in the
        // order of their rows, as everybody does.
        if self.rows.insert(loss.row.clone()) || self.has_had_priority {
            self.contender.release_all();
        }
        // A closure may pause for as long as it has before. An attempt whose turns expired does not
        // count, since it may have lasted so long only by waiting for those that it held up.
        let expiries = self.contender.expiries();
        if std::mem::replace(&mut self.expiries, expiries) == expiries && duration > self.longest {
            self.longest = duration;
            self.contender.extend_grace(2 * duration);
        }
    }

    /// Waits for all that the next attempt is to hold.
    async fn wait(&mut self, engine: &Engine, loss: &Loss, waiting: Waiting) -> Result<Verdict> {
        let may_hold = self.expiries < MAX_EXPIRIES || self.losses.is_power_of_two();
        let gets_priority = may_hold && self.deserves_priority(engine);
        let keeps_rows = may_hold && !gets_priority;
        let request = |goal, rival, is_impatient| Request {
            goal,
            rival,
            writer: None,
            is_within_attempt: false,
            insists: true,
            deadline: waiting.deadline,
            is_impatient,
        };

        for row in self.rows.iter().filter(|&row| keeps_rows || *row == loss.row) {
            // The next attempt may well succeed beside an open writer of any row but the one that it
            // has just failed to write. So only that one is worth waiting for without end.
            let is_needed = *row == loss.row && loss.obstacle.is_some();
            let rival = loss.rival().filter(|_| is_needed);
            let request =
                request(Goal::Row(row.clone()), rival, waiting.is_impatient || !is_needed);
            match self.contender.wait(request).await? {
                Verdict::Granted => {}
                Verdict::Stuck if !is_needed => {}
                verdict => return Ok(verdict),
            }
        }
        if !keeps_rows {
            self.contender.release_all();
        }
        if !gets_priority {
            return Ok(Verdict::Granted);
        }

        let verdict = self.contender.wait(request(Goal::Priority, None, false)).await?;
        if verdict == Verdict::Granted {
            test_hooks::reached(Rare::PriorityGiven);
            let (scope, patience) = if std::mem::replace(&mut self.has_had_priority, true) {
                (Scope::AllTables, PATIENCE_IN_ALL)
            } else {
                (Scope::Tables(self.tables.clone()), PATIENCE_IN_TABLES)
            };
            let left = waiting.deadline.map(|it| it.saturating_sub(engine.runtime().now()));
            self.contender.reserve(scope, left.map_or(patience, |left| left.min(patience))).await;
        }
        Ok(verdict)
    }

    fn deserves_priority(&self, engine: &Engine) -> bool {
        self.has_had_priority
            || self.losses >= LOSSES_AT_MOST
            || self.losses >= LOSSES_IF_LONG && self.is_long
            || self.losses >= LOSSES_IF_CHEAP && engine.arbiter().is_priority_cheap()
    }
}

fn gave_up(engine: &Engine, attempts: u32, loss: &Loss) -> Error {
    let row = &loss.row;
    let cause = if loss.rival().is_some_and(|rival| engine.store().oracle().is_open(rival)) {
        format!(
            "another transaction has written {row} and is still open; if the caller holds that open \
             writer itself, commit or drop it first"
        )
    } else {
        format!("other transactions keep writing {row}; raise the limit, or try again later")
    };
    let plural = if attempts == 1 { "" } else { "s" };
    let message =
        format!("the transaction reached its limit after {attempts} attempt{plural}: {cause}");
    Error::new(ErrorKind::Conflict, message)
}
