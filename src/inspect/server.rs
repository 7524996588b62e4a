//! The threads that answer the tool: one that accepts clients, and one for each of those.

use std::{
    io::{self, BufReader, BufWriter, Write},
    net::Shutdown,
    ops::ControlFlow,
    os::unix::net::{UnixListener, UnixStream},
    sync::{Arc, Mutex, PoisonError},
    thread::{self, JoinHandle},
    time::Duration,
};

use futures_channel::oneshot;
use futures_util::future::{AbortHandle, Abortable};
use rustix::event::{PollFd, PollFlags, poll};
use yieldstore_runtime::Uninherited;

use super::{session::Session, socket::SocketFolder, wire};
use crate::{Database, Error, Result, block_on};

const MAX_CLIENTS: usize = 8;
const MAX_REQUEST_BYTES: usize = 1 << 20;

/// Stops when it is dropped.
pub(crate) struct Server(Mutex<Option<Running>>);

struct Running {
    folder: SocketFolder,
    /// Shutting this down tells the accepting thread to end.
    alive: UnixStream,
    thread: Option<JoinHandle<()>>,
    /// The thread drops the sender as its last step.
    has_ended: oneshot::Receiver<()>,
}

/// Ends its client's thread when it is dropped, whatever that is doing.
struct Client {
    stream: Arc<Uninherited<UnixStream>>,
    abort: AbortHandle,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub(crate) fn start(db: Database) -> Result<Self> {
        let path = db.path().join("socket");
        let start = || {
            let folder = SocketFolder::open(db.path())?;
            let listener = Uninherited::open(|| folder.listen())?;
            listener.get()?.set_nonblocking(true)?;
            let (alive, ended) = UnixStream::pair()?;
            let (ending, has_ended) = oneshot::channel();
            let thread = Some(spawn(move || {
                let _ = listener.get().map(|listener| accept(&db, listener, &ended));
                drop((db, ending));
            })?);
            Ok(Self(Mutex::new(Some(Running { folder, alive, thread, has_ended }))))
        };
        start().map_err(|error| Error::io("listen on", &path, error))
    }

    /// Removes the socket, cuts the clients off, and waits until their threads have let go of the database.
    /// That can take long, as when one has to give up a backup, so it does not block the thread.
    pub(crate) async fn stop(&self) {
        let running = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(mut running) = running {
            running.ask_to_end();
            let _ = (&mut running.has_ended).await;
        }
    }
}

impl Running {
    fn ask_to_end(&self) {
        self.folder.remove_socket();
        let _ = self.alive.shutdown(Shutdown::Both);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.ask_to_end();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn spawn(run: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name("yieldstore-tool".into()).spawn(run)
}

fn accept(db: &Database, listener: &UnixListener, ended: &UnixStream) {
    let mut clients = Vec::<Client>::new();
    loop {
        let mut sources = [PollFd::new(ended, PollFlags::IN), PollFd::new(listener, PollFlags::IN)];
        if poll(&mut sources, None).is_ok() && !sources[0].revents().is_empty() {
            return;
        }
        clients.retain(|client| client.thread.as_ref().is_some_and(|it| !it.is_finished()));
        match Uninherited::open(|| Ok(listener.accept()?.0)) {
            Ok(stream) if clients.len() < MAX_CLIENTS => clients.extend(Client::start(db, stream)),
            Ok(stream) => {
                let busy =
                    format!("{MAX_CLIENTS} tools are connected already; wait for one to end");
                let busy = Error::new(yieldstore_runtime::ErrorKind::Io, busy);
                let _ = stream.get().and_then(|mut stream| wire::write_error(&mut stream, busy));
            }
            // The process may be out of descriptors for a while.
            Err(_) => thread::sleep(Duration::from_millis(10)),
        }
    }
}

impl Client {
    fn start(db: &Database, stream: Uninherited<UnixStream>) -> io::Result<Self> {
        stream.get()?.set_nonblocking(false)?;
        let stream = Arc::new(stream);
        let (abort, registration) = AbortHandle::new_pair();
        let (session, own) = (Session::new(db.clone()), stream.clone());
        let thread = spawn(move || {
            let Ok(own) = own.get() else { return };
            let _ = block_on(Abortable::new(serve(session, own), registration));
            let _ = own.shutdown(Shutdown::Both);
        })?;
        Ok(Self { stream, abort, thread: Some(thread) })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.abort.abort();
        let _ = self.stream.get().and_then(|stream| stream.shutdown(Shutdown::Both));
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// It has its thread to itself, and so may block on the socket.
async fn serve(mut session: Session, stream: &UnixStream) -> io::Result<()> {
    let mut input = BufReader::new(stream);
    let mut out = BufWriter::with_capacity(1 << 16, stream);
    let mut fields = Vec::new();
    loop {
        let tag = wire::read(&mut input, &mut fields, MAX_REQUEST_BYTES)?;
        let fields: Vec<_> = fields.iter().map(Vec::as_slice).collect();
        let mut written = Ok(());
        let mut send = |item: &[&[u8]]| {
            written = wire::write(&mut out, wire::ITEM, item);
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let outcome = session.answer(tag, &fields, &mut send).await;
        written?;
        match outcome {
            Ok(()) => wire::write(&mut out, wire::DONE, &[])?,
            Err(error) => wire::write_error(&mut out, error)?,
        }
        out.flush()?;
    }
}
