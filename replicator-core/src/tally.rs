//! Decides when a reply may be released: enough hosts hold its request, and enough replicas agree on it.

use crate::ids::Member;
use crate::roster::host_bit;
use crate::wire::{Held, Reply};
use giop::Digest;

#[derive(Debug, Default)]
pub struct Tally {
    /// For each history, the hosts that hold the request in it.
    hosts: Vec<(u64, u64)>,
    replies: Vec<(Member, Reply)>,
}

#[derive(Debug)]
pub enum Verdict {
    Wait,
    Release {
        reply: Reply,
        outvoted: Vec<Member>,
    },
    /// Every replica has voted, and no majority agrees.
    Split,
}

/// A digest of 0 says that there is nothing to compare.
pub fn digests_agree(one: u64, other: u64) -> bool {
    one == 0 || other == 0 || Digest::from_bits(one).agrees(Digest::from_bits(other))
}

fn agree(one: &Reply, other: &Reply) -> bool {
    std::mem::discriminant(&one.outcome) == std::mem::discriminant(&other.outcome)
        && digests_agree(one.digest, other.digest)
}

impl Tally {
    /// Counts a host, and says whether that makes enough.
    pub fn hold(&mut self, held: Held) -> bool {
        match self.hosts.iter_mut().find(|(stamp, _)| *stamp == held.stamp) {
            Some((_, hosts)) => *hosts |= host_bit(held.host),
            None => self.hosts.push((held.stamp, host_bit(held.host))),
        }
        self.is_held(held)
    }

    fn is_held(&self, held: Held) -> bool {
        self.hosts.iter().any(|(stamp, hosts)| *stamp == held.stamp && hosts.count_ones() >= held.quorum.into())
    }

    pub fn add(&mut self, from: Member, reply: Reply) -> Verdict {
        if reply.held.quorum <= 1 && reply.voters <= 1 {
            return Verdict::Release { reply, outvoted: Vec::new() };
        }
        self.hold(reply.held);
        self.replies.retain(|(member, _)| *member != from);
        self.replies.push((from, reply));
        self.verdict()
    }

    pub fn has_votes(&self) -> bool {
        self.replies.iter().any(|(_, reply)| reply.voters > 1)
    }

    pub fn verdict(&self) -> Verdict {
        // A reply from a history that no majority holds may come from a state that will be undone.
        let valid = || self.replies.iter().filter(|(_, reply)| self.is_held(reply.held));
        for (_, reply) in valid() {
            let fellows = || valid().filter(|(_, other)| other.held.stamp == reply.held.stamp);
            if fellows().filter(|(_, other)| agree(reply, other)).count() > usize::from(reply.voters / 2) {
                let outvoted = fellows().filter(|(_, other)| reply.voters > 1 && !agree(reply, other));
                return Verdict::Release { reply: reply.clone(), outvoted: outvoted.map(|(from, _)| *from).collect() };
            }
        }
        let all_voted = |reply: &Reply| {
            valid().filter(|(_, other)| other.held.stamp == reply.held.stamp).count() >= reply.voters.into()
        };
        if valid().any(|(_, reply)| all_voted(reply)) { Verdict::Split } else { Verdict::Wait }
    }
}
