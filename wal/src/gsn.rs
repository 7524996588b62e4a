//! Global sequence numbers, and sets of them.

use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering},
};

use smallvec::SmallVec;

/// The most logs that one database can have.
pub const MAX_LOGS: usize = 256;

/// One of a database's logs.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct LogId(pub u8);

impl LogId {
    /// The log's position among the logs.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A *global sequence number*, which names a record: a counter in the high 56 bits and its log in
/// the low 8.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Gsn(pub u64);

impl Gsn {
    /// Below every record.
    pub const ZERO: Self = Self(0);

    #[inline]
    pub(crate) fn new(counter: u64, log: LogId) -> Self {
        Self(counter << 8 | u64::from(log.0))
    }

    #[inline]
    pub(crate) fn counter(self) -> u64 {
        self.0 >> 8
    }

    /// The log that holds the record.
    #[inline]
    pub fn log(self) -> LogId {
        LogId(self.0 as u8)
    }

    /// The GSN in `log` whose counter is higher than this one's by `records`.
    pub fn later_in(self, log: LogId, records: u64) -> Self {
        Self::new(self.counter() + records, log)
    }

    /// The highest GSN with this one's counter.
    pub(crate) fn in_any_log(self) -> Self {
        Self(self.0 | 0xff)
    }
}

impl fmt::Display for Gsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.counter(), self.log().0)
    }
}

pub(crate) struct AtomicGsn(AtomicU64);

impl AtomicGsn {
    pub(crate) fn new(gsn: Gsn) -> Self {
        Self(AtomicU64::new(gsn.0))
    }

    #[inline]
    pub(crate) fn get(&self) -> Gsn {
        Gsn(self.0.load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn set(&self, gsn: Gsn) {
        self.0.store(gsn.0, Ordering::Release);
    }

    /// Raises the value to `gsn` if it is lower.
    pub(crate) fn raise(&self, gsn: Gsn) {
        self.0.fetch_max(gsn.0, Ordering::AcqRel);
    }
}

/// Records that something rests on. Only the latest in each log is kept, as it implies the rest.
#[derive(Clone, Debug, Default)]
pub struct Dependencies(SmallVec<[Gsn; 4]>);

impl Dependencies {
    /// Adds one record.
    #[inline]
    pub fn add(&mut self, gsn: Gsn) {
        match self.0.iter_mut().find(|known| known.log() == gsn.log()) {
            Some(known) => *known = gsn.max(*known),
            None => self.0.push(gsn),
        }
    }

    /// Adds all of `other`.
    #[inline]
    pub fn add_all(&mut self, other: &Self) {
        other.iter().for_each(|gsn| self.add(gsn));
    }

    /// The latest record of each log.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Gsn> {
        self.0.iter().copied()
    }
}

impl From<Gsn> for Dependencies {
    fn from(gsn: Gsn) -> Self {
        Self(smallvec::smallvec![gsn])
    }
}
