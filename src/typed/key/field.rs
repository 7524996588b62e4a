//! The types of a key's fields, by which a prefix is matched against the key type.

use std::fmt;

/// One scalar of a key, or the start of an option, a sequence or an enum.
#[derive(Clone, Copy)]
pub(super) struct Field {
    /// Such as `u64`, `str` or `enum`.
    pub(super) kind: &'static str,
    pub(super) is_reversed: bool,
    /// The name of the enum, or of the innermost newtype around the field.
    pub(super) type_name: Option<&'static str>,
}

impl Field {
    /// A bare `u64` may stand for a `UserId(u64)`, but an `OrderId(u64)` may not.
    pub(super) fn can_stand_for(self, other: Self) -> bool {
        let names_agree = self.type_name.zip(other.type_name).is_none_or(|(one, two)| one == two);
        self.kind == other.kind && self.is_reversed == other.is_reversed && names_agree
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reversed = if self.is_reversed { "reversed " } else { "" };
        match self.type_name {
            Some(name) => write!(f, "{reversed}{name} ({})", self.kind),
            None => write!(f, "{reversed}{}", self.kind),
        }
    }
}
