//! A thread-per-core server that speaks enough of Redis's protocol for `redis-cli` and `redis-benchmark`.
//!
//! Each worker of the database listens on the same port, and the kernel spreads the connections over
//! them. A request's socket, its transaction, its page reads and its log write all stay on one worker.
//!
//! | File | Job |
//! |---|---|
//! | `protocol` | Turns bytes into requests, and replies into bytes. |
//! | `command` | Checks a request's name and arguments. |
//! | `session` | Keeps a connection's `MULTI` block. |
//! | `store` | Runs commands in a transaction. |
//! | `connection` | Accepts connections, and moves their bytes. |

mod command;
mod connection;
mod protocol;
mod session;
mod store;

use std::{net::SocketAddr, path::PathBuf};

use anyhow::Context;
use clap::Parser;
use futures::future::try_join_all;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
};
use yieldstore::{Options, block_on, glommio::net::TcpListener};

use crate::store::Store;

/// Serves PING, GET, SET, DEL, MGET, INCR, MULTI, EXEC and DISCARD. A write is on disk before its reply.
#[derive(Parser)]
struct Flags {
    /// The database's folder, which is created if it is missing.
    folder: PathBuf,
    /// The address to listen on. There is no authentication, so think before you leave loopback.
    #[arg(long, default_value = "127.0.0.1:6379")]
    listen: SocketAddr,
    /// The number of worker threads. The default is one for each core.
    #[arg(long)]
    workers: Option<usize>,
    /// The size of the cache, in MiB.
    #[arg(long, default_value_t = 1024)]
    cache_mib: u32,
}

fn main() -> anyhow::Result<()> {
    let flags = Flags::parse();
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let mut options = Options::new().cache_size((flags.cache_mib as usize) << 20);
    if let Some(workers) = flags.workers {
        options = options.workers(workers);
    }
    let db = block_on(options.open(&flags.folder))?;
    let store = Store::new(db.clone(), block_on(db.table("redis"))?);

    // glommio's listeners share their port with anyone, so a plain one first shows that it is free.
    let address = std::net::TcpListener::bind(flags.listen)
        .and_then(|probe| probe.local_addr())
        .with_context(|| format!("cannot listen on {}", flags.listen))?;
    let listening = db.spawn_local_on_each(move |_| async move {
        let listener = TcpListener::bind(address).map_err(std::io::Error::from)?;
        store.database().spawn_here(connection::accept(listener, store.clone()));
        std::io::Result::Ok(())
    });
    for outcome in block_on(try_join_all(listening))? {
        outcome.with_context(|| format!("cannot listen on {address}"))?;
    }
    println!("listening on {address}");

    signals.forever().next();
    Ok(block_on(db.close())?)
}
