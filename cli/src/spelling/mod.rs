//! How a table's keys and values are written on the command line and in the output.
//!
//! Those of a table of bytes are escaped text. Those of a typed table are JSON, as far as the table records
//! enough to translate them.

mod key;
mod shape;
mod value;

use anyhow::Result;
use serde_json::Value as Json;
use yieldstore::RowQuery;

use self::shape::Shape;
use crate::{escape, session::Failure};

pub enum Spelling {
    Bytes,
    Json {
        types: String,
        /// The error is why the keys or the values have no JSON.
        keys: Result<Shape, String>,
        values: Result<(), String>,
    },
}

/// A key or value for the output.
pub enum Shown {
    Escaped(String),
    Json(Json),
}

impl Shown {
    pub fn into_json(self) -> Json {
        match self {
            Self::Escaped(text) => text.into(),
            Self::Json(json) => json,
        }
    }
}

impl std::fmt::Display for Shown {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Escaped(text) => f.write_str(text),
            // JSON escapes the other control characters itself.
            Self::Json(json) => json.to_string().chars().try_for_each(|letter| match letter {
                _ if letter.is_control() => write!(f, "\\u{:04x}", u32::from(letter)),
                _ => write!(f, "{letter}"),
            }),
        }
    }
}

fn refusal(types: &str, what: &str, why: &str) -> anyhow::Error {
    let message = format!(
        "the table holds {types}, and {what}: {why}; add --bytes to work with the stored bytes"
    );
    Failure::BadInput(message).into()
}

/// Reads escaped bytes.
pub fn unescape(text: &[u8]) -> Result<Vec<u8>> {
    Ok(escape::parse(text).map_err(|rule| Failure::BadInput(rule.into()))?)
}

impl Spelling {
    /// For a table with this description, of which `docs/format.md` has the layout.
    pub fn of(description: &str) -> Self {
        let mut lines = description.split('\n');
        let types = lines.next().unwrap_or_default().to_owned();
        let find = |tag| lines.clone().find_map(|line| line.strip_prefix(tag));
        let keys = find("key-shape=").ok_or("the table does not record their layout".into());
        let values = match find("values=").unwrap_or("postcard") {
            "self-describing" => Ok(()),
            codec => Err(format!("the {codec} codec does not describe them")),
        };
        match types.is_empty() {
            true => Self::Bytes,
            false => Self::Json { types, keys: keys.and_then(Shape::parse), values },
        }
    }

    /// Why some of the output will be escaped bytes although the table is typed.
    pub fn shortfall(&self) -> Option<String> {
        let Self::Json { keys, values, .. } = self else { return None };
        let keys = keys.as_ref().err().map(|why| ("keys", why));
        let (what, why) = keys.or(values.as_ref().err().map(|why| ("values", why)))?;
        Some(format!("the {what} are shown as bytes, since {why}"))
    }

    /// A whole key, or with `is_prefix` its first fields.
    pub fn parse_key(&self, text: &[u8], is_prefix: bool) -> Result<Vec<u8>> {
        let Self::Json { types, keys, .. } = self else { return unescape(text) };
        let json = serde_json::from_slice(text);
        // No JSON has this escape, so it can only mean the stored bytes.
        if json.is_err() && text.windows(2).any(|pair| pair == br"\x") {
            return unescape(text);
        }
        let shape = keys.as_ref().map_err(|why| refusal(types, "its keys have no JSON", why))?;
        // A string needs no quotes.
        let plain = str::from_utf8(text).map(Json::from).map_err(|_| "it is not UTF-8".to_owned());
        let encode = |json: &Json| key::encode(shape, json, is_prefix);
        let bytes = match json {
            Ok(json) => {
                encode(&json).or_else(|why| plain.and_then(|it| encode(&it)).map_err(|_| why))
            }
            Err(_) => plain.and_then(|plain| encode(&plain)),
        };
        bytes.map_err(|why| refusal(types, "this is no key of it", &why))
    }

    /// Narrows `query` to the keys that begin with `text`. That is the start of a string, if the keys are
    /// strings, and otherwise their first fields.
    pub fn narrow_to_prefix(&self, query: &mut RowQuery, text: &[u8]) -> Result<()> {
        let prefix = self.parse_key(text, true)?;
        match self {
            Self::Json { keys: Ok(shape @ Shape::Text), .. }
                if key::decode(shape, &prefix).is_some() =>
            {
                query.to = query.to.take().into_iter().chain(key::after_text(shape, &prefix)).min();
                query.from = prefix.max(std::mem::take(&mut query.from));
            }
            _ => query.prefix = prefix,
        }
        Ok(())
    }

    /// `example` is a value that the table has, by which to tell whether JSON can spell its type.
    pub fn parse_value(&self, text: &[u8], example: Option<&[u8]>) -> Result<Vec<u8>> {
        let Self::Json { types, values, .. } = self else { return unescape(text) };
        let usable = values.clone().and_then(|()| example.map_or(Ok(()), value::check_exact));
        usable.map_err(|why| refusal(types, "its values cannot be given as JSON", &why))?;
        let json = serde_json::from_slice(text).map_err(|error| error.to_string());
        let bytes = json.and_then(|json| value::encode(&json, example, types.ends_with("-> ()")));
        bytes.map_err(|why| refusal(types, "this is no value of it in JSON", &why))
    }

    pub fn show_key(&self, bytes: &[u8]) -> Shown {
        let json = match self {
            Self::Json { keys: Ok(shape), .. } => key::decode(shape, bytes),
            _ => None,
        };
        json.map_or_else(|| Shown::Escaped(escape::show(bytes)), Shown::Json)
    }

    pub fn show_value(&self, bytes: &[u8]) -> Shown {
        let json = match self {
            Self::Json { values: Ok(()), .. } => value::decode(bytes),
            _ => None,
        };
        json.map_or_else(|| Shown::Escaped(escape::show(bytes)), Shown::Json)
    }
}
