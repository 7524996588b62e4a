//! The reading end.

use std::{
    fmt,
    io::{self, BufReader},
    net::Shutdown,
    ops::ControlFlow,
    os::unix::{ffi::OsStrExt, net::UnixStream},
    path::Path,
};

use yieldstore_runtime::ErrorKind;

use super::{session::Session, socket::SocketFolder, wire};
use crate::{Database, Error, MAX_VALUE_LEN, Result, TableStats, block_on};

const MAX_REPLY_BYTES: usize = MAX_VALUE_LEN + (1 << 20);

/// Reads, checks and backs up a database that this or another process has open. The `yieldstore` tool is built
/// on it. It needs the crate's `inspect` feature, and its calls block their thread.
///
/// An inspector reads all rows from one snapshot, which it takes when it first reads a row.
///
/// ```
/// use yieldstore::{Inspector, Options, block_on};
///
/// let db = block_on(Options::new().inspectable(true).temporary())?;
/// block_on(db.table("orders"))?;
///
/// // Another process of the same user can do this too.
/// let mut inspector = Inspector::connect(db.path())?.expect("it is listening");
/// assert_eq!(inspector.table_names()?, ["orders"]);
/// # Ok::<_, yieldstore::Error>(())
/// ```
pub struct Inspector(Link);

enum Link {
    Local(Box<Session>),
    Remote(BufReader<UnixStream>),
}

/// Selects the rows that [`Inspector::read_rows`] reads. The default is all of them, in ascending order.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RowQuery {
    /// Only keys that start with these bytes are read.
    pub prefix: Vec<u8>,
    /// Only keys at or above this one are read.
    pub from: Vec<u8>,
    /// Only keys below this one are read. `None` sets no upper limit.
    pub to: Option<Vec<u8>>,
    /// Whether the highest key comes first.
    pub reverse: bool,
    /// Whether to read only the keys, and pass an empty value with each.
    pub keys_only: bool,
    /// The maximum number of rows to read. `None` sets no limit.
    pub limit: Option<u64>,
}

impl Inspector {
    /// Returns an inspector for a database that this process has open.
    pub fn new(db: &Database) -> Self {
        Self(Link::Local(Box::new(Session::new(db.clone()))))
    }

    /// Connects to the process that has the database in `folder` open with
    /// [`Options::inspectable`](crate::Options::inspectable). It returns `None` if there is no such process.
    pub fn connect(folder: impl AsRef<Path>) -> Result<Option<Self>> {
        use io::ErrorKind::{ConnectionRefused, NotADirectory, NotFound};
        let folder = folder.as_ref();
        let stream = match SocketFolder::open(folder).and_then(|folder| folder.connect()) {
            Err(error) if matches!(error.kind(), ConnectionRefused | NotADirectory | NotFound) => {
                return Ok(None);
            }
            stream => {
                stream.map_err(|error| Error::io("connect to", &folder.join("socket"), error))?
            }
        };
        let mut inspector = Self(Link::Remote(BufReader::with_capacity(1 << 16, stream)));
        inspector.items(wire::HELLO, &[wire::VERSION]).map(|_| Some(inspector))
    }

    /// Returns the names of the tables, in order.
    pub fn table_names(&mut self) -> Result<Vec<String>> {
        self.items(wire::TABLES, &[])?.into_iter().map(text).collect()
    }

    /// Returns the description of the table called `name`, which records its types and codec, as
    /// [`Database::table_description`] does. It is `None` if there is no such table.
    pub fn table_description(&mut self, name: &str) -> Result<Option<String>> {
        self.items(wire::DESCRIBE, &[name.as_bytes()])?.pop().map(text).transpose()
    }

    /// Counts the rows of the table called `name` and measures its space, as [`Database::table_stats`]
    /// does.
    pub fn table_stats(&mut self, name: &str) -> Result<TableStats> {
        let [rows, leaf_bytes, fill, large_value_bytes] =
            self.numbers(wire::MEASURE, &[name.as_bytes()])?;
        Ok(TableStats { rows, leaf_bytes, leaf_fill: f64::from_bits(fill), large_value_bytes })
    }

    /// Returns the size in bytes of the data file, as [`Stats::data_bytes`](crate::Stats::data_bytes)
    /// counts it.
    pub fn data_bytes(&mut self) -> Result<u64> {
        self.numbers(wire::DATA_BYTES, &[]).map(|[bytes]| bytes)
    }

    /// Passes the value of `key` to `take` in pieces, and says whether the key exists. If `take` fails, an
    /// inspector that is connected to another process cannot be used any more.
    pub fn read_value<E: From<Error>>(
        &mut self,
        table: &str,
        key: &[u8],
        mut take: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<bool, E> {
        let mut is_present = false;
        self.call(wire::VALUE, &[table.as_bytes(), key], |item| {
            is_present = true;
            item.iter().try_for_each(|piece| take(piece))
        })?;
        Ok(is_present)
    }

    /// Passes each key and value that `query` asks for to `take`. If `take` fails, an inspector that is
    /// connected to another process cannot be used any more.
    pub fn read_rows<E: From<Error>>(
        &mut self,
        table: &str,
        query: &RowQuery,
        mut take: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let RowQuery { prefix, from, to, reverse, keys_only, limit } = query;
        let flags = [
            (*reverse, wire::REVERSE),
            (*keys_only, wire::KEYS_ONLY),
            (to.is_some(), wire::HAS_END),
        ];
        let flags = [flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag).sum()];
        let limit = limit.unwrap_or(u64::MAX).to_le_bytes();
        let fields =
            [table.as_bytes(), prefix, from, to.as_deref().unwrap_or_default(), &flags, &limit];
        self.call(wire::ROWS, &fields, |item| match item {
            [key, value] => take(key, value),
            _ => Err(wire::malformed().into()),
        })
    }

    /// Verifies the whole database, as [`Database::check`] does. Writes in the process that has it open
    /// wait meanwhile.
    pub fn check(&mut self) -> Result<()> {
        self.items(wire::CHECK, &[]).map(drop)
    }

    /// Copies the database into the new or empty folder `target`, as [`Database::backup`] does. The process
    /// that has the database open writes the copy.
    pub fn backup(&mut self, target: impl AsRef<Path>) -> Result<()> {
        let mut target = target.as_ref().to_owned();
        if let Link::Remote(_) = self.0 {
            target = std::path::absolute(&target).map_err(|it| Error::io("find", &target, it))?;
        }
        self.items(wire::BACKUP, &[target.as_os_str().as_bytes()]).map(drop)
    }

    /// All fields of the reply.
    fn items(&mut self, tag: u8, fields: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
        let mut all = Vec::new();
        self.call(tag, fields, |item| {
            all.extend(item.iter().map(|field| field.to_vec()));
            Result::<()>::Ok(())
        })?;
        Ok(all)
    }

    fn numbers<const N: usize>(&mut self, tag: u8, fields: &[&[u8]]) -> Result<[u64; N]> {
        let numbers = self
            .items(tag, fields)?
            .iter()
            .map(|it| wire::number(it))
            .collect::<Result<Vec<_>>>()?;
        numbers.try_into().map_err(|_| wire::malformed())
    }

    fn call<E: From<Error>>(
        &mut self,
        tag: u8,
        fields: &[&[u8]],
        mut take: impl FnMut(&[&[u8]]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut taken = Ok(());
        let mut sink = |item: &[&[u8]]| {
            taken = take(item);
            if taken.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let outcome = match &mut self.0 {
            Link::Local(session) => block_on(session.answer(tag, fields, &mut sink)),
            Link::Remote(stream) => ask(stream, tag, fields, &mut sink).unwrap_or_else(|cause| {
                let message =
                    format!("the process that has the database open no longer answers: {cause}");
                Err(Error::new(ErrorKind::Closed, message))
            }),
        };
        taken.and(outcome.map_err(E::from))
    }
}

fn ask(
    stream: &mut BufReader<UnixStream>,
    tag: u8,
    fields: &[&[u8]],
    sink: &mut super::session::Sink<'_>,
) -> io::Result<Result<()>> {
    let mut request = Vec::new();
    wire::write(&mut request, tag, fields)?;
    // A server that has refused this client has said why, so the reply is read in any case.
    let _ = io::Write::write_all(stream.get_mut(), &request);
    let mut reply = Vec::new();
    loop {
        match wire::read(stream, &mut reply, MAX_REPLY_BYTES)? {
            wire::DONE => return Ok(Ok(())),
            wire::ITEM if sink(&Vec::from_iter(reply.iter().map(Vec::as_slice))).is_continue() => {}
            wire::ITEM => {
                // The rest of this reply must not pass for the next one.
                stream.get_ref().shutdown(Shutdown::Both)?;
                return io::copy(stream, &mut io::sink()).map(|_| Ok(()));
            }
            _ => return Ok(Err(wire::read_error(&reply))),
        }
    }
}

fn text(field: Vec<u8>) -> Result<String> {
    String::from_utf8(field).map_err(|_| wire::malformed())
}

impl fmt::Debug for Inspector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inspector").finish_non_exhaustive()
    }
}
