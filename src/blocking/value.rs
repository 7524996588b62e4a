//! Values as the standard library's readers and writers.

use std::io::{self, Read, Seek, SeekFrom, Write};

use futures_util::future::poll_fn;

use crate::{Result, block_on};

/// A value that implements `Read` and `Seek`, from [`Transaction::open_value`](super::Transaction::open_value).
#[derive(Debug)]
pub struct ValueReader<'t>(crate::ValueReader<'t>);

/// A writer that takes a row's value in pieces, from
/// [`Transaction::create_value`](super::Transaction::create_value). It implements `Write`. Dropping it
/// before [`finish`](Self::finish) leaves the row as it was.
#[derive(Debug)]
#[must_use = "the row changes only when the writer is finished"]
pub struct ValueWriter<'t>(crate::ValueWriter<'t>);

impl<'t> ValueReader<'t> {
    pub(super) fn new(reader: crate::ValueReader<'t>) -> Self {
        Self(reader)
    }

    /// Returns the length of the value in bytes.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Says whether the value has no bytes.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Read for ValueReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        use futures_io::AsyncRead;
        block_on(poll_fn(|context| std::pin::Pin::new(&mut self.0).poll_read(context, out)))
    }
}

impl Seek for ValueReader<'_> {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        self.0.seek_to(target)
    }
}

impl<'t> ValueWriter<'t> {
    pub(super) fn new(writer: crate::ValueWriter<'t>) -> Self {
        Self(writer)
    }

    /// Stores the bytes that were written as the value of the key, within the transaction.
    pub fn finish(self) -> Result<()> {
        block_on(self.0.finish())
    }
}

impl Write for ValueWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(block_on(self.0.write(bytes)).map(|()| bytes.len())?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
