//! Reading a dump, without holding a whole data line.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Error, Result};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Form;
use crate::{
    escape::{self, hex_pair, show},
    session::Failure,
};

const MAX_HEADER_LINE_LEN: u64 = 4096;
const PIECE_LEN: u64 = 1 << 18;

#[derive(Default)]
pub struct Section {
    /// Absent for LMDB's unnamed database.
    pub table: Option<String>,
    /// What yieldstore has recorded about a typed table, and otherwise empty.
    pub description: String,
    /// Whether the section only says that the database had no tables.
    pub is_placeholder: bool,
    /// Whether LMDB sorted the keys in another order than bytewise.
    pub has_own_order: bool,
}

pub struct Reader {
    input: Box<dyn BufRead>,
    line: u64,
    form: Form,
    /// The part of the current data line that has been read and not decoded.
    text: Vec<u8>,
}

impl Reader {
    /// A byte-order mark, of UTF-8 or UTF-16, sets the encoding.
    pub fn new(input: impl Read + 'static) -> Self {
        let input =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
        Self {
            input: Box::new(BufReader::with_capacity(1 << 16, input)),
            line: 0,
            form: Form::Hex,
            text: Vec::new(),
        }
    }

    /// The error for the current line.
    pub fn bad(&self, what: impl std::fmt::Display) -> Error {
        Failure::BadInput(format!("line {}: {what}", self.line)).into()
    }

    /// Appends up to `limit` bytes of the line, and says whether it has ended.
    fn read(&mut self, limit: u64) -> Result<bool> {
        let read = (&mut self.input).take(limit).read_until(b'\n', &mut self.text);
        let is_short = (read.context("cannot read the dump")? as u64) < limit;
        let has_ended = self.text.pop_if(|last| *last == b'\n').is_some() || is_short;
        if has_ended {
            self.text.pop_if(|last| *last == b'\r');
        }
        Ok(has_ended)
    }

    fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.input.fill_buf().context("cannot read the dump")?.first().copied())
    }

    /// The next line that is not blank, without the spaces around it.
    fn keyword_line(&mut self) -> Result<Option<Vec<u8>>> {
        while self.peek()?.is_some() {
            self.line += 1;
            self.text.clear();
            if !self.read(MAX_HEADER_LINE_LEN)? {
                return Err(self.bad(
                    "it is too long for a header; give the output of mdb_dump or yieldstore dump",
                ));
            }
            if !self.text.trim_ascii().is_empty() {
                return Ok(Some(std::mem::take(&mut self.text)));
            }
        }
        Ok(None)
    }

    /// Reads the next section's header.
    pub fn section(&mut self) -> Result<Option<Section>> {
        let mut section = Section::default();
        let mut has_begun = false;
        let mut duplicates = false;
        self.form = Form::Hex;
        while let Some(line) = self.keyword_line()? {
            has_begun = true;
            // Joining two files leaves the second one's byte-order mark here.
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
            let text = str::from_utf8(line).ok().filter(|text| !text.contains('\0'));
            let Some((name, value)) = text.and_then(|text| text.split_once('=')) else {
                let start = show(&line[..line.len().min(40)]);
                return Err(self.bad(format_args!(
                    "\"{start}\" is no header line such as VERSION=3; give the output of mdb_dump or \
                     yieldstore dump, in UTF-8 or with a byte-order mark"
                )));
            };
            match (name.trim(), value.trim()) {
                ("HEADER", "END") if duplicates => {
                    return Err(self.bad(format_args!(
                        "table {:?} has duplicate keys, which yieldstore does not have; move each value \
                         into its key, or dump the other tables with mdb_dump -s",
                        section.table.as_deref().unwrap_or("(unnamed)")
                    )));
                }
                ("HEADER", "END") => return Ok(Some(section)),
                ("VERSION", "1" | "2" | "3") | ("type", "btree") => {}
                ("format", "bytevalue") => self.form = Form::Hex,
                ("format", "print") => self.form = Form::Printable,
                ("VERSION" | "format" | "type" | "HEADER" | "DATA", _) => {
                    return Err(self.bad(format_args!("{} is not supported here", show(line))));
                }
                ("database", _) => section.table = Some(value.to_owned()),
                ("description", _) => {
                    let bytes =
                        escape::parse(value.trim().as_bytes()).map_err(|why| self.bad(why))?;
                    section.description = String::from_utf8(bytes).map_err(|why| self.bad(why))?;
                }
                ("tables", "0") => section.is_placeholder = true,
                ("duplicates" | "dupsort" | "dupfixed", flag) => duplicates |= flag != "0",
                ("integerkey" | "reversekey", flag) => section.has_own_order |= flag != "0",
                _ => {}
            }
        }
        if has_begun { Err(self.cut_short("HEADER=END")) } else { Ok(None) }
    }

    fn cut_short(&self, expected: &str) -> Error {
        self.bad(format_args!(
            "the dump ends without {expected}, so it is incomplete; make it again"
        ))
    }

    /// The next key, unless the section ends.
    pub fn key(&mut self, limit: usize) -> Result<Option<Vec<u8>>> {
        if self.peek()? != Some(b' ') {
            let line = self.keyword_line()?.ok_or_else(|| self.cut_short("DATA=END"))?;
            if line.trim_ascii() == b"DATA=END" {
                return Ok(None);
            }
            return Err(self.bad(
                "a key must begin with a space and follow the last value at once, or DATA=END must",
            ));
        }
        let mut key = Vec::new();
        self.begin_data()?;
        if !self.piece(&mut key)? || key.len() > limit {
            return Err(self.bad(format_args!("the key has more than {limit} bytes; shorten it")));
        }
        Ok(Some(key))
    }

    /// Moves to the start of a data line, whose bytes [`piece`](Self::piece) then gives.
    pub fn begin_data(&mut self) -> Result<()> {
        let first = self.peek()?;
        self.line += u64::from(first.is_some());
        self.text.clear();
        match first {
            Some(b' ') => self.input.consume(1),
            // An editor may have trimmed the space of an empty value.
            Some(b'\r' | b'\n') => {}
            Some(_) => {
                return Err(self.bad("the last key has no value, which would begin with a space"));
            }
            None => return Err(self.cut_short("the last key's value")),
        }
        Ok(())
    }

    /// Replaces `bytes` with the next part of the data line, and says whether that was the last.
    pub fn piece(&mut self, bytes: &mut Vec<u8>) -> Result<bool> {
        let has_ended = self.read(PIECE_LEN)?;
        // The last three bytes could be part of an escape or of a CRLF that the read cut in two, so
        // they are decoded with the next piece.
        let (mut rest, margin) = (&self.text[..], if has_ended { 0 } else { 3 });
        if has_ended && self.form == Form::Hex {
            rest = rest.trim_ascii_end();
        }
        bytes.clear();
        while rest.len() > margin {
            let (byte, len) = match (self.form, rest) {
                (Form::Hex, [high, low, ..]) => (hex_pair(*high, *low), 2),
                (Form::Printable, [b'\\', b'\\', ..]) => (Some(b'\\'), 2),
                (Form::Printable, [b'\\', high, low, ..]) => (hex_pair(*high, *low), 3),
                (Form::Printable, [byte, ..]) if *byte != b'\\' => (Some(*byte), 1),
                _ => (None, 0),
            };
            bytes.push(byte.ok_or_else(|| self.misspelt(rest))?);
            rest = &rest[len..];
        }
        self.text.drain(..self.text.len() - if has_ended { 0 } else { rest.len() });
        Ok(has_ended)
    }

    fn misspelt(&self, rest: &[u8]) -> Error {
        let found = show(&rest[..rest.len().min(3)]);
        self.bad(match self.form {
            Form::Hex => format!("\"{found}\" does not begin with two hex digits"),
            Form::Printable => format!(
                "\"{found}\" is not a backslash with two hex digits or another backslash; old releases of \
                 mdb_dump -p leave backslashes unescaped, so dump without -p"
            ),
        })
    }
}
