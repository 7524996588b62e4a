//! Owned keys and values.

use std::{borrow::Borrow, fmt, hash::Hash, ops::Deref};

use yieldstore_txn::Bytes;

/// The bytes of a key or value, which dereference to `[u8]`. It owns them, so keeping it holds up nothing
/// in the database.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub struct Value(pub(crate) Bytes);

impl Value {
    /// Turns the bytes into a vector, without a copy if they are on the heap already.
    pub fn into_vec(self) -> Vec<u8> {
        self.0.into_vec()
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Value {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Value {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Hash for Value {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self[..].hash(state);
    }
}

impl From<Value> for Vec<u8> {
    fn from(value: Value) -> Self {
        value.into_vec()
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
