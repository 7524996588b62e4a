//! The handle through which openraft moves a snapshot's bytes.

use std::{
    fmt,
    future::poll_fn,
    io::{self, SeekFrom},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures_util::future::BoxFuture;
use tempfile::TempPath;
use tokio::{
    fs::File,
    io::{AsyncRead, AsyncSeek, AsyncWrite, AsyncWriteExt, ReadBuf},
};

use crate::{fault::Result, spool::SpoolFile, stream};

/// The bytes of a snapshot, in a file of the spool folder. With openraft 0.9, name it as the
/// `SnapshotData` of your type configuration, as on the [crate's page](crate). With 0.10, name it as
/// that of your network.
///
/// One that is to be sent is read-only. Its file is written at the first read or seek, and until
/// then it keeps a transaction open.
pub struct SnapshotData {
    state: State,
    /// A seek that has been started here and not yet in the file.
    seek: Option<SeekFrom>,
}

enum State {
    Opening(BoxFuture<'static, io::Result<SpoolFile>>),
    Open(SpoolFile),
    Failed(Arc<io::Error>),
}

impl SnapshotData {
    pub(crate) fn new(file: SpoolFile) -> Self {
        Self { state: State::Open(file), seek: None }
    }

    /// A handle that runs `open` only if it is used.
    pub(crate) fn lazy(open: impl Future<Output = io::Result<SpoolFile>> + Send + 'static) -> Self {
        Self { state: State::Opening(Box::pin(open)), seek: None }
    }

    /// Gives the path of the file, once its version and its checksum are known to be right.
    pub(crate) async fn verify(&mut self) -> Result<Arc<TempPath>> {
        self.flush().await?;
        let path =
            poll_fn(|context| self.poll_open(context).map_ok(|open| open.path.clone())).await?;
        stream::verify(&mut File::open(&*path).await?).await?;
        Ok(path)
    }

    fn poll_open(&mut self, context: &mut Context<'_>) -> Poll<io::Result<&mut SpoolFile>> {
        if let State::Opening(open) = &mut self.state {
            let opened = ready!(open.as_mut().poll(context));
            self.state = opened.map_or_else(|error| State::Failed(Arc::new(error)), State::Open);
        }
        match &mut self.state {
            State::Opening(_) => Poll::Pending,
            State::Open(open) => Poll::Ready(Ok(open)),
            State::Failed(error) => Poll::Ready(Err(io::Error::new(error.kind(), error.clone()))),
        }
    }
}

impl AsyncRead for SnapshotData {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut ready!(self.poll_open(context))?.file).poll_read(context, out)
    }
}

impl AsyncWrite for SnapshotData {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut ready!(self.poll_open(context))?.file).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut ready!(self.poll_open(context))?.file).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl AsyncSeek for SnapshotData {
    fn start_seek(mut self: Pin<&mut Self>, position: SeekFrom) -> io::Result<()> {
        self.seek = Some(position);
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let seek = self.seek;
        let mut file = Pin::new(&mut ready!(self.poll_open(context))?.file);
        // The file refuses to start a seek while an earlier operation is under way.
        let position = ready!(file.as_mut().poll_complete(context));
        let Some(seek) = seek else { return Poll::Ready(position) };
        let started = position.and_then(|_| file.start_seek(seek));
        self.seek = None;
        started?;
        self.poll_complete(context)
    }
}

impl fmt::Debug for SnapshotData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotData").finish_non_exhaustive()
    }
}
