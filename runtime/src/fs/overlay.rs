//! A private, writable view of a file that must not change.

use std::{collections::BTreeSet, io, os::fd::RawFd, sync::Arc};

use parking_lot::Mutex;

use crate::{
    BLOCK_SIZE,
    backend::{Device, Identity, Region},
};

const BLOCK: u64 = BLOCK_SIZE as u64;

/// Writes go to a sparse temporary file at their own offsets, and each block is read from where its
/// newest contents are. This lets recovery's ordinary code run in a folder that is only being read.
pub(super) struct Overlay {
    original: Option<Arc<dyn Device>>,
    /// It has the length of the view.
    changes: Arc<dyn Device>,
    state: Mutex<State>,
}

struct State {
    /// The blocks of the original that no truncation has removed from the view.
    original_blocks: u64,
    overwritten: BTreeSet<u64>,
}

impl State {
    fn is_original(&self, block: u64) -> bool {
        block < self.original_blocks && !self.overwritten.contains(&block)
    }
}

impl Overlay {
    /// A view of `original`, or of an empty file.
    pub(super) fn new(
        original: Option<Arc<dyn Device>>,
        changes: Arc<dyn Device>,
    ) -> io::Result<Self> {
        let original_blocks = original.as_ref().map_or(Ok(0), |file| file.len())? / BLOCK;
        changes.resize(original_blocks * BLOCK)?;
        let state = Mutex::new(State { original_blocks, overwritten: BTreeSet::new() });
        Ok(Self { original, changes, state })
    }
}

impl Device for Overlay {
    fn descriptor(&self) -> Option<RawFd> {
        None
    }

    fn identity(&self) -> io::Result<Identity> {
        self.original.as_ref().ok_or(io::ErrorKind::Unsupported)?.identity()
    }

    /// The folder's shared lock keeps writers out already.
    fn try_lock(&self, _: bool) -> io::Result<bool> {
        Ok(true)
    }

    fn unlock(&self) {}

    /// It stops where the source of the blocks changes, and the request continues from there.
    fn read(&self, offset: u64, into: Region<'_>) -> io::Result<usize> {
        let state = self.state.lock();
        let first = offset / BLOCK;
        let is_original = state.is_original(first);
        let blocks = (first..).take(into.len().div_ceil(BLOCK_SIZE));
        let alike = blocks.take_while(|&block| state.is_original(block) == is_original).count();
        drop(state);
        let source = self.original.as_ref().filter(|_| is_original).unwrap_or(&self.changes);
        source.read(offset, into.truncated(alike * BLOCK_SIZE))
    }

    fn write(&self, offset: u64, from: &[u8], _: bool) -> io::Result<usize> {
        let len = self.changes.write(offset, from, false)?;
        self.state.lock().overwritten.extend(offset / BLOCK..(offset + len as u64).div_ceil(BLOCK));
        Ok(len)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn len(&self) -> io::Result<u64> {
        self.changes.len()
    }

    fn resize(&self, len: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        state.original_blocks = state.original_blocks.min(len / BLOCK);
        self.changes.resize(len)
    }

    /// The original's volume may be full, but nothing is written there.
    fn free_space(&self) -> Option<u64> {
        None
    }

    fn punch_hole(&self, _: std::ops::Range<u64>) -> io::Result<()> {
        Ok(())
    }
}
