//! One level of a tree that is being built.

use yieldstore_bufpool::{MAX_RUN, PageId, Run};
use yieldstore_runtime::{Result, test_hooks};

use crate::{
    extent::{Ledger, Piece, Supply},
    node::{Image, NODE, Part, Room, Shape, child_bytes},
};

/// A node that has its place, and the lowest key of its range.
pub(super) struct Child {
    pub(super) low: Vec<u8>,
    id: PageId,
}

pub(super) struct Level {
    /// Of the node that is being filled. An inner node has no first child until it gets one.
    shape: Shape,
    low: Vec<u8>,
    room: Room,
    /// Its keys and payloads end to end, and the length of each.
    bytes: Vec<u8>,
    lens: Vec<(usize, usize)>,
    /// The full nodes that have no place yet, and the lowest key of the range of each.
    run: Option<Run>,
    run_lows: Vec<Vec<u8>>,
    has_ended_nodes: bool,
}

impl Level {
    pub(super) fn new(level: u8) -> Self {
        Self {
            shape: Shape { level, ..Shape::default() },
            low: Vec::new(),
            room: Room::default(),
            bytes: Vec::new(),
            lens: Vec::new(),
            run: None,
            run_lows: Vec::new(),
            has_ended_nodes: false,
        }
    }

    /// Whether the node that is being filled has others before it.
    pub(super) fn has_ended_nodes(&self) -> bool {
        self.has_ended_nodes
    }

    /// The longest payload that fits into a node which is not empty.
    #[inline]
    pub(super) fn room_for(&self, key: &[u8]) -> Option<usize> {
        self.room.for_payload(key)
    }

    #[inline]
    pub(super) fn try_push(&mut self, key: &[u8], [header, body]: [&[u8]; 2]) -> bool {
        let len = header.len() + body.len();
        if self.lens.is_empty() {
            self.room.restart(key);
        } else if self.room_for(key).is_none_or(|room| room < len) {
            return false;
        }
        self.room.add(key, len);
        [key, header, body].into_iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.lens.push((key.len(), len));
        true
    }

    pub(super) fn try_adopt(&mut self, child: &Child) -> bool {
        if self.shape.first_child == 0 {
            self.shape.first_child = child.id.number();
            return true;
        }
        self.try_push(&child.low, [&child_bytes(child.id), &[]])
    }

    /// The last key of a node that is not empty.
    pub(super) fn last_key(&self) -> &[u8] {
        let (key_len, payload_len) = *self.lens.last().expect("it is not empty");
        &self.bytes[self.bytes.len() - payload_len - key_len..][..key_len]
    }

    /// The node that is being filled.
    pub(super) fn image(&self) -> Image {
        let mut rest = &self.bytes[..];
        let mut take = |len| rest.split_off(..len).expect("the lengths add up");
        let entry = |&(key, payload)| Part::One { key: take(key), payload: take(payload) };
        let parts: Vec<_> = self.lens.iter().map(entry).collect();
        Image::new(self.shape, &parts, 0).expect("its room has been counted")
    }

    /// Adds the node to the run, and begins one whose range starts at `next_low`. If that fills the run,
    /// it is placed.
    pub(super) async fn end_node<'a>(
        &mut self,
        supply: &mut Supply<'a, impl Ledger<'a>>,
        next_low: Vec<u8>,
    ) -> Result<Vec<Child>> {
        let capacity = test_hooks::scaled(MAX_RUN, 3);
        let mut run = match self.run.take() {
            Some(run) => run,
            None => supply.pool().new_run(NODE, capacity).await?,
        };
        run.push(self.image().body());
        self.run = Some(run);
        self.run_lows.push(std::mem::replace(&mut self.low, next_low));
        self.has_ended_nodes = true;
        self.shape.first_child = 0;
        self.bytes.clear();
        self.lens.clear();
        if self.run_lows.len() < capacity { Ok(Vec::new()) } else { self.place_run(supply).await }
    }

    /// Gives the nodes in the run their pages.
    pub(super) async fn place_run<'a>(
        &mut self,
        supply: &mut Supply<'a, impl Ledger<'a>>,
    ) -> Result<Vec<Child>> {
        let Some(run) = self.run.take() else { return Ok(Vec::new()) };
        let first = supply.place_run(run, Piece::Nodes).await?;
        let child = |(at, low)| Child { low, id: first.plus(at) };
        Ok(self.run_lows.drain(..).enumerate().map(child).collect())
    }
}
