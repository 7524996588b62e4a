//! How entries, votes and the like become bytes that read back the same.

use serde::{Serialize, de::DeserializeOwned};
use yieldstore::{Codec, CodecError, SelfDescribing, encode_checked};

use crate::fault::{Fault, Result};

/// The first byte of a value in the [`SelfDescribing`] codec. MessagePack never uses it.
const SELF_DESCRIBING: u8 = 0xc1;

/// MessagePack with named fields, so that a type can gain fields.
///
/// Serde expects the human-readable forms inside untagged enums and flattened fields whatever the
/// format says, so an address or a UUID in there is only read back if it was written in that form.
struct MessagePack;

impl Codec for MessagePack {
    const NAME: &str = "messagepack";

    fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, CodecError> {
        let mut bytes = Vec::new();
        let serializer = rmp_serde::Serializer::new(&mut bytes);
        value.serialize(&mut serializer.with_struct_map().with_human_readable())?;
        Ok(bytes)
    }

    fn decode<V: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<V, CodecError> {
        let deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
        Ok(V::deserialize(&mut deserializer.with_human_readable())?)
    }
}

/// Encodes as MessagePack, unless that would change the value, as it turns `Some(None)` into `None`.
///
/// A value that neither codec reads back is an error. Once stored, it would be applied as another
/// command, or keep the node from ever starting again.
pub(crate) fn encode<T: Serialize + DeserializeOwned>(value: &T) -> Result<Vec<u8>> {
    encode_checked::<MessagePack, T>(value).or_else(|_| {
        Ok([&[SELF_DESCRIBING][..], &encode_checked::<SelfDescribing, T>(value)?].concat())
    })
}

pub(crate) fn decode<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let value = match bytes {
        [SELF_DESCRIBING, rest @ ..] => SelfDescribing::decode(rest),
        _ => MessagePack::decode(bytes),
    };
    value.map_err(|error| Fault::from_dyn(&*error))
}
