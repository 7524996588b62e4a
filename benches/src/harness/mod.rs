//! Keeps loaded databases, opens them and alternates their rounds, whichever engine they are of.

mod adapter;
mod counting_store;
mod data_folder;
mod rounds;
mod subject;
mod tpcc;

pub(crate) use self::tpcc::tpcc_raw_bytes;
pub use self::{
    adapter::{Adapter, TpccAdapter},
    data_folder::{DataFolder, Purpose},
    rounds::{Side, alternate, best_clients},
    subject::Subject,
    tpcc::TpccSubject,
};
