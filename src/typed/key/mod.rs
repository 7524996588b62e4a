//! Turning keys into bytes that sort as the keys do.

mod bytes;
mod decode;
mod encode;
mod explore;
mod field;
mod moment;
mod shape;
mod types;

use serde::{Serialize, de::DeserializeOwned};

use self::shape::Shape;
use super::{
    fingerprint,
    problem::{Outcome, Problem},
};
use crate::database::description::KeyRecord;

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    /// The bytes of the `memcomparable` crate 0.2, which the tables of format version 1 have. They
    /// follow a key's serde form, even where its `Ord` differs.
    Memcomparable,
    /// The same bytes wherever those sort rightly. `Reverse`, dates and times, file paths and large
    /// enums have forms of their own, and keys whose order is in doubt are refused.
    Ordered,
}

/// How one table's keys are stored. Its methods must be given the key type that it was made for.
pub(super) struct KeyFormat {
    /// Absent in the dialect of `memcomparable`.
    shape: Option<Shape>,
}

impl KeyFormat {
    pub(super) fn memcomparable() -> Self {
        Self { shape: None }
    }

    /// The format for `K`, and what the table records of it. There is none if the table has `stored`
    /// a record of keys that `K` would misread, and then the error is that of `K`.
    pub(super) fn ordered<K: DeserializeOwned>(
        stored: Option<&KeyRecord>,
    ) -> Result<(Self, KeyRecord), KeyRecord> {
        let shape = explore::shape_of::<K>();
        let record = match stored {
            Some(stored) => shape.succeed(stored).ok_or_else(|| shape.record())?,
            None => shape.record(),
        };
        Ok((Self { shape: Some(shape) }, record))
    }

    fn dialect(&self) -> Dialect {
        if self.shape.is_some() { Dialect::Ordered } else { Dialect::Memcomparable }
    }

    /// The bytes by which to look for `key`.
    pub(super) fn encode<K: Serialize + DeserializeOwned>(&self, key: &K) -> Outcome<Vec<u8>> {
        let encoded = encode::write(key, self.dialect(), None)?;
        // The compact form of a `SocketAddrV6` leaves out its scope, and so names another key.
        if encoded.may_omit_something && !fingerprint::is_same(key, &self.decode(&encoded.bytes)?) {
            return Err(Problem::new("it would read back as a different key"));
        }
        Ok(encoded.bytes)
    }

    /// The bytes to store for `key`, which have been read back and found the same and in order.
    pub(super) fn encode_new<K: Serialize + DeserializeOwned>(&self, key: &K) -> Outcome<Vec<u8>> {
        let bytes = self.encode(key)?;
        let copy: K = decode::read(&bytes, self.dialect(), self.shape.as_ref())?;
        if encode::write(&copy, self.dialect(), None)?.bytes != bytes {
            return Err(Problem::new("it would read back as a different key"));
        }
        Ok(bytes)
    }

    /// The bytes with which the keys start that begin with `fields`.
    pub(super) fn encode_prefix<K: DeserializeOwned>(
        &self,
        fields: &(impl Serialize + ?Sized),
    ) -> Outcome<Vec<u8>> {
        let encoded = encode::write(fields, self.dialect(), Some(Vec::new()))?;
        let fields = encoded.fields.unwrap_or_default();
        decode::match_prefix::<K>(&encoded.bytes, self.dialect(), &fields)?;
        Ok(encoded.bytes)
    }

    pub(super) fn decode<K: DeserializeOwned>(&self, bytes: &[u8]) -> Outcome<K> {
        decode::read(bytes, self.dialect(), None)
    }
}
