//! The standard traits for reading and writing a value as a stream of bytes.

use std::{
    fmt,
    io::{self, SeekFrom},
    ops::Range,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll, ready},
};

use futures_core::future::BoxFuture;
use futures_io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite};
use yieldstore_runtime::ProcessBound;

use crate::{Error, Result, ValueReader, ValueWriter};

/// A reader's pieces double from the first length to the second while it reads on without seeking.
const PIECE_LENS: Range<usize> = 16 << 10..1 << 20;
/// The most that one write takes.
const MAX_WRITE_LEN: usize = 256 << 10;

/// The position of a [`ValueReader`], and the piece of its value that it has in memory.
#[derive(Default)]
pub(super) struct Reading {
    position: u64,
    piece: Vec<u8>,
    piece_offset: u64,
    /// The read of the piece at the position. It is never locked, and the mutex only keeps the reader `Sync`.
    pending: Mutex<Option<ProcessBound<PieceRead>>>,
}

type PieceRead = BoxFuture<'static, Result<Vec<u8>>>;

impl ValueReader<'_> {
    fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let (reading, value, len) = self.reading();
        let piece_end = reading.piece_offset + reading.piece.len() as u64;
        if reading.position >= len as u64 {
            return Poll::Ready(Ok(&[]));
        }
        if !(reading.piece_offset..piece_end).contains(&reading.position) {
            let pending = reading.pending.get_mut().unwrap_or_else(PoisonError::into_inner);
            let read = pending.get_or_insert_with(|| {
                let wanted =
                    if reading.position == piece_end { 2 * reading.piece.len() } else { 0 };
                let offset = reading.position as usize;
                let piece_len = wanted.clamp(PIECE_LENS.start, PIECE_LENS.end).min(len - offset);
                ProcessBound::new(Box::pin(read_piece(value.clone(), offset, piece_len)))
            });
            let piece = ready!(read.get_mut().map_err(Error::from_inner)?.as_mut().poll(context));
            *pending = None;
            reading.piece = piece?;
            reading.piece_offset = reading.position;
        }
        Poll::Ready(Ok(&reading.piece[(reading.position - reading.piece_offset) as usize..]))
    }

    fn advance(&mut self, len: usize) {
        self.reading().0.position += len as u64;
    }

    pub(crate) fn seek_to(&mut self, target: SeekFrom) -> io::Result<u64> {
        let (reading, _, len) = self.reading();
        let position = match target {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(distance) => (len as u64).checked_add_signed(distance),
            SeekFrom::Current(distance) => reading.position.checked_add_signed(distance),
        };
        let position = position
            .ok_or_else(|| Error::invalid_input("the seek leads before the value's start"))?;
        if std::mem::replace(&mut reading.position, position) != position {
            reading.pending = Mutex::default();
        }
        Ok(position)
    }
}

async fn read_piece(
    value: Arc<ProcessBound<yieldstore_txn::ValueReader>>,
    offset: usize,
    len: usize,
) -> Result<Vec<u8>> {
    let mut piece = vec![0; len];
    let value = value.get().map_err(Error::from_inner)?;
    value.read_at(offset, &mut piece).await.map_err(Error::from_inner)?;
    Ok(piece)
}

impl AsyncRead for ValueReader<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let reader = self.get_mut();
        let len = io::Read::read(&mut ready!(reader.poll_piece(context))?, out)?;
        reader.advance(len);
        Poll::Ready(Ok(len))
    }
}

impl AsyncBufRead for ValueReader<'_> {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        self.get_mut().poll_piece(context)
    }

    fn consume(mut self: Pin<&mut Self>, len: usize) {
        self.advance(len);
    }
}

impl AsyncSeek for ValueReader<'_> {
    fn poll_seek(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        target: SeekFrom,
    ) -> Poll<io::Result<u64>> {
        Poll::Ready(self.seek_to(target))
    }
}

/// A [`ValueWriter`] as an `AsyncWrite`, from [`ValueWriter::into_async_write`]. It always implements the trait of
/// `futures`, and with the crate's `tokio` feature that of tokio.
///
/// The row changes only when the writer is closed, with `close` in `futures` or `shutdown` in tokio. Dropping
/// it before that leaves the row as it was.
#[must_use = "the row changes only when the writer is closed"]
pub struct AsyncValueWriter<'t>(ProcessBound<Writing<'t>>);

enum Writing<'t> {
    Idle(Box<ValueWriter<'t>>),
    /// Bytes have been accepted and are being added. When the value is finished, no writer comes back.
    Busy(BoxFuture<'t, Result<Option<Box<ValueWriter<'t>>>>>),
    Closed,
    Failed(Error),
}

impl<'t> ValueWriter<'t> {
    /// Turns the writer into an `AsyncWrite`, for `copy`, compressors and the like.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let db = yieldstore::Options::new().temporary().await?;
    /// use futures::{AsyncReadExt, AsyncWriteExt};
    ///
    /// let (files, mut tx) = (db.table("files").await?, db.begin());
    /// let mut writer = tx.create_value(&files, "notes")?.into_async_write();
    /// futures::io::copy(&b"a long upload"[..], &mut writer).await?;
    /// writer.close().await?;
    /// drop(writer);
    ///
    /// let mut text = String::new();
    /// tx.open_value(&files, "notes").await?.unwrap().read_to_string(&mut text).await?;
    /// assert_eq!(text, "a long upload");
    /// # Ok::<_, std::io::Error>(db.close().await?) }).unwrap();
    /// ```
    pub fn into_async_write(self) -> AsyncValueWriter<'t> {
        AsyncValueWriter(ProcessBound::new(Writing::Idle(Box::new(self))))
    }
}

impl<'t> Writing<'t> {
    /// Waits until it is idle or closed.
    fn poll_settled(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        if let Self::Busy(work) = self {
            *self = match ready!(work.as_mut().poll(context)) {
                Ok(writer) => writer.map_or(Self::Closed, Self::Idle),
                Err(error) => Self::Failed(error),
            };
        }
        Poll::Ready(if let Self::Failed(error) = self { Err(error.clone()) } else { Ok(()) })
    }

    /// The writer, if it is settled and not closed.
    fn take(&mut self) -> Option<Box<ValueWriter<'t>>> {
        if let Self::Idle(writer) = std::mem::replace(self, Self::Closed) {
            Some(writer)
        } else {
            None
        }
    }
}

impl AsyncWrite for AsyncValueWriter<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let state = self.0.get_mut().map_err(Error::from_inner)?;
        ready!(state.poll_settled(context))?;
        let mut writer =
            state.take().ok_or_else(|| Error::invalid_input("the value has been closed"))?;
        let bytes = bytes[..bytes.len().min(MAX_WRITE_LEN)].to_vec();
        let len = bytes.len();
        *state =
            Writing::Busy(Box::pin(async { writer.write(bytes).await.map(|()| Some(writer)) }));
        Poll::Ready(Ok(len))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.get_mut().map_err(Error::from_inner)?.poll_settled(context).map_err(Into::into)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = self.0.get_mut().map_err(Error::from_inner)?;
        ready!(state.poll_settled(context))?;
        if let Some(writer) = state.take() {
            *state = Writing::Busy(Box::pin(async { writer.finish().await.map(|()| None) }));
        }
        state.poll_settled(context).map_err(Into::into)
    }
}

impl fmt::Debug for AsyncValueWriter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncValueWriter").finish_non_exhaustive()
    }
}

#[cfg(feature = "tokio")]
impl tokio::io::AsyncRead for ValueReader<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut tokio::io::ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let reader = self.get_mut();
        let piece = ready!(reader.poll_piece(context))?;
        let len = piece.len().min(out.remaining());
        out.put_slice(&piece[..len]);
        reader.advance(len);
        Poll::Ready(Ok(()))
    }
}

#[cfg(feature = "tokio")]
impl tokio::io::AsyncBufRead for ValueReader<'_> {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        self.get_mut().poll_piece(context)
    }

    fn consume(mut self: Pin<&mut Self>, len: usize) {
        self.advance(len);
    }
}

#[cfg(feature = "tokio")]
impl tokio::io::AsyncSeek for ValueReader<'_> {
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        self.seek_to(target).map(drop)
    }

    fn poll_complete(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(self.seek_to(SeekFrom::Current(0)))
    }
}

#[cfg(feature = "tokio")]
impl tokio::io::AsyncWrite for AsyncValueWriter<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        AsyncWrite::poll_write(self, context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        AsyncWrite::poll_flush(self, context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        AsyncWrite::poll_close(self, context)
    }
}
