//! Typed keys as JSON, and back. `docs/format.md` has their bytes.

use serde_json::{Map, Value as Json};

use super::shape::Shape;

const REVERSED: u8 = 0xfe;
const WIDE_VARIANT: u8 = 0xff;
const CHUNK_LEN: usize = 8;
const MORE_CHUNKS: u8 = 9;

/// With `is_prefix`, `json` may be the first field alone, or a list of the first few.
pub fn encode(shape: &Shape, json: &Json, is_prefix: bool) -> Result<Vec<u8>, String> {
    let mut out = Vec::new();
    match (write(shape, json, &mut out), shape) {
        (Err(_), Shape::Fields(fields)) if is_prefix => {
            let given = json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice);
            let fields = fields.get(..given.len()).ok_or("it has too many fields")?;
            out.clear();
            fields
                .iter()
                .zip(given)
                .try_for_each(|((_, shape), json)| write(shape, json, &mut out))?;
        }
        (outcome, _) => outcome?,
    }
    Ok(out)
}

/// The lowest key above all that begin with the text of `key`, if the keys are strings and it is not empty.
pub fn after_text(shape: &Shape, key: &[u8]) -> Option<Vec<u8>> {
    let (Shape::Text, Json::String(text)) = (shape, decode(shape, key)?) else { return None };
    let mut after = text.into_bytes();
    // No byte of UTF-8 is 255.
    *after.last_mut()? += 1;
    let mut out = Vec::new();
    write_string(&after, &mut out);
    Some(out)
}

fn write(shape: &Shape, json: &Json, out: &mut Vec<u8>) -> Result<(), String> {
    try_write(shape, json, out).unwrap_or_else(|| Err(format!("{json} does not fit its place")))
}

/// It gives `None` if `json` itself is of the wrong kind, and an error if a part of it is.
fn try_write(shape: &Shape, json: &Json, out: &mut Vec<u8>) -> Option<Result<(), String>> {
    match shape {
        &Shape::Integer { bytes, is_signed } => {
            // A number beyond 64 bits is given as a string, since JSON's readers would round it.
            let text =
                json.as_str().filter(|_| bytes == 16).map_or_else(|| json.to_string(), Into::into);
            let biased = match is_signed {
                true => {
                    text.parse::<i128>().ok()?.cast_unsigned().wrapping_add(1 << (8 * bytes - 1))
                }
                false => text.parse().ok()?,
            };
            (biased.unbounded_shr(8 * bytes as u32) == 0).then_some(())?;
            out.extend(&biased.to_be_bytes()[16 - bytes..]);
        }
        &Shape::Float { bytes } => {
            let number = json.as_f64()? + 0.0;
            let bits = if bytes == 4 {
                u64::from((number as f32 + 0.0).to_bits()) << 32
            } else {
                number.to_bits()
            };
            out.extend(
                &(if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes()[..bytes],
            );
        }
        Shape::Bool => out.push(json.as_bool()?.into()),
        Shape::Char => out.extend(u32::from(json.as_str()?.parse::<char>().ok()?).to_be_bytes()),
        Shape::Text => write_string(json.as_str()?.as_bytes(), out),
        Shape::Bytes => write_string(&serde_json::from_value::<Vec<u8>>(json.clone()).ok()?, out),
        Shape::Reversed(inner) => {
            out.push(REVERSED);
            let start = out.len();
            let written = write(inner, json, out);
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
            return Some(written);
        }
        Shape::Option(_) if json.is_null() => out.push(0),
        Shape::Option(inner) => {
            out.push(1);
            return Some(write(inner, json, out));
        }
        Shape::Sequence(inner) => {
            let written = json.as_array()?.iter().try_for_each(|element| {
                out.push(1);
                write(inner, element, out)
            });
            out.push(0);
            return Some(written);
        }
        Shape::Fields(fields) => {
            let given: Vec<_> = match json {
                Json::Array(all) => all.iter().collect(),
                Json::Object(all) if all.len() == fields.len() => {
                    fields.iter().map(|(name, _)| all.get(name)).collect::<Option<_>>()?
                }
                Json::Null => Vec::new(),
                _ => return None,
            };
            (given.len() == fields.len()).then_some(())?;
            return Some(
                fields.iter().zip(given).try_for_each(|((_, shape), json)| write(shape, json, out)),
            );
        }
        Shape::Enum(variants) => {
            let (name, data) = match json {
                Json::String(name) => (name, &Json::Null),
                _ => json.as_object().filter(|it| it.len() == 1)?.iter().next()?,
            };
            let index = variants.iter().position(|(known, _)| known == name)?;
            out.push(index.min(WIDE_VARIANT.into()) as u8);
            if index >= WIDE_VARIANT.into() {
                out.extend((index as u32).to_be_bytes());
            }
            return Some(write(&variants[index].1, data, out));
        }
    }
    Some(Ok(()))
}

fn write_string(bytes: &[u8], out: &mut Vec<u8>) {
    out.push((!bytes.is_empty()).into());
    for (index, chunk) in bytes.chunks(CHUNK_LEN).enumerate() {
        out.extend(chunk.iter().chain(&[0; CHUNK_LEN]).take(CHUNK_LEN));
        out.push(if (index + 1) * CHUNK_LEN < bytes.len() {
            MORE_CHUNKS
        } else {
            chunk.len() as u8
        });
    }
}

/// The JSON of a key, if that stands for exactly these bytes.
pub fn decode(shape: &Shape, bytes: &[u8]) -> Option<Json> {
    let json = Reader { bytes, mask: 0 }.read(shape)?;
    (encode(shape, &json, false).ok()? == bytes).then_some(json)
}

struct Reader<'b> {
    bytes: &'b [u8],
    /// It has all bits set inside a reversed part.
    mask: u8,
}

impl Reader<'_> {
    fn number(&mut self, len: usize) -> Option<u128> {
        let bytes = self.bytes.split_off(..len)?;
        Some(bytes.iter().fold(0, |number, byte| number << 8 | u128::from(byte ^ self.mask)))
    }

    fn string(&mut self) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut has_more = self.number(1)? == 1;
        while has_more {
            let chunk = (self.number(CHUNK_LEN)? as u64).to_be_bytes();
            let len = self.number(1)? as usize;
            bytes.extend(&chunk[..len.min(CHUNK_LEN)]);
            has_more = len > CHUNK_LEN;
        }
        Some(bytes)
    }

    fn read(&mut self, shape: &Shape) -> Option<Json> {
        Some(match shape {
            &Shape::Integer { bytes, is_signed } => {
                let biased = self.number(bytes)?;
                match is_signed {
                    true => {
                        super::value::wide(biased.wrapping_sub(1 << (8 * bytes - 1)).cast_signed())
                    }
                    false => super::value::wide(biased),
                }
            }
            &Shape::Float { bytes } => {
                let stored = (self.number(bytes)? as u64) << (64 - 8 * bytes);
                let bits = if stored >> 63 == 1 { stored ^ 1 << 63 } else { !stored };
                if bytes == 4 {
                    f32::from_bits((bits >> 32) as u32).into()
                } else {
                    f64::from_bits(bits).into()
                }
            }
            Shape::Bool => (self.number(1)? == 1).into(),
            Shape::Char => char::from_u32(self.number(4)? as u32)?.to_string().into(),
            Shape::Text => String::from_utf8(self.string()?).ok()?.into(),
            Shape::Bytes => self.string()?.into(),
            Shape::Reversed(inner) => {
                self.number(1)?;
                self.mask = !self.mask;
                let json = self.read(inner)?;
                self.mask = !self.mask;
                json
            }
            Shape::Option(inner) => match self.number(1)? {
                0 => Json::Null,
                _ => self.read(inner)?,
            },
            Shape::Sequence(inner) => {
                let mut elements = Vec::new();
                while self.number(1)? == 1 {
                    elements.push(self.read(inner)?);
                }
                elements.into()
            }
            Shape::Fields(fields) => {
                let read =
                    fields.iter().map(|(name, shape)| Some((name.clone(), self.read(shape)?)));
                match fields.first() {
                    None => Json::Null,
                    Some((name, _)) if name.is_empty() => {
                        read.map(|it| Some(it?.1)).collect::<Option<_>>()?
                    }
                    Some(_) => read.collect::<Option<Map<_, _>>>()?.into(),
                }
            }
            Shape::Enum(variants) => {
                let index = match self.number(1)? {
                    index if index < WIDE_VARIANT.into() => index,
                    _ => self.number(4)?,
                };
                match variants.get(index as usize)? {
                    (name, Shape::Fields(fields)) if fields.is_empty() => name.clone().into(),
                    (name, shape) => Map::from_iter([(name.clone(), self.read(shape)?)]).into(),
                }
            }
        })
    }
}
