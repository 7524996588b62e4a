//! A second tier of cache.

use crate::{Error, Result};

/// A second, slower cache between the main cache and the disk, for
/// [`Options::far_memory`](crate::Options::far_memory). It lies in the memory of another CPU socket or of a
/// CXL device, which Linux shows as a NUMA node.
///
/// A page is in the cache or in far memory, never both, and is read and written where it lies. Four
/// probabilities, each from 0 to 1, steer how pages move.
///
/// ```
/// # futures::executor::block_on(async {
/// # let (folder, node) = (tempfile::tempdir().unwrap(), 0);
/// use yieldstore::{FarMemory, Options};
///
/// let far = FarMemory::new(node, 256 << 20).promote_on_write(0.1);
/// let db = Options::new().cache_size(64 << 20).far_memory(far).open(folder.path()).await?;
/// # db.close().await }).unwrap();
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FarMemory(yieldstore_txn::FarMemory);

impl FarMemory {
    /// Describes a far memory that holds up to `bytes` of pages on NUMA node `node`. The size must be 8 MiB
    /// or more. Keeping track of the pages takes up to a tenth as much ordinary memory.
    ///
    /// The pages never spill to another node. If this one runs out, Linux kills a process.
    pub fn new(node: usize, bytes: usize) -> Self {
        Self(yieldstore_txn::FarMemory {
            node,
            size: bytes,
            promote_on_read: 0.02,
            promote_on_write: 0.05,
            load: 0.5,
            demote: 1.0,
        })
    }

    /// Sets the probability that using a page in far memory moves it into the cache. The default is 0.02.
    /// Long scans never move a page in this way.
    pub fn promote_on_read(mut self, probability: f64) -> Self {
        self.0.promote_on_read = probability;
        self
    }

    /// Sets the probability that changing a page in far memory moves it into the cache, in addition to that
    /// of [`promote_on_read`](Self::promote_on_read). The default is 0.05.
    pub fn promote_on_write(mut self, probability: f64) -> Self {
        self.0.promote_on_write = probability;
        self
    }

    /// Sets the probability that a page from the disk is read into far memory instead of the cache. The
    /// default is 0.5.
    pub fn load(mut self, probability: f64) -> Self {
        self.0.load = probability;
        self
    }

    /// Sets the probability that a page which leaves the cache goes to far memory instead of the disk. The
    /// default is 1.
    pub fn demote(mut self, probability: f64) -> Self {
        self.0.demote = probability;
        self
    }

    pub(crate) fn size(&self) -> usize {
        self.0.size
    }

    pub(crate) fn validate(&self) -> Result<yieldstore_txn::FarMemory> {
        let far = self.0;
        let probabilities = [
            ("promote_on_read", far.promote_on_read),
            ("promote_on_write", far.promote_on_write),
            ("load", far.load),
            ("demote", far.demote),
        ];
        if let Some((name, value)) = probabilities.iter().find(|it| !(0.0..=1.0).contains(&it.1)) {
            let problem = format!("far memory's {name} is {value}; give a probability from 0 to 1");
            return Err(Error::invalid_input(problem));
        }
        yieldstore_runtime::check_node(far.node, far.size).map_err(Error::from_inner)?;
        Ok(far)
    }
}
