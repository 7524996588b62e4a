//! The hooks by which the simulator observes and weakens the engine. Without the `sim` feature they
//! compile to nothing.

#[cfg(feature = "sim")]
use installed::with_hooks;
#[cfg(feature = "sim")]
pub(crate) use installed::{Hooks, install};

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
    PageFromOwnGroup,
    MissWaitedForFrame,
    WriterThrottled,
    WriterWaitedForCollector,
    RowsFetchedAhead,
    CommitsPruned,
    RowArchived,
    ArchiveRead,
    OlderVersionRead,
    ArchivePruned,
    WriterDeclaredLong,
    PinnedPagesRevisited,
    ShortcutTaken,
    RootMoved,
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
    JournalMerged,
    WaitedForRow,
    SnapshotMoved,
    DeadlockBroken,
    PriorityGiven,
    WriterHeldBack,
    WaiterAbsent,
    TurnExpired,
    PageLoadedFar,
    PagePromoted,
    DirtyPageDemoted,
    LogRanOutOfSpace,
    LogGaveUpSpace,
    BatchWrittenInPieces,
    ReplayedLogFreed,
    DeletedInPlace,
    RunWrittenDirectly,
    RunReadDirectly,
    DirectWriteRefused,
    FragmentPageFreed,
    ValueOverflowed,
    LeafWrittenAtOnce,
    RecentLeafWritten,
    TreeLoaded,
    LoadUndone,
}

/// A safeguard that the simulator switches off, to show that its checks would notice.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[expect(missing_docs)]
pub enum Safeguard {
    LogSync,
    WaitForOtherLogs,
    LogBeforePage,
    TornPageRepair,
    DirectRunSync,
    NoDirectWriteUnderRedo,
}

/// Counts a visit to a rare path.
#[inline(always)]
pub fn reached(path: Rare) {
    #[cfg(feature = "sim")]
    with_hooks(|hooks| *hooks.reached.lock().entry(path).or_default() += 1);
    let _ = path;
}

/// Always true, except in a simulation that has switched the safeguard off.
#[inline(always)]
pub fn is_on(safeguard: Safeguard) -> bool {
    #[cfg(feature = "sim")]
    if with_hooks(|hooks| hooks.disabled == Some(safeguard)) == Some(true) {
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

/// Always false, except in a simulation that wants a small database to span several of the
/// allocator's groups. That changes the stored format, so it is not for every simulation.
#[inline(always)]
pub fn has_small_groups() -> bool {
    #[cfg(feature = "sim")]
    if with_hooks(|hooks| hooks.has_small_groups.get().is_some()) == Some(true) {
        return true;
    }
    false
}

/// False, except for every other call or so in a simulation.
#[inline(always)]
pub fn now_and_then() -> bool {
    is_simulated() && crate::local::random().is_multiple_of(2)
}

/// Whether to act as if another thread held the bitmap that a split needs. A simulation has only one.
#[inline(always)]
pub fn split_collides() -> bool {
    #[cfg(feature = "sim")]
    if with_hooks(|hooks| hooks.takes_lowest_pages.get().is_some()) == Some(true) {
        return false;
    }
    has_small_groups() && now_and_then()
}

/// Whether a simulation is driving this thread.
#[inline(always)]
pub(crate) fn is_simulated() -> bool {
    #[cfg(feature = "sim")]
    if with_hooks(|_| ()).is_some() {
        return true;
    }
    false
}

#[cfg(feature = "sim")]
mod installed {
    use std::{
        cell::RefCell,
        collections::BTreeMap,
        sync::{Arc, OnceLock},
    };

    use parking_lot::Mutex;

    use super::{Rare, Safeguard};

    /// What the hooks of one simulation share.
    pub(crate) struct Hooks {
        pub(super) disabled: Option<Safeguard>,
        pub(super) has_small_groups: OnceLock<()>,
        pub(super) takes_lowest_pages: OnceLock<()>,
        pub(super) reached: Mutex<BTreeMap<Rare, u64>>,
    }

    impl Hooks {
        pub(crate) fn new(disabled: Option<Safeguard>) -> Self {
            Self {
                disabled,
                has_small_groups: OnceLock::new(),
                takes_lowest_pages: OnceLock::new(),
                reached: Mutex::default(),
            }
        }

        pub(crate) fn take_lowest_pages(&self) {
            self.takes_lowest_pages.get_or_init(|| ());
        }

        pub(crate) fn use_small_groups(&self) {
            self.has_small_groups.get_or_init(|| ());
        }

        /// How often each rare path was reached.
        pub(crate) fn reached(&self) -> BTreeMap<Rare, u64> {
            self.reached.lock().clone()
        }
    }

    thread_local! {
        static CURRENT: RefCell<Option<Arc<Hooks>>> = const { RefCell::new(None) };
    }

    /// Sets the hooks of this thread, for as long as a simulation drives it.
    pub(crate) fn install(hooks: Option<Arc<Hooks>>) {
        CURRENT.set(hooks);
    }

    pub(super) fn with_hooks<T>(use_hooks: impl FnOnce(&Hooks) -> T) -> Option<T> {
        CURRENT.try_with(|current| current.borrow().as_deref().map(use_hooks)).ok().flatten()
    }
}
