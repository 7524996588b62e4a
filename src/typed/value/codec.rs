//! The public side of value formats.

use serde::{Serialize, de::DeserializeOwned};

use super::{ValueFormat, row};
use crate::{Error, Result, database::description};

/// The error that a [`Codec`] returns when it cannot encode or decode a value.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A format for the values of a [`TypedTable`](crate::TypedTable), which
/// [`Database::typed_table_with`](crate::Database::typed_table_with) takes.
///
/// A codec need not handle every value. The table decodes each one before it stores it, and refuses
/// those that come back different.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// # let db = yieldstore::Database::open(folder.path()).await?;
/// use serde::{Serialize, de::DeserializeOwned};
/// use yieldstore::{Codec, CodecError};
///
/// struct Json;
///
/// impl Codec for Json {
///     const NAME: &str = "json";
///
///     fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, CodecError> {
///         Ok(serde_json::to_vec(value)?)
///     }
///
///     fn decode<V: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<V, CodecError> {
///         Ok(serde_json::from_slice(bytes)?)
///     }
/// }
///
/// let readings = db.typed_table_with::<u32, f64, Json>("readings", None).await?;
/// let mut tx = db.begin();
/// readings.put(&mut tx, &1, &20.5).await?;
/// assert!(readings.put(&mut tx, &2, &f64::NAN).await.is_err(), "JSON has no NaN");
/// # db.close().await }).unwrap();
/// ```
pub trait Codec: 'static {
    /// The name that the table records, so that it is never opened with another codec. It has 1 to 32
    /// printable ASCII characters, and is not that of a built-in codec.
    const NAME: &str;

    /// Turns a value into bytes.
    fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, CodecError>;

    /// Turns bytes that [`encode`](Self::encode) produced back into a value.
    fn decode<V: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<V, CodecError>;
}

/// The default [`Codec`]. It stores the names of fields and variants with each value, so that the
/// type can change, and it handles `serde_json::Value` and all of serde's attributes.
#[derive(Clone, Copy, Debug)]
pub struct SelfDescribing;

impl Codec for SelfDescribing {
    const NAME: &str = description::SELF_DESCRIBING;

    fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, CodecError> {
        Ok(row::Form::Compact.write(value)?)
    }

    fn decode<V: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<V, CodecError> {
        Ok(row::read_as_self_describing(bytes)?)
    }
}

/// The [`Codec`] of the `postcard` crate, which makes the smallest rows.
///
/// It stores no names, so reordering fields or variants gives wrong values. Only adding a variant at
/// the end of an enum is safe. It cannot read `serde_json::Value`, or types that are untagged,
/// internally tagged or flattened.
#[derive(Clone, Copy, Debug)]
pub struct Postcard;

impl Codec for Postcard {
    const NAME: &str = description::POSTCARD;

    fn encode<V: Serialize>(value: &V) -> Result<Vec<u8>, CodecError> {
        Ok(row::write_postcard(value)?)
    }

    fn decode<V: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<V, CodecError> {
        Ok(row::read_as_postcard(bytes)?)
    }
}

/// Returns the bytes that a table with the codec `C` would store for `value`. It checks that they read back
/// the same through [`Codec::decode`], and otherwise fails with
/// [`InvalidInput`](crate::ErrorKind::InvalidInput).
///
/// ```
/// use yieldstore::{Codec, Postcard, SelfDescribing, encode_checked};
///
/// let value = serde_json::json!({ "tags": ["new"] });
/// let bytes = encode_checked::<SelfDescribing, _>(&value)?;
/// assert_eq!(SelfDescribing::decode::<serde_json::Value>(&bytes).unwrap(), value);
/// assert!(encode_checked::<Postcard, _>(&value).is_err());
/// # Ok::<_, yieldstore::Error>(())
/// ```
pub fn encode_checked<C: Codec, V: Serialize + DeserializeOwned>(value: &V) -> Result<Vec<u8>> {
    ValueFormat::of::<C>()?
        .encode(value)
        .map_err(|problem| Error::invalid_input(format!("the value cannot be stored: {problem}")))
}
