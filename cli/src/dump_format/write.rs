//! Writing a dump.

use std::io::{self, Write};

use super::Form;
use crate::escape::show;

pub struct Writer<W> {
    pub out: W,
    pub form: Form,
    /// The size of the map that `mdb_load` makes. Its default of 1 MiB holds next to nothing.
    pub map_bytes: u64,
}

impl<W: Write> Writer<W> {
    /// `mdb_load` skips the description of a typed table, with a warning.
    pub fn begin_table(&mut self, name: &str, description: &str) -> io::Result<()> {
        let mut lines = format!("database={name}");
        if !description.is_empty() {
            lines += &format!("\ndescription={}", show(description.as_bytes()));
        }
        self.header(&lines)
    }

    /// Writes the dump of a database without tables. An empty file would look like a failed dump.
    pub fn no_tables(&mut self) -> io::Result<()> {
        self.header("tables=0")?;
        self.end_table()
    }

    fn header(&mut self, lines: &str) -> io::Result<()> {
        let form = if self.form == Form::Hex { "bytevalue" } else { "print" };
        let map = self.map_bytes;
        writeln!(
            self.out,
            "VERSION=3\nformat={form}\n{lines}\ntype=btree\nmapsize={map}\nHEADER=END"
        )
    }

    pub fn line(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (digit, mut text) = (|value: u8| b"0123456789abcdef"[usize::from(value)], vec![b' ']);
        for piece in bytes.chunks(1 << 16) {
            for &byte in piece {
                match (self.form, byte) {
                    (Form::Hex, _) => text.extend([digit(byte >> 4), digit(byte & 15)]),
                    // Some releases of mdb_load misread a doubled backslash, and all take it in hex.
                    (_, b' '..=b'~') if byte != b'\\' => text.push(byte),
                    _ => text.extend([b'\\', digit(byte >> 4), digit(byte & 15)]),
                }
            }
            self.out.write_all(&text)?;
            text.clear();
        }
        text.push(b'\n');
        self.out.write_all(&text)
    }

    pub fn end_table(&mut self) -> io::Result<()> {
        writeln!(self.out, "DATA=END")
    }
}
