//! Garbage collection behind the horizon (rule 5).
//!
//! It goes in rounds. The archives are brought up to date from every stream, the horizon rises, and
//! then each stream's tombstones, replaced large values and pages go.

use std::sync::{Arc, atomic::Ordering::*};

use futures_util::future::join_all;
use yieldstore_bufpool::{EditClass, PageId};
use yieldstore_index::{LargeValue, Tree};
use yieldstore_runtime::{ErrorKind, Result};
use yieldstore_wal::LogId;

use crate::{
    engine::Engine,
    header::{Address, Header, Timestamp},
    reclaim::Doomed,
    record::Record,
    snapshot::Snapshot,
    stream::{Directory, Progress, Reader},
    survey::{Plan, TICK},
};

/// The most pages of one stream that a round recycles, or of one archive that it frees.
pub(crate) const PAGES_PER_ROUND: usize = 256;

/// Where tidying is logged, and whether it slows down with the writers.
#[derive(Clone, Copy)]
pub(crate) struct Janitor<'a> {
    pub(crate) engine: &'a Engine,
    pub(crate) log: LogId,
    pub(crate) class: EditClass,
}

/// How far the collector has come in one stream.
struct Lane {
    log: LogId,
    reader: Reader,
    /// The first record that the archives have not seen, if that is beyond `reader`.
    scout: Option<Reader>,
    has_more: bool,
}

impl Lane {
    fn janitor<'a>(&self, engine: &'a Engine) -> Janitor<'a> {
        Janitor { engine, log: self.log, class: EditClass::New }
    }

    async fn scout(mut self, engine: Arc<Engine>, plan: Arc<Plan>) -> Result<Self> {
        let janitor = self.janitor(&engine);
        let scout = self.scout.get_or_insert_with(|| self.reader.clone());
        janitor.archive_stream(scout, &plan.archives).await.map(|()| self)
    }

    async fn collect(mut self, engine: Arc<Engine>, plan: Arc<Plan>) -> Result<Self> {
        let (pool, horizon) = (&*engine.pool, engine.oracle.horizon());
        let pages = self.janitor(&engine).collect(&mut self.reader, horizon, &plan).await?;
        if !pages.is_empty() {
            let head = self.reader.page;
            pool.run(|| engine.streams.advance(pool, self.log, &pages, head, horizon)).await?;
        }
        self.scout.take_if(|scout| pages.contains(&scout.page));
        Ok(Self { has_more: pages.len() == PAGES_PER_ROUND, ..self })
    }
}

impl Engine {
    pub(crate) fn start_collecting(self: &Arc<Self>) {
        let (poison, engine) = (self.pool.poison(), self.clone());
        self.runtime.spawn_vital(0, poison, async move { engine.survey_forever().await });
        let engine = self.clone();
        *self.collector.lock() = Some(self.runtime.spawn_vital(0, poison, async move {
            let ended = engine.collect_forever().await;
            engine.streams.backlog.stop_counting();
            // Closing refuses its edits, and then does the chores itself.
            ended.or_else(|error| match error.kind() {
                ErrorKind::Closed => Ok(()),
                _ => Err(error),
            })
        }));
    }

    /// Waits until the collector has done what the open transactions now allow.
    pub(crate) async fn await_collection(&self) -> Result<()> {
        let wal = self.pool.wal();
        wal.make_durable(&wal.latest()).await?;
        // The second survey from now is sure to have begun after the commits were durable.
        let surveys = self.surveys.load(Acquire) + 2;
        while self.surveys.load(Acquire) < surveys {
            self.alarm.ring();
            self.runtime.sleep(TICK).await;
            self.ensure_open().and(self.pool.poison().check())?;
        }
        let number = self.plan.lock().number;
        let is_done = || self.collected.load(Acquire) >= number || self.ensure_open().is_err();
        self.pool.poison().until(&self.replanned, is_done).await
    }

    /// Waits for the collector to notice that the database is closing.
    pub(crate) async fn stop_collecting(&self) {
        self.alarm.ring();
        self.replanned.notify();
        let collector = self.collector.lock().take();
        join_all(collector).await;
    }

    async fn collect_forever(self: &Arc<Self>) -> Result<()> {
        let (mut lanes, mut scouted_for) = (Vec::<Lane>::new(), Vec::<Snapshot>::new());
        let (mut done, mut has_more, mut has_hidden_tables) = (0, false, false);
        let (mut drops, mut doomed) = (0, Doomed::default());
        loop {
            let is_due = || has_more || self.plan.lock().number > done;
            self.replanned.until(|| is_due() || self.ensure_open().is_err()).await;
            self.ensure_open()?;
            let plan = Arc::new(self.plan.lock().clone());
            self.streams.backlog.start_counting();
            self.find_new_streams(&mut lanes).await?;
            if plan.horizon > self.oracle.horizon() {
                let snapshots: Vec<_> = plan.archives.iter().map(|it| it.snapshot).collect();
                if snapshots.is_empty() || snapshots.iter().any(|it| !scouted_for.contains(it)) {
                    lanes.iter_mut().for_each(|lane| lane.scout = None);
                }
                if !snapshots.is_empty() {
                    lanes = self.on_each(lanes, &plan, Lane::scout).await?;
                    has_hidden_tables = true;
                }
                scouted_for = snapshots;
                self.oracle.raise_horizon(plan.horizon);
            }
            lanes = self.on_each(lanes, &plan, Lane::collect).await?;
            let is_behind = lanes.iter().any(|lane| lane.has_more);
            (done, has_more) = (plan.number, is_behind);
            if has_hidden_tables || std::mem::replace(&mut drops, plan.drops) < plan.drops {
                let janitor = Janitor { engine: self, log: LogId(0), class: EditClass::New };
                let is_dropping = janitor.drop_unused_tables(&plan, Some(&mut doomed)).await?;
                has_more |= is_dropping;
                has_hidden_tables = is_dropping || doomed.is_waiting() || !plan.archives.is_empty();
                if !is_dropping {
                    let kept = plan.archives.iter().map(|archive| archive.bytes.load(Relaxed));
                    self.archive_bytes.store(kept.sum(), Relaxed);
                }
            }
            // Not earlier, since the streams go uncollected while tables are freed.
            if !is_behind {
                self.streams.backlog.stop_counting();
            }
            if !has_more {
                self.collected.store(plan.number, Release);
                self.replanned.notify();
            }
        }
    }

    async fn find_new_streams(&self, lanes: &mut Vec<Lane>) -> Result<()> {
        if lanes.len() < self.pool.wal().logs() {
            for (stream, head) in self.pool.run(|| Directory::read(&self.pool)).await?.heads {
                let log = LogId(stream as u8);
                if lanes.iter().all(|lane| lane.log != log) {
                    lanes.push(Lane {
                        log,
                        reader: Reader::new(head),
                        scout: None,
                        has_more: false,
                    });
                }
            }
        }
        Ok(())
    }

    /// Runs `step` for all lanes at once, each on its own worker.
    async fn on_each<F: Future<Output = Result<Lane>> + Send + 'static>(
        self: &Arc<Self>,
        lanes: Vec<Lane>,
        plan: &Arc<Plan>,
        step: impl Fn(Lane, Arc<Self>, Arc<Plan>) -> F,
    ) -> Result<Vec<Lane>> {
        let start = |lane: Lane| {
            self.runtime.spawn_on(lane.log.index(), step(lane, self.clone(), plan.clone()))
        };
        let tasks: Vec<_> = lanes.into_iter().map(start).collect();
        join_all(tasks).await.into_iter().map(Result::flatten).collect()
    }
}

impl Janitor<'_> {
    /// Does every chore in a stream that has no open writer and no reader.
    pub(crate) async fn collect_all(self, head: PageId) -> Result<()> {
        let (mut reader, plan) = (Reader::new(head), Plan::default());
        while !self.collect(&mut reader, Timestamp::MAX, &plan).await?.is_empty() {}
        Ok(())
    }

    /// Does the chores of records below `horizon`, and returns the pages that it has left behind.
    /// The chores can be repeated, because a crash takes a stream back to its last advance.
    async fn collect(
        self,
        reader: &mut Reader,
        horizon: Timestamp,
        plan: &Plan,
    ) -> Result<Vec<PageId>> {
        let (pool, mut passed) = (&*self.engine.pool, Vec::new());
        let touch = |record: &Record<'_>| {
            record.tombstone().map_or(Ok(()), |(tree, key)| tree.leaf(pool, key).map(drop))
        };
        while passed.len() < PAGES_PER_ROUND {
            // Read first, so that a sealed page has no record that the loop below misses.
            let seal = reader.seal(pool).await?;
            if seal.is_none_or(|seal| seal.has_chores) {
                while let Some((address, record)) = reader.peek(pool, touch).await? {
                    if record.stamp >= horizon {
                        return Ok(passed);
                    }
                    if record.has_chores() {
                        self.do_chores(address, &record, plan).await?;
                    }
                    reader.step();
                }
            }
            let Some(seal) = seal.filter(|seal| seal.highest < horizon) else { break };
            passed.push(reader.page);
            reader.turn_page(seal);
            self.engine.streams.backlog.page_passed();
        }
        Ok(passed)
    }

    async fn do_chores(self, address: Address, record: &Record<'_>, plan: &Plan) -> Result<()> {
        if let Some(value) = record.replaced_value() {
            if plan.archives.iter().any(|archive| archive.may_need(record)) {
                self.retire_value(address, record, value).await?;
            } else {
                self.free_value(address, value, record.progress).await?;
            }
        }
        match record.tombstone() {
            Some((tree, key)) => self.remove_tombstone(tree, key, (record.stamp, address)).await,
            None => Ok(()),
        }
    }

    async fn free_value(self, address: Address, value: LargeValue, freed: u16) -> Result<()> {
        let pool = &*self.engine.pool;
        for (extent, progress) in value.extents(pool).await?.into_iter().zip(1..).skip(freed.into())
        {
            pool.run(|| {
                let mut edit = pool.edit(self.log, self.class)?;
                edit.release(pool.prepare_release(extent.first, extent.pages)?);
                Progress::latch(pool, address)?.set(&mut edit, progress);
                Ok(edit.commit()?)
            })
            .await?;
        }
        Ok(())
    }

    async fn remove_tombstone(
        self,
        tree: Tree,
        key: &[u8],
        write: (Timestamp, Address),
    ) -> Result<()> {
        let pool = &*self.engine.pool;
        let remove = || {
            let mut edit = pool.edit(self.log, self.class)?;
            let row = tree.row(pool, key)?;
            let newest = row
                .payload()
                .and_then(Header::split)
                .map(|(header, _)| (header.stamp, header.record));
            let mut underfull = false;
            if newest == Some(write) {
                underfull = row.remove(&mut edit);
            } else if pool.wal().is_durable(row.gsn()) {
                return Ok(false);
            } else {
                // A crash that loses the newer write must not keep the advance past this record.
                edit.depend_on(&row.gsn().into());
            }
            edit.commit()?;
            Ok(underfull)
        };
        if pool.run(remove).await? {
            tree.merge(pool, self.log, key).await?;
        }
        Ok(())
    }
}
