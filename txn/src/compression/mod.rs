//! Compressing values with Zstandard, each on its own.
//!
//! A small value has too little in it to compress. So each table that asks for compression gets a
//! *dictionary*, which is trained once on its first values and kept in the catalog. A compressed value
//! starts with the number of its dictionary, or 0 for none.

#[cfg_attr(feature = "compression", path = "zstd.rs")]
#[cfg_attr(not(feature = "compression"), path = "unavailable.rs")]
mod codec;
mod dictionaries;
pub(crate) mod label;
mod setting;

pub(crate) use codec::{Dictionary, compress, decompress, ensure_available, train};
pub(crate) use dictionaries::{Dictionaries, Offer};
pub(crate) use setting::Compression;

/// Shorter values have nothing to gain, and longer ones are stored as they are. So a damaged value
/// cannot make a reader allocate more than this.
pub(crate) const VALUE_LENS: std::ops::RangeInclusive<usize> = 32..=1 << 20;
