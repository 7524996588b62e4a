//! Finding the trees of a file without being told their roots.

use yieldstore_bufpool::{HEADER_LEN, PAGE_SIZE, PageId, Pool};

use crate::{
    extent::EXTENT,
    node::{NODE, Node},
    tree::Tree,
};

/// What is known of one page.
#[derive(Clone, Copy, Default)]
struct Sighting {
    has_rows: bool,
    has_parent: bool,
}

impl Tree {
    /// Reads the whole data file, and returns every node in use that has entries or children and that
    /// no readable node points to. Pages that cannot be read are passed over. Each page of an extent is
    /// shown to `on_extent`.
    pub async fn find_all(pool: &Pool, mut on_extent: impl FnMut(PageId, &[u8])) -> Vec<Self> {
        let pages = pool.files().data_len() / PAGE_SIZE as u64;
        let mut sightings = vec![Sighting::default(); pages as usize];
        for first in (1..pages).step_by(pool.fetch_limit()) {
            let mut ids = Vec::new();
            for id in (first..pages).take(pool.fetch_limit()).map(PageId::data) {
                // A free page may still hold an old node. Without its bitmap, it has to count as used.
                if pool.run(|| pool.is_allocated(id)).await.unwrap_or(true) {
                    ids.push(id);
                }
            }
            pool.fetch(&ids).await;
            for id in ids {
                let look = || {
                    let page = pool.optimistic(id)?.share()?;
                    let node = Node::new(&page);
                    if page.kind() == EXTENT {
                        on_extent(id, &page.bytes()[HEADER_LEN..]);
                    } else if page.kind() == NODE {
                        sightings[id.number() as usize].has_rows =
                            node.count() > 0 || node.level() > 0;
                        for child in (0..=node.count()).filter(|_| node.level() > 0) {
                            let child = sightings.get_mut(node.child(child).number() as usize);
                            child.into_iter().for_each(|child| child.has_parent = true);
                        }
                    }
                    Ok(())
                };
                let _ = pool.run(look).await;
            }
        }
        let roots = (0..).zip(sightings).filter(|(_, page)| page.has_rows && !page.has_parent);
        roots.map(|(number, _)| Self(PageId::data(number))).collect()
    }
}
