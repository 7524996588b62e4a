//! One node of a tree.
//!
//! ```text
//! page header | counts | shape | first child | 16 hints | prefix | slots -> ... <- entries
//! ```
//!
//! The *prefix* is what all keys of the node begin with, and is stored once. The next four bytes of
//! a key are its *head*, which lies in its *slot*, so most comparisons read slots alone. The rest of
//! the key and the payload are its *entry*. The *hints* are the heads of 16 evenly spaced slots, and
//! narrow a search to a seventeenth of them.

mod image;
mod layout;
mod room;
mod search;
pub(crate) mod step;
mod verify;

pub(crate) use image::{Image, Part};
pub(crate) use layout::{
    CAPACITY, CHILD_LEN, NODE, ORDER_CREDIT_OFFSET, Shape, WORTH_FILLING, child_bytes,
    common_prefix_len,
};
pub use layout::{MAX_ENTRY_LEN, MAX_KEY_LEN, Node, Span, is_inner};
pub(crate) use room::Room;
pub(crate) use search::{Candidates, child_at};
pub(crate) use step::redo;
