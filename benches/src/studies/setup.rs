//! What every study needs: the flags, a folder for its data, and rounds with a technique on and off.

use anyhow::Result;
use tempfile::TempDir;
use yieldstore_runtime::ablation::Technique;

use super::{Studies, StudyTable, without};
use crate::{Adapter, DataFolder, Dataset, Purpose, Residence, Settings, args::Common, median};

pub(super) struct Setup<'a> {
    pub(super) flags: &'a Studies,
    pub(super) common: &'a Common,
    pub(super) folder: DataFolder,
}

impl<'a> Setup<'a> {
    pub(super) fn new(flags: &'a Studies) -> Result<Self> {
        let common = &flags.common;
        Ok(Self { flags, common, folder: DataFolder::new(common.dir.as_deref(), &common.out)? })
    }

    /// The medians of alternating rounds of `measure`, with `techniques` on and off.
    pub(super) fn compare<const N: usize>(
        &self,
        techniques: &[Technique],
        mut measure: impl FnMut() -> Result<[f64; N]>,
    ) -> Result<[[f64; 2]; N]> {
        let mut rounds = Vec::new();
        for _ in 0..self.common.rounds {
            rounds.push([measure()?, without(techniques, &mut measure)?]);
        }
        let middle =
            |at: usize, side: usize| median(rounds.iter().map(|it| it[side][at]).collect());
        Ok(std::array::from_fn(|at| [middle(at, 0), middle(at, 1)]))
    }

    pub(super) fn settings(&self, cache_bytes: usize, durable: bool) -> Settings {
        let cache_bytes = cache_bytes.max(8 << 20);
        Settings { cache_bytes, durable, ..self.common.settings(self.rows(1), Residence::Disk) }
    }

    /// One part in `divisor` of the usual rows.
    pub(super) fn rows(&self, divisor: u64) -> Dataset {
        Dataset::dense(self.common.rows / divisor)
    }

    /// Opens rows that were loaded in order, with a cache of `share` times their file.
    pub(super) fn open(&self, dataset: Dataset, share: f64) -> Result<StudyTable> {
        let settings = self.settings(0, true);
        let path =
            self.folder.ensure_loaded(Adapter::YIELDSTORE, dataset, Purpose::Read, settings)?;
        let cache_bytes = (path.join("data").metadata()?.len() as f64 * share) as usize;
        StudyTable::open(&path, dataset, self.settings(cache_bytes, true))
    }

    pub(super) fn scratch(&self) -> Result<TempDir> {
        Ok(TempDir::with_prefix_in("study-", self.folder.root())?)
    }
}
