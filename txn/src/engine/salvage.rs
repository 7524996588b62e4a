//! Recovery for a salvage. It writes only to private copies of the files, goes on past any damage,
//! and leaves a warning for everything that it could not do.

use std::{collections::BTreeSet, sync::Arc};

use yieldstore_bufpool::{Claim, EditClass, PageId, Pool};
use yieldstore_index::{LargeValue, Tree};
use yieldstore_runtime::{Error, Folder, Result, WarningKind};
use yieldstore_wal::LogId;

use super::recovery;
use crate::{
    catalog::{
        CATALOG, CatalogRow, Entry, Role, dictionary_name, hidden_header, is_data_row,
        readable_rows,
    },
    compression::label,
    mvcc::{Rollback, VersionStore},
    row::{Address, Content, HEADER_LEN, Timestamp},
    undo::{Directory, LoopDetector, page},
};

/// The record of the real clock may be lost. Nobody will write, so one above every stamp serves.
const CLOCK: Timestamp = Timestamp(Timestamp::MAX.0 - 2);
const LOG: LogId = LogId(0);

/// Redoes and undoes what it can, makes sure that the tables can be listed, and returns the clock.
pub(super) async fn recover(folder: &Folder, pool: &Arc<Pool>) -> Result<Timestamp> {
    let doubt = |meaning: &str, error: Error| {
        folder.warn(WarningKind::Damage, format_args!("{meaning} ({})", error.cause()))
    };
    pool.salvage().await?;
    let store = VersionStore::new(folder.path(), pool.clone(), CLOCK, 1);
    if let Err(error) = roll_back_unfinished(&store).await {
        doubt("transactions that never committed may show in any table that they wrote", error);
    }
    let (tables, damage) = readable_rows(pool).await;
    if let Some(error) = damage {
        doubt(
            "the list of tables is damaged, so the trees that it does not name, dropped tables among them, appear as lost+found/NUMBER",
            error,
        );
        rebuild_catalog(pool, tables).await?;
    }
    // Changed pages could not leave the cache once writes are refused.
    if let Err(error) = pool.checkpoint_at_rest(pool.files().version_pages(), false).await {
        doubt("part of the cache is taken up by changed pages", error);
    }
    pool.become_read_only();
    Ok(CLOCK)
}

/// Does all that it can, and returns the first failure.
async fn roll_back_unfinished(store: &VersionStore) -> Result<()> {
    let pool = store.pool();
    let mut outcome = Ok(());
    for (_, head) in pool.run(|| Directory::read(pool)).await?.heads {
        // If an undo log cannot be read to its end, any of its transactions may have committed there.
        match recovery::find_unfinished(pool, head).await {
            Ok((_, unfinished)) => {
                for (stamp, last) in unfinished {
                    outcome = outcome.and(roll_back(store, stamp, last).await);
                }
            }
            Err(error) => outcome = outcome.and(Err(error)),
        }
    }
    outcome
}

/// Undoes the records of one transaction, passing over those that cannot be undone.
async fn roll_back(store: &VersionStore, stamp: Timestamp, mut last: Address) -> Result<()> {
    let pool = store.pool();
    let mut outcome = Ok(());
    let mut walk = LoopDetector::new();
    let mut bytes = Vec::new();
    while let Err(error) = Rollback::new(store, LOG, stamp).run(&mut last, Address::NONE).await {
        outcome = outcome.and(Err(error));
        if last == Address::NONE || walk.returns_to(last) {
            break;
        }
        pool.run(|| page::read_record(pool, last, &mut bytes)).await?;
        let record = page::decode(pool, last, &bytes)?;
        if record.transaction != stamp {
            break;
        }
        last = record.previous;
    }
    outcome
}

/// Replaces the catalog by one that has `tables`, every other dictionary in the file, and a made-up name
/// for every other tree.
async fn rebuild_catalog(pool: &Pool, mut tables: Vec<CatalogRow>) -> Result<()> {
    let named = tables.iter().filter(|(name, ..)| !is_data_row(name));
    let named = named.filter_map(|(.., entry)| Entry::decode(pool, entry).ok());
    let named: BTreeSet<PageId> = named.map(|entry| entry.tree.0).chain([CATALOG.0]).collect();
    let find_dictionary = |first, bytes: &[u8]| {
        if let Some(name) = label::number(bytes).map(dictionary_name)
            && tables.iter().all(|(known, ..)| *known != name)
        {
            let pointer = LargeValue::in_extent(first, label::STORED_LEN).encode(&[]);
            tables.push((name.to_vec(), Content::Large, pointer));
        }
    };
    let trees = Tree::find_all(pool, find_dictionary).await;
    for tree in trees.into_iter().filter(|tree| !named.contains(&tree.0)) {
        let name = format!("lost+found/{}", tree.0.number());
        tables.push((
            name.into_bytes(),
            Content::Inline,
            Entry::untyped(tree, Role::User).encode(),
        ));
    }
    pool.run(|| {
        let mut edit = pool.edit(LOG, EditClass::Maintenance)?;
        Tree::create(&mut edit, pool.create(CATALOG.0, false)?);
        edit.commit()?;
        Ok(())
    })
    .await?;
    let fits = |(name, _, entry): &CatalogRow| {
        name.len() <= yieldstore_index::MAX_KEY_LEN
            && name.len() + HEADER_LEN + entry.len() <= yieldstore_index::MAX_ENTRY_LEN
    };
    for (name, content, entry) in tables.into_iter().filter(fits) {
        let header = hidden_header(Timestamp(0), content, 0);
        pool.run(|| {
            let mut edit = pool.edit(LOG, EditClass::Maintenance)?;
            let row = CATALOG.row(pool, &name)?;
            if !row.fits(HEADER_LEN + entry.len()) {
                return Err(row.split(pool, LOG, HEADER_LEN + entry.len(), Claim::Reserve));
            }
            row.put(&mut edit, &[&header, &entry]);
            edit.commit()?;
            Ok(())
        })
        .await?;
    }
    Ok(())
}
