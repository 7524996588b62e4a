//! Rounds in turns, so that a change in the machine's speed falls on every side alike.

use std::time::Duration;

use anyhow::Result;

use super::Subject;
use crate::{BareDisk, Control, Measurement, Plan, Workload, report::Series};

/// A closed-loop control needs no more than this to see many thousands of requests.
const LONGEST_CLOSED_CONTROL: Duration = Duration::from_secs(1);

/// One of the things that a comparison measures.
pub struct Side<'a> {
    label: String,
    plan: Plan,
    control: Option<Control>,
    round: Box<dyn Fn(Plan) -> Result<Measurement> + 'a>,
}

impl<'a> Side<'a> {
    /// A side that runs `workload` on `subject`.
    pub fn timed(subject: &'a dyn Subject, workload: Workload, plan: Plan) -> Self {
        Self {
            label: subject.name().to_owned(),
            plan,
            control: Some(subject.control(workload)),
            round: Box::new(move |plan| subject.run(workload, plan)),
        }
    }

    /// A side in which one client does a set amount of work. If that records latencies, it needs a
    /// `control`, which runs for `control_length`.
    pub fn one_client(
        label: &str,
        control: Option<Control>,
        control_length: Duration,
        round: impl Fn() -> Result<Measurement> + 'a,
    ) -> Self {
        let plan = Plan::closed(1, control_length);
        Self { label: label.to_owned(), plan, control, round: Box::new(move |_| round()) }
    }

    /// The same side under another name.
    pub fn called(self, label: impl Into<String>) -> Self {
        Self { label: label.into(), ..self }
    }

    fn for_control(disk: &'a BareDisk, control: Control, plan: Plan) -> Self {
        let round = Box::new(move |plan| disk.run(control, plan));
        Self { label: control.label().to_owned(), plan, control: None, round }
    }
}

/// Runs each side `rounds` times, with a control for each distinct pacing among them.
///
/// Each round starts with another side, and ends with a call of `after_round`. The result has a
/// series for each side, in their order, and then those of the controls.
pub fn alternate<'a>(
    title: &str,
    mut sides: Vec<Side<'a>>,
    rounds: usize,
    disk: &'a BareDisk,
    after_round: &mut dyn FnMut() -> Result<()>,
) -> Result<Vec<Series>> {
    let engines = sides.len();
    let mut controls = Vec::new();
    for side in &sides {
        let mut plan = BareDisk::plan_for(side.plan);
        if plan.rate.is_none() {
            plan.length = plan.length.min(LONGEST_CLOSED_CONTROL);
        }
        let control = side.control.map(|control| (control, plan));
        controls.extend(control.filter(|control| !controls.contains(control)));
    }
    sides
        .extend(controls.into_iter().map(|(control, plan)| Side::for_control(disk, control, plan)));

    let mut results = vec![Vec::new(); sides.len()];
    for round in 0..rounds {
        for turn in 0..sides.len() {
            let index = (round + turn) % sides.len();
            let side = &sides[index];
            results[index].push((side.round)(side.plan)?);
        }
        after_round()?;
    }
    let series = |(index, (side, rounds)): (usize, (Side, _))| Series {
        title: title.to_owned(),
        engine: side.label,
        plan: side.plan,
        rounds,
        is_control: index >= engines,
        size_ratio: None,
    };
    Ok(sides.into_iter().zip(results).enumerate().map(series).collect())
}

/// The number of clients among `candidates` that gives the highest rate in one round each.
pub fn best_clients(
    subject: &dyn Subject,
    workload: Workload,
    candidates: &[usize],
    length: Duration,
) -> Result<usize> {
    let mut best = (0.0, candidates[0]);
    if candidates.len() > 1 {
        for &clients in candidates {
            let rate = subject.run(workload, Plan::closed(clients, length))?.rate();
            eprintln!("  trying {} with {clients} clients: {rate:.0}/s", subject.name());
            if rate > best.0 {
                best = (rate, clients);
            }
        }
    }
    Ok(best.1)
}
