//! The layout of a typed table's keys, read from text such as `(user:u64,kind:<Read|Write:?str>)`.

const MAX_DEPTH: usize = 40;

pub enum Shape {
    Integer {
        bytes: usize,
        is_signed: bool,
    },
    Float {
        bytes: usize,
    },
    Bool,
    Char,
    Text,
    Bytes,
    Reversed(Box<Self>),
    Option(Box<Self>),
    Sequence(Box<Self>),
    /// A struct, or with empty names a tuple.
    Fields(Vec<(String, Self)>),
    Enum(Vec<(String, Self)>),
}

impl Shape {
    pub fn parse(mut text: &str) -> Result<Self, String> {
        let shape = Self::part(&mut text, 0).filter(|_| text.is_empty());
        shape.ok_or_else(|| {
            "they have a date, a path or another part that the tool cannot spell".into()
        })
    }

    fn part(text: &mut &str, depth: usize) -> Option<Self> {
        let inner = |text: &mut &str| Self::part(text, depth + 1).map(Box::new);
        (depth < MAX_DEPTH).then_some(())?;
        Some(if eat(text, '-') {
            Self::Reversed(inner(text)?)
        } else if eat(text, '?') {
            Self::Option(inner(text)?)
        } else if eat(text, '[') {
            Self::Sequence(inner(text).filter(|_| eat(text, ']'))?)
        } else if eat(text, '(') {
            Self::Fields(Self::list(text, [',', ')'], depth)?)
        } else if eat(text, '<') {
            Self::Enum(Self::list(text, ['|', '>'], depth)?)
        } else {
            Self::scalar(word(text))?
        })
    }

    fn list(
        text: &mut &str,
        [separator, end]: [char; 2],
        depth: usize,
    ) -> Option<Vec<(String, Self)>> {
        let mut parts = Vec::new();
        while !eat(text, end) {
            (parts.is_empty() || eat(text, separator)).then_some(())?;
            let mut rest = *text;
            let name = word(&mut rest);
            let has_shape = eat(&mut rest, ':');
            // A name alone is a variant or a field without data.
            let is_named = has_shape || end == '>';
            if is_named {
                *text = rest;
            }
            let shape = if is_named && !has_shape {
                Self::Fields(Vec::new())
            } else {
                Self::part(text, depth + 1)?
            };
            parts.push((if is_named { name } else { "" }.to_owned(), shape));
        }
        Some(parts)
    }

    fn scalar(name: &str) -> Option<Self> {
        Some(match name {
            "bool" => Self::Bool,
            "char" => Self::Char,
            "str" => Self::Text,
            "bytes" => Self::Bytes,
            _ => match name.split_at_checked(1)? {
                ("f", "32") => Self::Float { bytes: 4 },
                ("f", "64") => Self::Float { bytes: 8 },
                (sign @ ("i" | "u"), bits @ ("8" | "16" | "32" | "64" | "128")) => {
                    Self::Integer { bytes: bits.parse::<usize>().ok()? / 8, is_signed: sign == "i" }
                }
                _ => return None,
            },
        })
    }
}

fn eat(text: &mut &str, letter: char) -> bool {
    text.strip_prefix(letter).map(|rest| *text = rest).is_some()
}

fn word<'t>(text: &mut &'t str) -> &'t str {
    let (word, rest) =
        text.split_at(text.find(|it| ":,|()<>[]?".contains(it)).unwrap_or(text.len()));
    *text = rest;
    word
}
