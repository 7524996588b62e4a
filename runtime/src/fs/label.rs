//! The first block of every file, which says what the file is and whose it is.

use super::File;
use crate::{
    BLOCK_SIZE, Buffer, Error, ErrorKind, Priority, Result,
    codec::{self, Decoder},
};

/// The version of the stored format that this build reads and writes.
const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 12] = *b"yieldstore\0\0";

/// The identity of a file.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Label {
    /// Which of a database's files this is.
    pub role: [u8; 4],
    /// The random number that the files of one database share.
    pub database: u64,
}

impl Label {
    /// Writes the label durably.
    pub async fn write(self, file: &File) -> Result<()> {
        let fields: [&[u8]; 5] = [
            &[0; 4],
            &MAGIC,
            &FORMAT_VERSION.to_le_bytes(),
            &self.role,
            &self.database.to_le_bytes(),
        ];
        let fields = fields.concat();
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        block[..fields.len()].copy_from_slice(&fields);
        codec::seal(&mut block);
        file.write_durably(0, block, Priority::Log).await.map(drop)
    }

    /// Reads the label of a file that should have `role`.
    pub async fn read(file: &File, role: [u8; 4]) -> Result<Self> {
        let block = file.read(0, Buffer::zeroed(BLOCK_SIZE)).await?;
        let path = file.path();
        let mut fields = Decoder(&block[4..]);
        if fields.array() != Some(MAGIC) {
            return Err(Error::corruption(path, "it does not begin as a yieldstore file"));
        }
        let version = fields.u32().unwrap_or_default();
        if version != FORMAT_VERSION {
            // The version comes before the checksum, which a later format may compute otherwise.
            let doubt = if codec::is_sealed(&block) { "" } else { ", or its header is damaged" };
            let path = path.display();
            let message = format!(
                "{path} has format version {version} and this build reads version \
                 {FORMAT_VERSION}{doubt}; open it with the yieldstore release that wrote it, or a \
                 later one"
            );
            return Err(Error::new(ErrorKind::UnsupportedVersion, message));
        }
        match (codec::is_sealed(&block), fields.array(), fields.u64()) {
            (true, Some(found), Some(database)) if found == role => Ok(Self { role, database }),
            (true, ..) => Err(Error::corruption(path, "it is another of the database's files")),
            (false, ..) => Err(Error::corruption(path, "its header fails its checksum")),
        }
    }
}
