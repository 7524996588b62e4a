//! Copying a simulated disk, and reading all that a database on it holds.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use yieldstore::{Database, ErrorKind, Options, Result, Salvaged, WarningKind};
use yieldstore_runtime::sim::{Crash, Simulation};

/// The path and the contents of each file.
pub type Disk = BTreeMap<String, Vec<u8>>;

/// A machine whose disk holds these files.
pub fn machine_with(seed: u64, disk: &Disk) -> Simulation {
    let simulation = Simulation::new(seed, None);
    disk.iter().for_each(|(name, bytes)| simulation.replace_file(name, Some(bytes)));
    simulation
}

pub fn options() -> Options {
    Options::new().cache_size(512 << 10).log_size(256 << 10).workers(2)
}

/// What can be read of one table.
#[derive(Default, PartialEq)]
pub struct Rows {
    pub rows: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The ranges of keys that damage hides.
    pub gaps: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Rows {
    /// Whether these are exactly the rows of `whole` that lie outside the gaps.
    pub fn agree_with(&self, whole: &Self) -> bool {
        let is_hidden = |key: &Vec<u8>| {
            self.gaps
                .iter()
                .any(|(from, until)| key >= from && until.as_ref().is_none_or(|until| key < until))
        };
        whole.rows.iter().filter(|(key, _)| !is_hidden(key)).eq(&self.rows)
    }
}

/// What an open shows.
pub struct Stored {
    pub tables: BTreeMap<String, Rows>,
    pub warnings: Vec<WarningKind>,
    /// Whether `check` passes.
    pub is_sound: bool,
}

impl Stored {
    /// Opens the database, reads all of it and closes it. The open and the listing of the tables may
    /// fail, and nothing else.
    pub fn read(simulation: &Simulation, options: Options) -> Result<Self> {
        let process = async {
            let db = options.create(false).open("db").await?;
            let stored = Self::read_open(&db).await;
            db.close().await.unwrap();
            stored
        };
        simulation.run(Crash::PowerLoss, process).expect("no crash is planned")
    }

    async fn read_open(db: &Database) -> Result<Self> {
        let mut tables = BTreeMap::new();
        for name in db.table_names().await? {
            let table = db.table(&name).await.unwrap();
            let tx = db.begin();
            let mut items = tx.salvage(&table).unwrap();
            let found: &mut Rows = tables.entry(name).or_default();
            while let Some(item) = items.try_next().await.unwrap() {
                match item {
                    Salvaged::Row(key, value) => drop(found.rows.insert(key.into(), value.into())),
                    Salvaged::Gap { from, until, .. } => found.gaps.push((from, until)),
                    other => panic!("{other:?}"),
                }
            }
        }
        let checked =
            db.check().await.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Corruption));
        let warnings = db.warnings().iter().map(|warning| warning.kind()).collect();
        Ok(Self { tables, warnings, is_sound: checked.is_ok() })
    }
}
