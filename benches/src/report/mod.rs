//! Tables, JSON, histogram logs and plots.

mod hlog;
mod plot;
mod series;
mod text;

use std::{fs, path::Path};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use self::text::slug;
pub use self::{
    series::Series,
    text::{duration, markdown, mebibytes, name, si},
};

/// Throughput against the number of clients in flight.
pub(crate) struct ClientCurve {
    pub(crate) title: String,
    pub(crate) engine: &'static str,
    pub(crate) points: Vec<(usize, f64)>,
}

/// Everything that a run measured.
#[derive(Default)]
pub struct Report {
    versions: Vec<(String, String)>,
    series: Vec<Series>,
    curves: Vec<ClientCurve>,
}

impl Report {
    /// An empty report on the software with these names and versions.
    pub fn new(versions: Vec<(String, String)>) -> Self {
        Self { versions, ..Self::default() }
    }

    /// Adds rows to the table.
    pub fn add(&mut self, series: impl IntoIterator<Item = Series>) {
        self.series.extend(series);
    }

    pub(crate) fn add_curve(&mut self, curve: ClientCurve) {
        self.curves.push(curve);
    }

    /// The versions and the results in Markdown. Latency is for a whole request, however many rows
    /// it has.
    pub fn table(&self) -> String {
        let results = markdown(&Series::header(), self.series.iter().map(Series::cells).collect());
        if self.versions.is_empty() {
            return results;
        }
        let rows = self.versions.iter().map(|(name, version)| vec![name.clone(), version.clone()]);
        format!("{}\n{results}", markdown(&["Software", "Version"], rows.collect()))
    }

    /// Writes `results.md`, `results.json`, and the histogram logs and plots into `folder`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        self.write_files(folder).with_context(|| format!("cannot write to {}", folder.display()))
    }

    fn write_files(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        fs::write(folder.join("results.json"), format!("{:#}\n", self.json()))?;
        fs::write(folder.join("results.md"), self.table())?;
        let file = |title: &str, suffix| folder.join(format!("{}{suffix}", slug(title)));
        for series in &self.series {
            let name = format!("{} {}", series.title, series.label());
            hlog::write(&file(&name, ".hlog"), &series.rounds)?;
        }
        for series in self.series.chunk_by(|a, b| a.title == b.title) {
            plot::latency(&file(&series[0].title, "-latency.svg"), series)?;
            plot::timeline(&file(&series[0].title, "-throughput.svg"), series)?;
        }
        for curves in self.curves.chunk_by(|a, b| a.title == b.title) {
            plot::client_curves(&file(&curves[0].title, "-tasks.svg"), curves)?;
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let series = |is_control| {
            let chosen = self.series.iter().filter(|series| series.is_control == is_control);
            Value::from_iter(chosen.map(Series::json))
        };
        let curve = |ClientCurve { title, engine, points }: &ClientCurve| json!({ "workload": title, "engine": engine, "clients_and_rates": points });
        json!({
            "command": std::env::args().skip(1).collect::<Vec<_>>(),
            "versions": Value::from_iter(self.versions.clone()),
            "cases": series(false),
            "controls": series(true),
            "sweeps": Value::from_iter(self.curves.iter().map(curve)),
        })
    }
}
