//! One figure held against another.

use bench::{
    Measurement, median,
    report::{Series, duration, markdown, mebibytes, si},
};
use serde_json::{Value, json};

#[derive(Clone, Copy)]
pub enum Unit {
    PerSecond,
    BytesPerSecond,
    Nanoseconds,
    Bytes,
    Count,
}

/// One side of a ratio. It has a value for each round, or one for all rounds together.
#[derive(Clone)]
pub struct Figure {
    label: String,
    unit: Unit,
    values: Vec<f64>,
}

impl Figure {
    /// There must be at least one value.
    pub fn new(label: impl Into<String>, unit: Unit, values: Vec<f64>) -> Self {
        Self { label: label.into(), unit, values }
    }

    pub fn of_rounds(
        label: impl Into<String>,
        unit: Unit,
        series: &Series,
        value: impl Fn(&Measurement) -> f64,
    ) -> Self {
        Self::new(label, unit, series.rounds.iter().map(value).collect())
    }

    pub fn rate(series: &Series) -> Self {
        let label = format!("{} ({} in flight)", series.engine, series.plan.clients);
        Self::of_rounds(label, Unit::PerSecond, series, Measurement::rate)
    }

    /// A percentile of the requests of all rounds, since one round has few in its tail.
    pub fn latency(series: &Series, percentile: f64) -> Self {
        let nanos = series.latency().value_at_percentile(percentile) as f64;
        Self::new(format!("{} p{percentile}", series.engine), Unit::Nanoseconds, vec![nanos])
    }

    pub fn cpu(series: &Series) -> Self {
        let nanos = |round: &Measurement| round.cpu.as_nanos() as f64 / round.all_operations as f64;
        Self::of_rounds(format!("{} CPU", series.engine), Unit::Nanoseconds, series, nanos)
    }

    pub fn divided(self, divisor: f64) -> Self {
        let values = self.values.iter().map(|value| value / divisor).collect();
        Self { label: format!("{} / {divisor}", self.label), values, ..self }
    }

    fn median(&self) -> f64 {
        median(self.values.clone())
    }

    fn cell(&self) -> String {
        let value = self.median();
        let text = match self.unit {
            Unit::PerSecond => format!("{}/s", si(value)),
            Unit::BytesPerSecond => format!("{}/s", mebibytes(value)),
            Unit::Nanoseconds => duration(value),
            Unit::Bytes => mebibytes(value),
            Unit::Count => si(value),
        };
        format!("{}: {text}", self.label)
    }

    fn json(&self) -> Value {
        let unit = match self.unit {
            Unit::PerSecond => "per second",
            Unit::BytesPerSecond => "bytes per second",
            Unit::Nanoseconds => "nanoseconds",
            Unit::Bytes => "bytes",
            Unit::Count => "count",
        };
        json!({ "label": self.label, "median": self.median(), "unit": unit, "rounds": self.values })
    }
}

/// What yieldstore aims at for a ratio.
#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

impl Goal {
    fn is_met_by(self, ratio: f64) -> bool {
        // A side that finished nothing proves nothing.
        ratio.is_finite()
            && match self {
                Self::AtLeast(least) => ratio >= least,
                Self::AtMost(most) => ratio <= most,
            }
    }

    fn bound(self) -> (&'static str, f64) {
        match self {
            Self::AtLeast(least) => ("at least", least),
            Self::AtMost(most) => ("at most", most),
        }
    }
}

/// The ratio is taken within each round, where both sides met the same machine. The median of all
/// rounds is the result.
pub struct Ratio {
    title: String,
    ours: Figure,
    theirs: Figure,
    goal: Option<Goal>,
}

impl Ratio {
    pub fn new(title: &str, ours: Figure, theirs: Figure, goal: Option<Goal>) -> Self {
        Self { title: title.to_owned(), ours, theirs, goal }
    }

    /// A figure with one value, such as a dataset's raw size, stands for every round.
    fn by_round(&self) -> Vec<f64> {
        let rounds = self.ours.values.len().max(self.theirs.values.len());
        let pairs = self.ours.values.iter().cycle().zip(self.theirs.values.iter().cycle());
        pairs.take(rounds).map(|(ours, theirs)| ours / theirs).collect()
    }

    fn median(&self) -> f64 {
        median(self.by_round())
    }

    fn is_met(&self) -> Option<bool> {
        self.goal.map(|goal| goal.is_met_by(self.median()))
    }

    pub fn json(&self) -> Value {
        let (bound, goal) = self.goal.map(Goal::bound).unzip();
        json!({
            "target": self.title,
            "measured": self.ours.json(),
            "against": self.theirs.json(),
            "ratio": self.median(),
            "ratio_by_round": self.by_round(),
            "bound": bound,
            "goal": goal,
            "met": self.is_met(),
        })
    }

    pub fn table(ratios: &[Self]) -> String {
        let header =
            ["Case", "Measured", "Against", "Ratio", "Lowest", "Highest", "Goal", "Result"];
        markdown(&header, ratios.iter().map(Self::cells).collect())
    }

    fn cells(&self) -> Vec<String> {
        let lowest = self.by_round().into_iter().fold(f64::NAN, f64::min);
        let highest = self.by_round().into_iter().fold(f64::NAN, f64::max);
        let goal = self.goal.map(Goal::bound).map(|(bound, goal)| format!("{bound} {goal}"));
        let result = self.is_met().map(|is_met| if is_met { "met" } else { "missed" });
        let mut cells = vec![self.title.clone(), self.ours.cell(), self.theirs.cell()];
        cells.extend([self.median(), lowest, highest].map(|ratio| format!("{ratio:.3}")));
        cells.extend([goal.unwrap_or_default(), result.unwrap_or_default().to_owned()]);
        cells
    }
}
