//! The rows that the workloads run on, and the checks of what an engine returns.

mod dataset;
mod distribution;
mod key;
mod scan_check;
mod value;

pub use self::{
    dataset::{Dataset, Residence},
    key::Key,
};
pub(crate) use self::{distribution::Zipfian, scan_check::ScanCheck};

/// The finaliser of SplitMix64. It is a bijection, so hashed keys never collide, and it keeps zero.
#[inline]
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
