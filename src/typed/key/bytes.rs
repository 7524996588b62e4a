//! The bytes that the key encoder and decoder agree on. `docs/format.md` has the same table.

/// The first byte of a string says which of these it is.
pub(super) const EMPTY: u8 = 0;
pub(super) const CHUNKS: u8 = 1;
pub(super) const MOMENT: u8 = 2;
pub(super) const FILE_PATH: u8 = 3;

/// A string is cut into chunks of this length. After each comes the number of its bytes that count,
/// or [`MORE_CHUNKS`].
pub(super) const CHUNK_LEN: usize = 8;
pub(super) const MORE_CHUNKS: u8 = 9;

/// The components of a file path, in the order in which `Path` sorts them.
pub(super) const PATH_END: u8 = 0;
pub(super) const PATH_ROOT: u8 = 1;
pub(super) const PATH_CURRENT: u8 = 2;
pub(super) const PATH_PARENT: u8 = 3;
pub(super) const PATH_NAME: u8 = 4;

/// Comes before the complemented bytes of a `Reverse`, so that a key which was written without
/// reversing is an error and not another key.
pub(super) const REVERSED: u8 = 0xfe;

/// A variant from this index on is this byte and then its index in four bytes.
pub(super) const WIDE_VARIANT: u8 = 0xff;
