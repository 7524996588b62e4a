//! What a page is worth keeping.

use yieldstore_runtime::ablation::{self, Technique};

use super::scan_forecast::{ScanForecast, ScanOutlook};
use crate::cache::{Entry, Flags, PageCache, watt::WRITE_WEIGHT};

/// A favoured page counts as used this many times as often as it is.
const FAVOUR: f32 = 16.0;

/// Values pages against the scans as they stood when it was made.
pub(super) struct Valuation<'a> {
    cache: &'a PageCache,
    scans: ScanOutlook<'a>,
}

impl<'a> Valuation<'a> {
    pub(super) fn new(cache: &'a PageCache, forecast: &'a ScanForecast) -> Self {
        Self { cache, scans: forecast.outlook(cache) }
    }

    /// The uses to expect of a page in an epoch: the higher of what its past and the scans say.
    pub(super) fn value(&self, entry: &Entry) -> f32 {
        let is_favoured = entry.has(Flags::FAVOURED) && ablation::uses(Technique::InnerPriority);
        let past = self.cache.watt().value(entry.history(), WRITE_WEIGHT);
        (past * if is_favoured { FAVOUR } else { 1.0 }).max(self.scans.value(self.cache, entry))
    }
}
