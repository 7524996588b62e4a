//! The stored types of openraft 0.10.

use std::marker::PhantomData;

// The parameters of openraft's types differ within 0.10, and these aliases hide that.
use openraft_0_10::{
    RaftTypeConfig, StoredMembership,
    entry::RaftEntry,
    type_config::alias::{LogIdOf, StoredMembershipOf},
};

use crate::release::Release;

pub(super) struct Types<C>(PhantomData<C>);

impl<C: RaftTypeConfig> Release for Types<C> {
    const NAME: &str = "0.10";

    type Vote = C::Vote;
    type Entry = C::Entry;
    type LogId = LogIdOf<C>;
    type Membership = StoredMembershipOf<C>;

    fn index(log_id: &Self::LogId) -> u64 {
        log_id.index
    }

    fn log_id(entry: &Self::Entry) -> Self::LogId {
        entry.log_id()
    }

    fn membership(entry: &Self::Entry) -> Option<Self::Membership> {
        let members = entry.get_membership()?;
        Some(StoredMembership::new(Some(entry.log_id()), members))
    }
}
