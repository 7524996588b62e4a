//! The way of a change from an edit to the disk.
//!
//! The [`Throttle`] admits an [`Edit`], which logs the change and leaves its pages dirty. They are
//! written by a [`PageWriter`], either for [`WriteBack`] when eviction wants their frames, or for the
//! [`Checkpointer`] when the log has to be recycled. New pages in bulk can take a shorter way, through
//! the [`DirectWriter`].

mod checkpointer;
mod direct;
mod edit;
mod logged_pages;
mod page_writer;
mod throttle;
mod write_back;

pub(crate) use checkpointer::{Checkpointer, step_volume};
pub(crate) use direct::DirectWriter;
pub use direct::{DirectWrite, Run};
pub(crate) use edit::Editor;
pub use edit::{Change, Edit};
pub(crate) use logged_pages::LoggedPages;
pub(crate) use page_writer::PageWriter;
pub use throttle::Freeze;
pub(crate) use throttle::Throttle;
pub(crate) use write_back::WriteBack;
