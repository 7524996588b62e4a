//! The control file, which holds the latest checkpoint twice.

use yieldstore_runtime::{
    BLOCK_SIZE, Buffer, Error, File, Priority, Result,
    codec::{self, Decoder, Encode},
};
use yieldstore_wal::{Cut, Gsn};

use crate::page::Space;

const COPIES: [u64; 2] = [BLOCK_SIZE as u64, 2 * BLOCK_SIZE as u64];
/// A faulty disk can write another sealed block here. This tag and the database's id expose that.
const TAG: u32 = u32::from_le_bytes(*b"ckpt");

/// The point from which recovery starts.
pub(crate) struct Checkpoint {
    sequence: u64,
    /// Every record below the cut is reflected in the files of pages.
    cut: Cut,
    /// The least length of each space's file.
    lengths: [u64; 2],
    /// The transactions' clock at the last clean close, which is all that the versions file of a
    /// closed database holds. Format version 1 does not record it.
    clock_at_close: Option<u64>,
}

impl Checkpoint {
    pub(super) fn new(
        sequence: u64,
        cut: Cut,
        lengths: [u64; 2],
        clock_at_close: Option<u64>,
    ) -> Self {
        Self { sequence, cut, lengths, clock_at_close }
    }

    /// Whether the database was closed, and so has no log to replay.
    pub(crate) fn is_closed(&self) -> bool {
        self.cut.first_batches.is_empty()
    }

    pub(super) fn clock_at_close(&self) -> Option<u64> {
        self.clock_at_close
    }

    pub(crate) fn sequence(&self) -> u64 {
        self.sequence
    }

    pub(crate) fn cut(&self) -> &Cut {
        &self.cut
    }

    pub(super) fn length_of(&self, space: Space) -> u64 {
        self.lengths[space as usize]
    }

    /// The newer of the intact copies.
    pub(super) async fn read(file: &File, database: u64) -> Result<Self> {
        let (copies, failure) = file.read_around_errors(COPIES[0], 2 * BLOCK_SIZE).await?;
        let damage = || Error::corruption(file.path(), "both checkpoints are damaged");
        (copies.chunks(BLOCK_SIZE).filter_map(|block| Self::decode(block, database)))
            .max_by_key(|checkpoint| checkpoint.sequence)
            .ok_or_else(|| failure.unwrap_or_else(damage))
    }

    /// Writes one copy after the other, so a crash leaves one intact. Since both end up the same,
    /// later damage to either cannot bring back a checkpoint whose log is gone.
    pub(super) async fn write(&self, file: &File, database: u64) -> Result<()> {
        let mut block = self.encode(database);
        // If an earlier crash or fault has left only one good copy, that one must be replaced last.
        let second = file.read(COPIES[1], Buffer::zeroed(BLOCK_SIZE)).await;
        let second = second.ok().and_then(|block| Self::decode(&block, database));
        let second_is_current = second.is_some_and(|old| old.sequence + 1 == self.sequence);
        for copy in if second_is_current { [0, 1] } else { [1, 0] } {
            block = file.write_durably(COPIES[copy], block, Priority::Log).await?;
        }
        Ok(())
    }

    fn encode(&self, database: u64) -> Buffer {
        let Cut { generation, segment_size, after, first_batches } = &self.cut;
        let mut fields = vec![0; 4];
        fields.extend(TAG.to_le_bytes());
        let fixed =
            [database, self.sequence, *generation, after.0, self.lengths[0], self.lengths[1]];
        fixed.into_iter().for_each(|field| fields.put_u64(field));
        fields.extend(segment_size.to_le_bytes());
        fields.extend((first_batches.len() as u32).to_le_bytes());
        first_batches.iter().for_each(|&batch| fields.put_u64(batch));
        fields.put_u64(self.clock_at_close.map_or(0, |clock| clock + 1));
        let mut block = Buffer::zeroed(BLOCK_SIZE);
        block[..fields.len()].copy_from_slice(&fields);
        codec::seal(&mut block);
        block
    }

    fn decode(block: &[u8], database: u64) -> Option<Self> {
        let mut fields = Decoder(codec::is_sealed(block).then(|| &block[4..])?);
        (fields.u32()? == TAG && fields.u64()? == database).then_some(())?;
        let (sequence, generation, after) = (fields.u64()?, fields.u64()?, Gsn(fields.u64()?));
        let (lengths, segment_size) = ([fields.u64()?, fields.u64()?], fields.u32()?);
        let first_batches = (0..fields.u32()?).map(|_| fields.u64()).collect::<Option<_>>()?;
        let clock_at_close = fields.u64()?.checked_sub(1);
        // No real database comes near these, and staying below them rules out overflow.
        (sequence < 1 << 63 && after.0 < 1 << 63).then_some(())?;
        Some(Self {
            sequence,
            cut: Cut { generation, segment_size, after, first_batches },
            lengths,
            clock_at_close,
        })
    }
}
