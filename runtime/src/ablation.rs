//! Switches and a page trace, by which the benchmarks show what each technique buys. They cover the
//! whole process, and without the `ablation` feature they compile to nothing.

#[cfg(feature = "ablation")]
pub use switches::{Access, record, switch};

/// A technique that is always on outside the benchmarks.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Technique {
    /// Looking in a page's preferred frame before its translation is known.
    Prediction,
    /// Sampling pages by their value. Without it, eviction is Clock.
    Sampling,
    /// Valuing a page by the scans that will reach it, and not by those that have passed.
    ScanForecast,
    /// Keeping the history of evicted pages.
    Ghosts,
    /// Valuing a page's history by what such histories have led to, and not by WATT's rates.
    Calibration,
    /// Starting a scan's reads before it needs them.
    ReadAhead,
    /// Evicting what a lone, large scan leaves behind.
    Recycling,
    /// Favouring inner nodes in eviction.
    InnerPriority,
    /// Reading the pages that were hot at the last close.
    WarmStart,
    /// Collecting garbage past old snapshots.
    Archive,
    /// Splitting a leaf between rows that different threads update.
    ContentionSplit,
    /// Packing several leaves into one fewer.
    XMerge,
}

/// Whether `technique` is on.
#[inline(always)]
pub fn uses(technique: Technique) -> bool {
    #[cfg(feature = "ablation")]
    if switches::is_off(technique) {
        return false;
    }
    let _ = technique;
    true
}

/// Adds an access to the trace, if one is being recorded.
#[inline(always)]
pub fn trace(page: u64, is_write: bool) {
    #[cfg(feature = "ablation")]
    switches::trace(Access { page, is_write });
    let _ = (page, is_write);
}

#[cfg(feature = "ablation")]
mod switches {
    use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

    use parking_lot::Mutex;

    use super::Technique;

    static OFF: AtomicU32 = AtomicU32::new(0);
    static RECORDING: AtomicBool = AtomicBool::new(false);
    static TRACE: Mutex<Vec<Access>> = Mutex::new(Vec::new());

    /// One use of a page. A write follows a read of the same page, unless it creates the page.
    #[derive(Clone, Copy, Debug, Eq, PartialEq)]
    pub struct Access {
        /// The page's id.
        pub page: u64,
        /// Whether the page changed.
        pub is_write: bool,
    }

    /// Turns `technique` on or off.
    pub fn switch(technique: Technique, on: bool) {
        let bit = 1 << technique as u32;
        if on {
            OFF.fetch_and(!bit, Relaxed)
        } else {
            OFF.fetch_or(bit, Relaxed)
        };
    }

    /// The page accesses of all threads while `work` runs.
    pub fn record<T>(work: impl FnOnce() -> T) -> (T, Vec<Access>) {
        RECORDING.store(true, Relaxed);
        let output = work();
        RECORDING.store(false, Relaxed);
        (output, std::mem::take(&mut TRACE.lock()))
    }

    #[inline(always)]
    pub(super) fn is_off(technique: Technique) -> bool {
        OFF.load(Relaxed) & 1 << technique as u32 != 0
    }

    #[inline(always)]
    pub(super) fn trace(access: Access) {
        #[cold]
        fn push(access: Access) {
            TRACE.lock().push(access);
        }
        if RECORDING.load(Relaxed) {
            push(access);
        }
    }
}
