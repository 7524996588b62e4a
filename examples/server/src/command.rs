//! The commands that the server knows.

use yieldstore::MAX_KEY_LEN;

use crate::protocol::Words;

/// What a request asks for.
pub enum Request {
    Run(Command),
    Multi,
    Exec,
    Discard,
}

/// What can stand in a `MULTI` block.
pub enum Command {
    Ping(Option<Vec<u8>>),
    Get(Vec<u8>),
    GetMany(Words),
    Set(Vec<u8>, Vec<u8>),
    Delete(Words),
    Increment(Vec<u8>),
}

impl Request {
    /// The error is the text of the reply.
    pub fn parse(mut words: Words) -> Result<Self, String> {
        let mut name = words.remove(0);
        name.make_ascii_lowercase();
        let command = match (&name[..], words.len()) {
            (b"multi", 0) => return Ok(Self::Multi),
            (b"exec", 0) => return Ok(Self::Exec),
            (b"discard", 0) => return Ok(Self::Discard),
            (b"ping", 0 | 1) | (b"echo", 1) => Command::Ping(words.pop()),
            (b"get", 1) => Command::Get(words.remove(0)),
            (b"mget", 1..) => Command::GetMany(words),
            (b"set", 2) => Command::Set(words.remove(0), words.remove(0)),
            (b"set", 3..) => return Err("ERR options of SET are not supported".into()),
            (b"del", 1..) => Command::Delete(words),
            (b"incr", 1) => Command::Increment(words.remove(0)),
            (
                b"multi" | b"exec" | b"discard" | b"ping" | b"echo" | b"get" | b"mget" | b"set"
                | b"del" | b"incr",
                _,
            ) => {
                let name = name.escape_ascii();
                return Err(format!("ERR wrong number of arguments for '{name}' command"));
            }
            _ => {
                name.truncate(64);
                return Err(format!("ERR unknown command '{}'", name.escape_ascii()));
            }
        };
        match command.keys().iter().any(|key| key.len() > MAX_KEY_LEN) {
            true => Err(format!("ERR a key has {MAX_KEY_LEN} bytes at most")),
            false => Ok(Self::Run(command)),
        }
    }
}

impl Command {
    pub fn keys(&self) -> &[Vec<u8>] {
        match self {
            Self::Ping(_) => &[],
            Self::Get(key) | Self::Set(key, _) | Self::Increment(key) => std::slice::from_ref(key),
            Self::GetMany(keys) | Self::Delete(keys) => keys,
        }
    }

    pub fn is_write(&self) -> bool {
        matches!(self, Self::Set(..) | Self::Delete(_) | Self::Increment(_))
    }
}
