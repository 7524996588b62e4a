//! What the machine does without any engine, to hold an engine's figures against.

mod bare_disk;
mod fio;

pub use self::{
    bare_disk::{BareDisk, Control},
    fio::Fio,
};
