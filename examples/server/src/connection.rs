//! One worker's sockets.

use std::{io, rc::Rc, time::Duration};

use futures::{AsyncBufReadExt, AsyncWriteExt};
use yieldstore::glommio::{
    self,
    net::{Preallocated, TcpListener, TcpStream},
};

use crate::{
    protocol::{Malformed, Parser, Replies},
    session::Session,
    store::Store,
};

const MAX_CONNECTIONS_PER_WORKER: usize = 4096;
const READ_BYTES: usize = 16 << 10;

/// Starts a task on this worker for each connection.
pub async fn accept(listener: TcpListener, store: Store) {
    let store = Rc::new(store);
    loop {
        match listener.accept().await {
            Ok(mut stream) if Rc::strong_count(&store) > MAX_CONNECTIONS_PER_WORKER => {
                let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
            }
            // An error of a connection concerns nobody else.
            Ok(stream) => drop(store.database().spawn_here(serve(stream, store.clone()))),
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                glommio::timer::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Answers requests until the client leaves. It reads no more of them while replies wait to be sent.
async fn serve(stream: TcpStream, store: Rc<Store>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // With a buffer of its own, glommio starts the reads of many connections in one system call.
    let mut stream = stream.buffered_with(Preallocated::new(READ_BYTES));
    let mut parser = Parser::default();
    let mut session = Session::default();
    let mut steps = Vec::new();
    loop {
        let bytes = stream.fill_buf().await?;
        let len = bytes.len();
        if len == 0 {
            return Ok(());
        }
        parser.feed(bytes);
        stream.consume_unpin(len);
        let malformed = loop {
            match parser.next() {
                Ok(Some(words)) => steps.push(session.step(words)),
                outcome => break outcome.err(),
            }
        };
        while !steps.is_empty() {
            let (done, replies) = store.run(&steps).await;
            steps.drain(..done);
            stream.write_all(replies.as_bytes()).await?;
        }
        if let Some(Malformed(reason)) = malformed {
            let mut replies = Replies::default();
            replies.error(&format!("ERR Protocol error: {reason}"));
            return stream.write_all(replies.as_bytes()).await;
        }
        // The other connections get their replies first, and this client's next request has time to arrive.
        glommio::executor().yield_now().await;
    }
}
