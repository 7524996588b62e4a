//! The stored types of openraft 0.9.

use std::marker::PhantomData;

use openraft::{LogId, RaftLogId, RaftTypeConfig, StoredMembership, Vote, entry::RaftPayload};

use crate::release::Release;

pub(super) type LogIdOf<C> = LogId<<C as RaftTypeConfig>::NodeId>;
pub(super) type MembershipOf<C> =
    StoredMembership<<C as RaftTypeConfig>::NodeId, <C as RaftTypeConfig>::Node>;

pub(super) struct Types<C>(PhantomData<C>);

impl<C: RaftTypeConfig> Release for Types<C> {
    const NAME: &str = "0.9";

    type Vote = Vote<C::NodeId>;
    type Entry = C::Entry;
    type LogId = LogIdOf<C>;
    type Membership = MembershipOf<C>;

    fn index(log_id: &Self::LogId) -> u64 {
        log_id.index
    }

    fn log_id(entry: &Self::Entry) -> Self::LogId {
        entry.get_log_id().clone()
    }

    fn membership(entry: &Self::Entry) -> Option<Self::Membership> {
        let members = entry.get_membership()?.clone();
        Some(StoredMembership::new(Some(Self::log_id(entry)), members))
    }
}
