//! A second tier of cache.

use crate::{Error, Result};

/// Slower memory between the cache and the disk: another socket's, or a CXL device's, which Linux
/// shows as a NUMA node.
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
    /// Up to `bytes` of pages on NUMA node `node`: 8 MiB or more. Keeping track of them takes up to a
    /// tenth as much ordinary memory.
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

    /// The chance that using a far page brings it into the cache: 0.02 by default. Long scans never do.
    pub fn promote_on_read(mut self, probability: f64) -> Self {
        self.0.promote_on_read = probability;
        self
    }

    /// The further chance that changing a far page does so: 0.05 by default.
    pub fn promote_on_write(mut self, probability: f64) -> Self {
        self.0.promote_on_write = probability;
        self
    }

    /// The chance that a page from the disk is read into far memory, and not into the cache: 0.5 by default.
    pub fn load(mut self, probability: f64) -> Self {
        self.0.load = probability;
        self
    }

    /// The chance that a page which leaves the cache goes to far memory, and not to the disk: 1 by default.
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
