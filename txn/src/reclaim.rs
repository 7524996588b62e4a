//! Frees the hidden tables, and the large values that wait in one.

use std::collections::BTreeMap;

use yieldstore_bufpool::{Attempt, Edit, Page, PageId, Pool};
use yieldstore_index::{Cleared, LargeValue, LeafCopy, Seek, Span, Tree};
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};

use crate::{
    catalog::{self, CATALOG},
    collect::{Janitor, PAGES_PER_ROUND},
    engine::Engine,
    header::{Address, Content, HEADER_LEN, Header, Timestamp},
    hidden::{Hidden, MARK, header},
    read::{self, Version, malformed_row},
    record::Record,
    stream::Progress,
    successor,
    survey::Plan,
};

/// The dropped tables that the collector has met.
#[derive(Default)]
pub(crate) struct Doomed(BTreeMap<PageId, Fate>);

#[derive(Clone, Copy, Eq, PartialEq)]
enum Fate {
    /// Transactions from before the drop are open.
    InUse,
    /// They have ended, but those with a stamp up to this one may still be undoing their writes.
    Settling(Timestamp),
    /// Its root stays until the close, because records in the streams may still name it.
    Emptied,
}

impl Doomed {
    pub(crate) fn is_waiting(&self) -> bool {
        self.0.values().any(|&fate| fate != Fate::Emptied)
    }

    /// Whether the table, which was dropped at `stamp`, has pages to free that nobody can reach.
    fn is_due(&mut self, engine: &Engine, plan: &Plan, tree: Tree, stamp: Timestamp) -> bool {
        let fate = self.0.entry(tree.0).or_insert(Fate::InUse);
        if *fate == Fate::InUse && stamp < plan.floor {
            *fate = Fate::Settling(engine.oracle.clock());
        }
        matches!(*fate, Fate::Settling(clock) if clock < plan.horizon)
    }
}

/// The first row of `tree` from `key` on, whoever wrote it.
async fn first_row(pool: &Pool, tree: Tree, key: &[u8]) -> Result<Option<(Vec<u8>, Version)>> {
    let (mut from, mut copy) = (key.to_vec(), LeafCopy::default());
    loop {
        pool.run(|| tree.copy_leaf(pool, Seek::From(&from), &mut copy)).await?;
        let (node, index) = (copy.node(), copy.node().search(&from).unwrap_or_else(|above| above));
        if index < node.count() {
            let (key, version) = (node.key(index), Version::read(copy.page(), node.payload(index)));
            let version = version.filter(|_| key >= from);
            return Ok(Some((key, version.ok_or_else(|| malformed_row(pool, copy.id()))?)));
        }
        let Some(fence) = copy.fence() else { return Ok(None) };
        fence.clone_into(&mut from);
    }
}

impl<'a> Janitor<'a> {
    /// Takes over the large value that the record at `address` replaced.
    pub(crate) async fn retire_value(
        self,
        address: Address,
        record: &Record<'_>,
        value: LargeValue,
    ) -> Result<()> {
        let pool = &*self.engine.pool;
        let retire = || {
            let mut edit = self.retire(record.stamp, value, record.progress)?;
            Progress::latch(pool, address)?.set(&mut edit, value.extent_count() as u16);
            Ok(edit.commit()?)
        };
        pool.run(retire).await.map(|_| test_hooks::reached(Rare::LargeValueRetired))
    }

    /// Begins an edit that enters a value among the retired ones. The caller adds its old owner's part.
    fn retire(self, stamp: Timestamp, value: LargeValue, freed: u16) -> Attempt<Edit<'a>> {
        let (pool, pointer) = (&*self.engine.pool, value.encode());
        let (retired, key) = (
            self.find_or_create(Hidden::Retired)?,
            [&stamp.0.to_be_bytes()[..], &pointer].concat(),
        );
        let (mut edit, row) = (pool.edit(self.log, self.class)?, retired.row(pool, &key)?);
        let len = HEADER_LEN + pointer.len();
        if !row.fits(len) {
            return Err(row.split(pool, self.log, len));
        }
        row.put(&mut edit, &[&header(stamp, Content::Large, freed), &pointer]);
        Ok(edit)
    }

    /// Frees a share of what nobody needs any more, and says whether more is left. Without `doomed`,
    /// no transaction is open and the streams are done with.
    pub(crate) async fn drop_unused_tables(
        self,
        plan: &Plan,
        mut doomed: Option<&mut Doomed>,
    ) -> Result<bool> {
        let (pool, mut from) = (&*self.engine.pool, vec![MARK]);
        while let Some((name, entry)) = first_row(pool, CATALOG, &from).await? {
            let table = Hidden::parse(&name).ok_or_else(|| catalog::malformed(pool))?;
            let (tree, _) = catalog::decode(pool, &entry.body)?;
            let is_unused = match table {
                Hidden::Retired => self.free_retired(tree, plan).await?,
                Hidden::Shadow(snapshot, _) => {
                    plan.archives.iter().all(|it| it.snapshot != snapshot)
                }
                Hidden::Dropped(_) => doomed
                    .as_mut()
                    .is_none_or(|it| it.is_due(self.engine, plan, tree, entry.header.stamp)),
            };
            if is_unused {
                let is_dropped = matches!(table, Hidden::Dropped(_));
                if self.clear(tree, is_dropped).await? {
                    match doomed.filter(|_| is_dropped) {
                        Some(doomed) => drop(doomed.0.insert(tree.0, Fate::Emptied)),
                        None => self.remove_table(tree, &name).await?,
                    }
                }
                return Ok(true);
            }
            from = successor(&name);
        }
        Ok(false)
    }

    /// Frees a share of a tree, and says whether that was all.
    async fn clear(self, tree: Tree, owns_values: bool) -> Result<bool> {
        let pool = &*self.engine.pool;
        if tree == CATALOG {
            return Err(catalog::malformed(pool));
        }
        let is_owner = |page: &Page, payload: Span| {
            owns_values && Header::read(page, payload.offset).content == Content::Large
        };
        let Cleared::UpTo(owners) =
            tree.clear(pool, self.log, self.class, PAGES_PER_ROUND, is_owner).await?
        else {
            return Ok(true);
        };
        for key in owners {
            let (malformed, newest) = (
                || malformed_row(pool, tree.0),
                pool.run(|| read::newest(pool, tree, &key)).await?,
            );
            let value = newest.and_then(|it| LargeValue::decode(&it.body)).ok_or_else(malformed)?;
            pool.run(|| {
                let (mut edit, row) = (self.retire(Timestamp(0), value, 0)?, tree.row(pool, &key)?);
                row.payload().ok_or_else(malformed)?;
                row.remove(&mut edit);
                Ok(edit.commit()?)
            })
            .await?;
            test_hooks::reached(Rare::DroppedTableFreed);
        }
        Ok(false)
    }

    /// Frees the values that no snapshot can see, and says whether that was all.
    async fn free_retired(self, retired: Tree, plan: &Plan) -> Result<bool> {
        let pool = &*self.engine.pool;
        while let Some((key, Version { header: kept, body })) =
            first_row(pool, retired, &[]).await?
        {
            if kept.stamp >= plan.floor && !plan.archives.is_empty() {
                return Ok(false);
            }
            let malformed = || malformed_row(pool, retired.0);
            let extents = LargeValue::decode(&body).ok_or_else(malformed)?.extents(pool).await?;
            let left = extents.get(kept.record.0 as usize..).filter(|left| !left.is_empty());
            for (extent, freed) in
                left.ok_or_else(malformed)?.iter().zip(kept.record.0 as u16 + 1..)
            {
                pool.run(|| {
                    let (mut edit, row) =
                        (pool.edit(self.log, self.class)?, retired.row(pool, &key)?);
                    row.payload().ok_or_else(malformed)?;
                    edit.release(pool.prepare_release(extent.first, extent.pages)?);
                    if usize::from(freed) == extents.len() {
                        row.remove(&mut edit);
                    } else {
                        row.patch(&mut edit, [(0, &header(kept.stamp, Content::Large, freed)[..])]);
                    }
                    Ok(edit.commit()?)
                })
                .await?;
            }
            retired.merge(pool, self.log, &key).await?;
            // The streams wait meanwhile, and writers must not wait for the last value.
            self.engine.streams.backlog.page_passed();
        }
        Ok(true)
    }

    async fn remove_table(self, tree: Tree, name: &[u8]) -> Result<()> {
        let pool = &*self.engine.pool;
        pool.run(|| {
            let mut edit = pool.edit(self.log, self.class)?;
            let (row, _root) = (CATALOG.row(pool, name)?, tree.free_root(pool, &mut edit)?);
            row.payload().ok_or_else(|| catalog::malformed(pool))?;
            row.remove(&mut edit);
            Ok(edit.commit()?)
        })
        .await?;
        CATALOG.merge(pool, self.log, name).await
    }
}
