//! Engines with their types erased, so that one list can hold them all.

use std::path::Path;

use anyhow::Result;
use futures::executor::block_on;

use super::{Subject, TpccSubject, subject::OpenTable};
use crate::{Dataset, Deletion, Engine, Host, Load, Measurement, Settings, Yieldstore};

type Open<Data> = fn(&Path, Data, Settings) -> Result<Box<dyn Subject>>;

/// What the harness can do with a folder of one engine's files.
#[derive(Clone, Copy)]
pub struct Adapter {
    /// The engine's name.
    pub name: &'static str,
    /// How it runs TPC-C, if it does.
    pub tpcc: Option<TpccAdapter>,
    pub(super) load: fn(Load, &Path, Dataset, Settings, Host) -> Result<Measurement>,
    pub(super) delete: fn(Deletion, &Path, Dataset, Settings) -> Result<Measurement>,
    pub(super) open: Open<Dataset>,
    pub(super) is_data_file: fn(&Path) -> bool,
}

/// How to load and open an engine's TPC-C database, given its number of warehouses.
#[derive(Clone, Copy)]
pub struct TpccAdapter {
    /// Populates the empty folder, and closes the database.
    pub load: fn(&Path, u16, Settings) -> Result<()>,
    /// Opens a populated folder.
    pub open: Open<u16>,
}

impl Adapter {
    /// yieldstore, with TPC-C.
    pub const YIELDSTORE: Self =
        Self::of::<Yieldstore>().with_tpcc(TpccAdapter { load: load_tpcc, open: open_tpcc });

    /// The adapter for `E`, without TPC-C.
    pub const fn of<E: Engine>() -> Self {
        Self {
            name: E::NAME,
            tpcc: None,
            load: Load::run::<E>,
            delete: Deletion::run::<E>,
            open: OpenTable::<E>::open,
            is_data_file: E::is_data_file,
        }
    }

    /// The same adapter, with TPC-C.
    pub const fn with_tpcc(self, tpcc: TpccAdapter) -> Self {
        Self { tpcc: Some(tpcc), ..self }
    }
}

fn load_tpcc(path: &Path, warehouses: u16, settings: Settings) -> Result<()> {
    let db = Yieldstore::open_database(path, settings)?;
    tpcc::load(&block_on(tpcc::Yieldstore::new(&db))?, warehouses, |_, _| {})?;
    Ok(block_on(db.close())?)
}

fn open_tpcc(path: &Path, warehouses: u16, settings: Settings) -> Result<Box<dyn Subject>> {
    let db = Yieldstore::open_database(path, settings)?;
    let store = block_on(tpcc::Yieldstore::new(&db))?;
    TpccSubject::new(Yieldstore::NAME, store, path, warehouses, settings).hosted_by(db).warm_up()
}
