//! The engine's few words with the simulator. Outside it they compile to nothing.

macro_rules! rare_paths {
    ($($path:ident,)*) => {
        /// A path that runs seldom, and that simulated runs are required to reach.
        #[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
        #[expect(missing_docs)]
        pub enum Rare { $($path),* }

        impl Rare {
            /// Every rare path.
            pub const ALL: [Self; [$(Self::$path),*].len()] = [$(Self::$path),*];
        }
    };
}

rare_paths! {
    LogTailDiscarded,
    TornPageRepaired,
    UndoSplitALeaf,
    UndoInRecovery,
    UndoRemovedTombstone,
    UnfinishedPutUndone,
    InnerNodesMerged,
    RootPulledUp,
    MissWaitedForFrame,
    WriterThrottled,
    WriterWaitedForCollector,
    RowsFetchedAhead,
    CommitsPruned,
    RowArchived,
    ArchiveRead,
    LargeValueRetired,
    LeavesRepacked,
    ContentionSplit,
    ScanForecastUsed,
    PageRecycled,
    PagesWarmed,
    NodeRelocated,
    ValueRelocated,
    DataFileShrunk,
    DroppedTableFreed,
    ValidationFailed,
    PageLoadedFar,
    PagePromoted,
    DirtyPageDemoted,
}

/// A safeguard that the simulator switches off, to show that its checks would notice.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[expect(missing_docs)]
pub enum Safeguard {
    LogSync,
    WaitForOtherLogs,
    LogBeforePage,
    TornPageRepair,
}

/// Counts a visit to a rare path.
#[inline(always)]
pub fn reached(path: Rare) {
    #[cfg(feature = "sim")]
    crate::sim::with_current(|world| world.reach(path));
    let _ = path;
}

/// Always true, except in a simulation that has switched the safeguard off.
#[inline(always)]
pub fn is_on(safeguard: Safeguard) -> bool {
    #[cfg(feature = "sim")]
    if crate::sim::with_current(|world| world.disabled == Some(safeguard)) == Some(true) {
        return false;
    }
    let _ = safeguard;
    true
}

/// `real`, unless a simulation is driving this thread. Its short runs need lower thresholds.
#[inline(always)]
pub fn scaled<T>(real: T, simulated: T) -> T {
    if is_simulated() { simulated } else { real }
}

/// Whether a simulation is driving this thread.
#[inline(always)]
pub(crate) fn is_simulated() -> bool {
    #[cfg(feature = "sim")]
    if crate::sim::with_current(|_| ()).is_some() {
        return true;
    }
    false
}
