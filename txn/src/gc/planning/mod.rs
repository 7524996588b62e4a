//! Deciding how far garbage may be collected.

mod lag_clock;
mod long_writers;
mod old_snapshots;
mod plan;
mod planner;

pub(super) use old_snapshots::OldSnapshots;
pub(super) use plan::{Plan, PlanBoard};
pub(super) use planner::{Planner, TICK};
