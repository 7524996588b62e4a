//! How a transaction meets others: what it has lost, and how it waits.

use std::{sync::Arc, time::Duration};

use yieldstore_runtime::Result;

use super::{Transaction, writer::Writer};
use crate::{
    concurrency::{Contender, Goal, Request, RowId, Verdict},
    engine::Engine,
    row::WriterId,
};

/// The conflict after which a transaction can only roll back.
pub(super) struct Loss {
    pub(super) row: RowId,
    /// What kept it from writing the row. If it only read the row, which then changed, there is none.
    pub(super) obstacle: Option<Obstacle>,
}

impl Loss {
    /// The row's writer, if that is known. It may still be open.
    pub(super) fn rival(&self) -> Option<WriterId> {
        self.obstacle?.writer()
    }
}

/// Why a row cannot be written now.
#[derive(Clone, Copy)]
pub(super) enum Obstacle {
    /// A writer that the snapshot does not see has written it. That one may be open or committed.
    Writer(WriterId),
    /// It is another transaction's turn.
    Turn,
}

impl Obstacle {
    pub(super) fn writer(self) -> Option<WriterId> {
        match self {
            Self::Writer(writer) => Some(writer),
            Self::Turn => None,
        }
    }
}

/// On what terms a transaction waits. The default is that of one from `begin`.
#[derive(Clone, Copy, Default)]
pub(super) struct Waiting {
    /// Whether a write loses when it is another's turn. Only `transact` can hide such a conflict.
    pub(super) takes_turns: bool,
    pub(super) deadline: Option<Duration>,
    /// Whether it stops waiting for a writer that is stuck.
    pub(super) is_impatient: bool,
}

/// The transaction that another one lost a row to.
pub(crate) struct Rival {
    engine: Arc<Engine>,
    id: WriterId,
}

impl Rival {
    /// Waits until it has committed or rolled back, so that a retry is not in vain.
    pub(crate) async fn finished(&self) -> Result<()> {
        self.engine.store().oracle().wait_for(self.id, self.engine.pool().poison()).await
    }
}

impl Transaction {
    /// Whether it has had a conflict, and so can only roll back.
    #[inline]
    pub fn has_lost(&self) -> bool {
        self.loss.is_some()
    }

    /// The transaction that this one has lost a row to, if any.
    pub(crate) fn rival(&self) -> Option<Rival> {
        Some(Rival { id: self.loss.as_ref()?.rival()?, engine: self.session.engine().clone() })
    }

    #[cold]
    pub(super) fn lose(&mut self, loss: Loss) {
        self.engine().metrics().count_conflict();
        self.loss = Some(Box::new(loss));
    }

    /// Its standing with the arbiter. The first call draws its ticket.
    pub(super) fn contender(&mut self) -> &Arc<Contender> {
        self.contender.get_or_insert_with(|| self.session.engine().arbiter().contender())
    }

    #[inline(always)]
    pub(super) fn note_progress(&self) {
        if let Some(contender) = &self.contender {
            contender.note_progress();
        }
    }

    /// The lookups that have been noted, and the writes.
    pub(super) fn work(&self) -> u64 {
        self.reads.cost() + self.writer.as_ref().map_or(0, Writer::writes)
    }

    pub(super) async fn wait(
        &mut self,
        goal: Goal,
        rival: Option<WriterId>,
        insists: bool,
    ) -> Result<Verdict> {
        let Waiting { deadline, is_impatient, .. } = self.waiting;
        let writer = self.writer_id();
        let request = Request {
            goal,
            rival,
            writer,
            is_within_attempt: true,
            insists,
            deadline,
            is_impatient,
        };
        let verdict = self.contender().wait(request).await;
        self.engine().ensure_open().and(verdict)
    }
}
