//! What an open found wrong in a folder, and got past.

use crate::Error;

/// The class of a [`Warning`]. The public `yieldstore::WarningKind` documents each.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[expect(missing_docs)]
pub enum WarningKind {
    LogTailDiscarded,
    FileRemade,
    Damage,
}

/// Something that a user should know although the open succeeded.
#[derive(Clone, Debug)]
pub struct Warning {
    /// Its class.
    pub kind: WarningKind,
    /// What was found, and what follows from it.
    pub message: String,
}

impl Error {
    /// The message without the advice at its end, for a warning to quote.
    pub fn cause(&self) -> String {
        let message = self.to_string();
        message.rsplit_once("; ").map_or(&*message, |(cause, _)| cause).to_owned()
    }
}
