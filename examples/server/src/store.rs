//! Runs commands in transactions.

use yieldstore::{Database, Isolation, Result, Table, Transaction};

use crate::{command::Command, protocol::Replies, session::Step};

/// A transaction takes no further request of a pipeline once its replies have this many bytes.
const BATCH_REPLY_BYTES: usize = 1 << 20;
/// The values that would make the reply to one request longer than this are errors instead.
const MAX_REPLY_BYTES: usize = 128 << 20;

#[derive(Clone)]
pub struct Store {
    db: Database,
    table: Table,
}

impl Store {
    pub fn new(db: Database, table: Table) -> Self {
        Self { db, table }
    }

    pub fn database(&self) -> &Database {
        &self.db
    }

    /// Runs the first of `steps`, and as many more as fit, in one transaction. So the writes of a pipeline
    /// share a commit. Returns their number and their replies, once all that those tell of is durable.
    pub async fn run(&self, steps: &[Step]) -> (usize, Replies) {
        let outcome = match self.try_run(steps).await {
            // One request must not fail because of its neighbour.
            Err(_) if steps.len() > 1 => self.try_run(&steps[..1]).await,
            outcome => outcome,
        };
        outcome.unwrap_or_else(|error| {
            let mut replies = Replies::default();
            replies.error(&format!("ERR {error}"));
            (1, replies)
        })
    }

    async fn try_run(&self, steps: &[Step]) -> Result<(usize, Replies)> {
        let commands = || steps.iter().flat_map(Step::commands);
        let keys: Vec<_> = commands().flat_map(Command::keys).collect();
        // Redis runs one command at a time. Snapshots give the same results unless a transaction writes
        // one key after it has only read another.
        let needs_order = keys.len() > 1
            && commands().any(Command::is_write)
            && !commands().all(|it| matches!(it, Command::Set(..) | Command::Increment(_)));
        let isolation = if needs_order { Isolation::Serializable } else { Isolation::Snapshot };
        let keys = &keys;
        let attempt = |mut tx: yieldstore::TransactionGuard| async move {
            if keys.len() > 1 {
                tx.prefetch(&self.table, keys).await?;
            }
            let mut replies = Replies::default();
            let mut done = 0;
            while done < steps.len() && replies.as_bytes().len() < BATCH_REPLY_BYTES {
                match &steps[done] {
                    Step::Status(text) => replies.status(text),
                    Step::Error(text) => replies.error(text),
                    Step::One(_) => {}
                    Step::Block(commands) => replies.array(commands.len()),
                }
                for command in steps[done].commands() {
                    self.execute(&mut tx, command, &mut replies).await?;
                }
                done += 1;
            }
            Ok((done, replies))
        };
        self.db.transact_with(isolation, attempt).await
    }

    async fn execute(
        &self,
        tx: &mut Transaction,
        command: &Command,
        out: &mut Replies,
    ) -> Result<()> {
        let table = &self.table;
        match command {
            Command::Ping(None) => out.status("PONG"),
            Command::Ping(Some(text)) => out.value(Some(text)),
            Command::Get(key) => self.get(tx, key, out).await?,
            Command::GetMany(keys) => {
                out.array(keys.len());
                for key in keys {
                    self.get(tx, key, out).await?;
                }
            }
            Command::Set(key, value) => {
                // Writers of one key take turns in `update`, where `put` would make them start over.
                tx.update(table, key, |_| Some(value)).await?;
                out.status("OK");
            }
            Command::Delete(keys) => {
                let mut deleted = 0;
                for key in keys {
                    deleted += i64::from(tx.delete(table, key).await?);
                }
                out.integer(deleted);
            }
            Command::Increment(key) => {
                let change = |old: Option<&[u8]>| match incremented(old) {
                    Some(number) => Some(number.to_string().into_bytes()),
                    None => old.map(<[u8]>::to_vec),
                };
                match incremented(tx.update(table, key, change).await?.as_deref()) {
                    Some(number) => out.integer(number),
                    None => out.error("ERR value is not an integer or out of range"),
                }
            }
        }
        Ok(())
    }

    async fn get(&self, tx: &Transaction, key: &[u8], out: &mut Replies) -> Result<()> {
        if out.as_bytes().len() > MAX_REPLY_BYTES {
            out.error("ERR a reply has 128 MiB at most");
            return Ok(());
        }
        tx.get_with(&self.table, key, |value| out.value(value)).await
    }
}

/// One more than the number that `value` spells in the shortest way. An absent value counts as 0.
fn incremented(value: Option<&[u8]>) -> Option<i64> {
    let text = str::from_utf8(value.unwrap_or(b"0")).ok()?;
    text.parse().ok().filter(|number: &i64| number.to_string() == text)?.checked_add(1)
}
