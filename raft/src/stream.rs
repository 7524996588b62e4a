//! The bytes of a snapshot. `docs/replication.md` has the layout.

use std::io::SeekFrom;

use crc_fast::{CrcAlgorithm, Digest};
use futures_util::TryStreamExt;
use tokio::{
    fs::File,
    io::{AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWriteExt, BufReader},
};
use yieldstore::{Database, Table, Transaction};

use crate::{
    fault::{Fault, Result},
    store::check_version,
};

const MAGIC: [u8; 8] = *b"YSRAFTSN";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = 12;
const CHECKSUM: CrcAlgorithm = CrcAlgorithm::Crc64Nvme;
const CHECKSUM_BYTES: u64 = 8;

// The first byte of each record.
const END: u8 = 0;
const TABLE: u8 = 1;
const ROW: u8 = 2;
const DESCRIPTION: u8 = 3;

/// How much goes to or from the file at once.
const PIECE_BYTES: usize = 256 << 10;

struct Writer<'f> {
    file: &'f mut File,
    piece: Vec<u8>,
    digest: Digest,
}

impl Writer<'_> {
    /// Adds `bytes` after their length.
    async fn field(&mut self, bytes: &[u8]) -> Result<()> {
        self.piece.extend(u32::try_from(bytes.len())?.to_le_bytes());
        for part in bytes.chunks(PIECE_BYTES) {
            self.piece.extend_from_slice(part);
            if self.piece.len() >= PIECE_BYTES {
                self.drain().await?;
            }
        }
        Ok(())
    }

    async fn drain(&mut self) -> Result<()> {
        self.digest.update(&self.piece);
        self.file.write_all(&self.piece).await?;
        self.piece.clear();
        Ok(())
    }
}

/// Writes `meta` and the rows that `tx` sees in `tables`.
pub(crate) async fn write(
    file: &mut File,
    meta: &[u8],
    db: &Database,
    tx: &Transaction,
    tables: &[Table],
) -> Result<()> {
    let piece = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    let mut out = Writer { file, piece, digest: Digest::new(CHECKSUM) };
    out.field(meta).await?;
    for table in tables {
        out.piece.push(TABLE);
        out.field(table.name().as_bytes()).await?;
        // The first line names the types. A table with no other has the rows that a receiver expects
        // where a snapshot says nothing.
        let description = db.table_description(table.name()).await?.unwrap_or_default();
        if description.contains('\n') {
            out.piece.push(DESCRIPTION);
            out.field(description.as_bytes()).await?;
        }
        let mut rows = tx.scan(table);
        while let Some((key, value)) = rows.try_next().await? {
            out.piece.push(ROW);
            out.field(&key).await?;
            out.field(&value).await?;
        }
    }
    out.piece.push(END);
    out.drain().await?;
    out.file.write_u64_le(out.digest.finalize()).await?;
    Ok(out.file.flush().await?)
}

fn damaged(sign: &str) -> Fault {
    Fault::new(format!("the snapshot is damaged or cut short: {sign}"))
}

/// Checks the version, and the checksum of the whole file.
pub(crate) async fn verify(file: &mut File) -> Result<()> {
    let len = file.metadata().await?.len();
    if len < HEADER_BYTES + CHECKSUM_BYTES {
        return Err(damaged(&format!("it has only {len} bytes")));
    }
    let mut magic = [0; MAGIC.len()];
    file.read_exact(&mut magic).await?;
    if magic != MAGIC {
        return Err(damaged("it does not begin as a snapshot of yieldstore-raft"));
    }
    check_version("the snapshot", file.read_u32_le().await?, VERSION)?;

    file.rewind().await?;
    let (mut digest, mut piece) = (Digest::new(CHECKSUM), vec![0; PIECE_BYTES]);
    let mut body = (&mut *file).take(len - CHECKSUM_BYTES);
    while let count @ 1.. = body.read(&mut piece).await? {
        digest.update(&piece[..count]);
    }
    if file.read_u64_le().await? != digest.finalize() {
        return Err(damaged("its checksum is wrong"));
    }
    Ok(())
}

/// Reads a file that has passed [`verify`].
pub(crate) struct Reader(BufReader<File>);

impl Reader {
    /// Returns the reader, which is at the first table, and the snapshot's meta.
    pub(crate) async fn open(mut file: File) -> Result<(Self, Vec<u8>)> {
        file.seek(SeekFrom::Start(HEADER_BYTES)).await?;
        let (mut reader, mut meta) =
            (Self(BufReader::with_capacity(PIECE_BYTES, file)), Vec::new());
        reader.field(&mut meta).await?;
        Ok((reader, meta))
    }

    /// Puts the rows into the tables that have their names.
    pub(crate) async fn load(
        mut self,
        db: &Database,
        tx: &mut Transaction,
        tables: &[Table],
    ) -> Result<()> {
        let (mut table, mut key, mut piece) = (None, Vec::new(), Vec::new());
        loop {
            match (self.0.read_u8().await?, table) {
                (END, _) => return Ok(()),
                (TABLE, _) => {
                    self.field(&mut piece).await?;
                    let found = find(tables, &piece)?;
                    self.check_description(db, found.name()).await?;
                    table = Some(found);
                }
                (ROW, Some(table)) => {
                    self.field(&mut key).await?;
                    self.load_value(tx, table, &key, &mut piece).await?;
                }
                _ => return Err(damaged("it has a record that is unknown or out of place")),
            }
        }
    }

    /// Refuses the rows of a typed table that this node's table would misread, because it has
    /// another codec or lays its keys out differently.
    async fn check_description(&mut self, db: &Database, name: &str) -> Result<()> {
        let own = db.table_description(name).await?.unwrap_or_default();
        let mut senders = own.lines().next().unwrap_or_default().as_bytes().to_vec();
        if self.0.fill_buf().await?.first() == Some(&DESCRIPTION) {
            self.0.consume(1);
            self.field(&mut senders).await?;
        }
        if !own.is_empty() {
            db.table_described_as(name, str::from_utf8(&senders)?).await?;
        }
        Ok(())
    }

    async fn load_value(
        &mut self,
        tx: &mut Transaction,
        table: &Table,
        key: &[u8],
        piece: &mut Vec<u8>,
    ) -> Result<()> {
        let len = self.0.read_u32_le().await? as usize;
        if len <= PIECE_BYTES {
            self.bytes(len, piece).await?;
            return Ok(tx.put(table, key, piece).await?);
        }
        let mut value = tx.create_value(table, key)?;
        for offset in (0..len).step_by(PIECE_BYTES) {
            self.bytes(PIECE_BYTES.min(len - offset), piece).await?;
            value.write(&*piece).await?;
        }
        Ok(value.finish().await?)
    }

    async fn field(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let len = self.0.read_u32_le().await? as usize;
        self.bytes(len, out).await
    }

    /// The buffer grows only as the bytes arrive, so a wrong length cannot exhaust memory.
    async fn bytes(&mut self, len: usize, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        if (&mut self.0).take(len as u64).read_to_end(out).await? < len {
            return Err(damaged("it ends within a record"));
        }
        Ok(())
    }
}

fn find<'t>(tables: &'t [Table], name: &[u8]) -> Result<&'t Table> {
    tables.iter().find(|table| table.name().as_bytes() == name).ok_or_else(|| {
        Fault::new(format!(
            "the snapshot has the table {:?}, which Application::tables does not list on this node; \
             run the sender's version of the application here",
            String::from_utf8_lossy(name)
        ))
    })
}
