//! One worker's sockets.

use std::{io, rc::Rc, time::Duration};

use futures::{AsyncReadExt, AsyncWriteExt};
use yieldstore::glommio::{
    self,
    net::{TcpListener, TcpStream},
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
async fn serve(mut stream: TcpStream, store: Rc<Store>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut parser = Parser::default();
    let mut session = Session::default();
    let mut buffer = vec![0; READ_BYTES];
    let mut steps = Vec::new();
    loop {
        match stream.read(&mut buffer).await? {
            0 => return Ok(()),
            len => parser.feed(&buffer[..len]),
        }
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
        // A client that always has the next request ready must not keep the worker to itself.
        glommio::yield_if_needed().await;
    }
}
