//! Reading as much of the catalog as damage allows.

use yieldstore_bufpool::Pool;
use yieldstore_index::{LeafCopy, Seek};
use yieldstore_runtime::{Error, ErrorKind};

use super::{CATALOG, Entry, HIDDEN_MARK, is_data_row, malformed};
use crate::row::{Content, Version};

/// A row of the catalog: a table's name and its encoded [`Entry`], or else a dictionary.
pub(crate) type CatalogRow = (Vec<u8>, Content, Vec<u8>);

/// The rows of the catalog that can be read, and what hides others: the last failed read if there was one, and
/// otherwise the first damage.
pub(crate) async fn readable_rows(pool: &Pool) -> (Vec<CatalogRow>, Option<Error>) {
    let mut tables = Vec::new();
    let mut damage = None;
    let mut note = |error: Error| {
        if damage.is_none() || error.kind() != ErrorKind::Corruption {
            damage = Some(error);
        }
    };
    let mut leaf = LeafCopy::default();
    let mut next = Some(Vec::new());
    while let Some(from) = next.take() {
        if let Err(error) = pool.run(|| CATALOG.copy_leaf(pool, Seek::From(&from), &mut leaf)).await
        {
            note(error);
            // This descent fails at the same page, but by then it has found where that page's keys end.
            pool.run(|| CATALOG.probe(pool, &from, &mut next)).await.unwrap_or_else(&mut note);
            continue;
        }
        for index in leaf.entries_between(&from, leaf.fence()) {
            let name = leaf.node().key(index);
            let is_name = name.first() == Some(&HIDDEN_MARK) || str::from_utf8(&name).is_ok();
            match Version::read(leaf.page(), leaf.node().payload(index)) {
                Some(row) if !row.is_live() => {}
                Some(row)
                    if is_data_row(&name) || is_name && Entry::decode(pool, &row.body).is_ok() =>
                {
                    tables.push((name, row.header.content, row.body.to_vec()))
                }
                _ => note(malformed(pool)),
            }
        }
        next = leaf.fence().map(<[u8]>::to_vec);
    }
    (tables, damage)
}
