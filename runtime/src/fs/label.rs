//! The first block of every file, which says what the file is and whose it is.

use super::File;
use crate::{
    BLOCK_SIZE, Buffer, Error, ErrorKind, Priority, Result,
    codec::{self, Decoder},
};

/// The version of the stored format that this build writes. It reads all earlier ones too.
pub const FORMAT_VERSION: u32 = 2;

const MAGIC: [u8; 12] = *b"yieldstore\0\0";

/// The identity of a file.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Label {
    /// The version of the format that the file is in.
    pub version: u32,
    /// Which of a database's files this is.
    pub role: [u8; 4],
    /// The random number that the files of one database share.
    pub database: u64,
}

impl Label {
    /// Writes the label durably. Two labels differ only within their first sector, so a crash while
    /// one replaces the other leaves either whole.
    pub async fn write(self, file: &File) -> Result<()> {
        let fields: [&[u8]; 5] = [
            &[0; 4],
            &MAGIC,
            &self.version.to_le_bytes(),
            &self.role,
            &self.database.to_le_bytes(),
        ];
        let fields = fields.concat();
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        block[..fields.len()].copy_from_slice(&fields);
        codec::seal(&mut block);
        file.write_durably(0, block, Priority::Log).await.map(drop)
    }

    /// Reads a file's label. `Corruption` means that the file has no intact one.
    pub async fn read(file: &File) -> Result<Self> {
        let block = file.read(0, Buffer::zeroed(BLOCK_SIZE)).await?;
        let path = file.path();
        let mut fields = Decoder(&block[4..]);
        if fields.array() != Some(MAGIC) {
            return Err(Error::corruption(path, "it does not begin as a yieldstore file"));
        }
        let version = fields.u32().unwrap_or_default();
        if !(1..=FORMAT_VERSION).contains(&version) {
            // The version comes before the checksum, which a later format may compute otherwise.
            let doubt = if codec::is_sealed(&block) { "" } else { ", or its header is damaged" };
            let path = path.display();
            let message = format!(
                "{path} has format version {version} and this build reads versions 1 to \
                 {FORMAT_VERSION}{doubt}; open it with the yieldstore release that wrote it, or a \
                 later one"
            );
            return Err(Error::new(ErrorKind::UnsupportedVersion, message));
        }
        match (codec::is_sealed(&block), fields.array(), fields.u64()) {
            (true, Some(role), Some(database)) => Ok(Self { version, role, database }),
            _ => Err(Error::corruption(path, "its header fails its checksum")),
        }
    }
}
