//! Split messages put together again.
//!
//! A reader that joins in the middle of a split record lacks its start. Everyone sees that at the same positions of the
//! order, the sender included: all drop the record, and the sender begins it again.

use super::link::Change;
use crate::MemberId;
use bytes::Bytes;
use std::collections::BTreeMap;

/// A sender has at most one split message of each kind under way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub from: MemberId,
    pub is_direct: bool,
}

#[derive(Default)]
struct Partial {
    bytes: Vec<u8>,
    /// Members who arrived after its start and have not said that they are callers.
    latecomers: Vec<MemberId>,
}

#[derive(Default)]
pub struct Assembly(BTreeMap<Source, Partial>);

impl Assembly {
    pub fn change(&mut self, change: &Change) {
        let is_member = |member: &MemberId| change.members.binary_search(member).is_ok();
        self.0.retain(|source, _| is_member(&source.from) && !change.arrived.contains(&source.from));
        for (_, partial) in self.0.iter_mut().filter(|(source, _)| !source.is_direct) {
            partial.latecomers.retain(is_member);
            partial.latecomers.extend(&change.arrived);
        }
    }

    pub fn note_caller(&mut self, caller: MemberId) {
        self.0.values_mut().for_each(|partial| partial.latecomers.retain(|&member| member != caller));
    }

    pub fn begin(&mut self, source: Source) {
        self.0.insert(source, Partial::default());
    }

    pub fn extend(&mut self, source: Source, bytes: &[u8]) {
        if let Some(partial) = self.0.get_mut(&source) {
            partial.bytes.extend_from_slice(bytes);
        }
    }

    /// What has arrived of the message, unless one of its receivers missed the start.
    pub fn end(&mut self, source: Source) -> Option<Bytes> {
        self.0.remove(&source).filter(|partial| partial.latecomers.is_empty()).map(|partial| partial.bytes.into())
    }
}
