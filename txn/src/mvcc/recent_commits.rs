//! The latest commits of one shard of the oracle, which readers look up without writing anything.

use std::sync::atomic::{AtomicU64, Ordering::*, fence};

use yieldstore_wal::Gsn;

use super::commit_list::Commit;
use crate::row::Timestamp;

const LEN_BITS: u32 = 10;

/// A table by the hash of the stamp, in which a newcomer replaces whoever is there.
pub(super) struct RecentCommits(Box<[Place]>);

/// A sequence lock. No stamp is stored twice, so the stamp serves as its version.
#[derive(Default)]
#[repr(align(32))]
struct Place {
    stamp: AtomicU64,
    at: AtomicU64,
    record: AtomicU64,
}

impl RecentCommits {
    pub(super) fn new() -> Self {
        Self((0..1 << LEN_BITS).map(|_| Place::default()).collect())
    }

    /// Only one thread at a time may call this.
    pub(super) fn insert(&self, commit: Commit) {
        let place = self.place(commit.stamp);
        place.stamp.store(0, Relaxed);
        fence(Release);
        place.at.store(commit.at.0, Relaxed);
        place.record.store(commit.record.0, Relaxed);
        place.stamp.store(commit.stamp.0, Release);
    }

    #[inline]
    pub(super) fn get(&self, stamp: Timestamp) -> Option<Commit> {
        let place = self.place(stamp);
        let before = place.stamp.load(Acquire);
        let at = Timestamp(place.at.load(Relaxed));
        let record = Gsn(place.record.load(Relaxed));
        fence(Acquire);
        let is_intact = before == stamp.0 && place.stamp.load(Relaxed) == stamp.0;
        (is_intact && stamp.0 != 0).then_some(Commit { stamp, at, record })
    }

    #[inline]
    fn place(&self, stamp: Timestamp) -> &Place {
        &self.0[(stamp.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - LEN_BITS)) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_finds_a_whole_commit_or_none() {
        let (recent, latest) = (RecentCommits::new(), AtomicU64::new(0));
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for time in 1..2_000_000 {
                    let (stamp, at) = (Timestamp(time), Timestamp(time + 1));
                    recent.insert(Commit { stamp, at, record: Gsn(!time) });
                    latest.store(time, Release);
                }
            });
            while !writer.is_finished() {
                // At about this distance, a commit is being replaced.
                let time = latest.load(Acquire).saturating_sub(986);
                let found = recent.get(Timestamp(time));
                assert!(found.is_none_or(|it| it.at.0 == time + 1 && it.record.0 == !time));
            }
        });
        assert!(recent.get(Timestamp(1_999_999)).is_some() && recent.get(Timestamp(1)).is_none());
    }
}
