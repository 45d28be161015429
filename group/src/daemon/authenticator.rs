//! Decides which frames really come from a present member, and which are replays of recorded traffic.
//!
//! A signature shows that a frame was once sent under this member id, and a sequence number that it is new within its
//! session. But anyone may later take the id and replay a whole session, even to members that never saw the original.
//! So a session is trusted only once it has echoed a challenge that was delivered after its member joined, which no
//! recording can contain.
//!
//! Challenges and echoes go to everyone in the total order, so one echo convinces all readers at the same position. A
//! new reader has missed the echoes of the members that joined before it. For those, it also accepts a `Vouch` from a
//! reader that it already trusts.

use super::link::Change;
use crate::frame::{Frame, Item, Route};
use crate::{MemberId, ViewCause};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// How many departed members and challenges are remembered, and how far unordered frames may overtake each other.
const REMEMBERED: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    Unproven,
    Proven,
    /// Proof did not come in time, so its messages are ignored.
    Doubted,
}

/// The sequence numbers that a sender has used on one route.
#[derive(Default)]
struct ReplayWindow {
    floor: u64,
    above: BTreeSet<u64>,
}

impl ReplayWindow {
    fn admit(&mut self, sequence: u64, is_ordered: bool) -> bool {
        let is_new = sequence > self.floor && (is_ordered || self.above.insert(sequence));
        if is_new && is_ordered {
            self.floor = sequence;
        } else if self.above.len() > REMEMBERED {
            self.floor = self.above.pop_first().unwrap_or(self.floor);
        }
        is_new
    }
}

/// One member from its join to its leave. Ids are reused, so this adds the number of the change with which it joined.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Incarnation {
    pub member: MemberId,
    since: u64,
}

struct Peer {
    incarnation: Incarnation,
    /// It was a member before this one could see it.
    predates_me: bool,
    session: Option<u64>,
    /// A frame of `session` has arrived. Until then only a `Vouch` has named it.
    is_heard: bool,
    trust: Trust,
    has_said_hello: bool,
    seen: [ReplayWindow; 3],
}

struct Departed {
    peer: Peer,
    until: u64,
    cause: ViewCause,
}

pub struct Authenticator {
    me: MemberId,
    needs_proof: bool,
    changes: u64,
    peers: BTreeMap<MemberId, Peer>,
    departed: VecDeque<Departed>,
    /// Recent challenges, newest first, each with the number of the change after which it was delivered.
    challenges: VecDeque<(u64, u64)>,
    /// A member whose messages were ignored has turned out to be genuine.
    pub was_wrong: bool,
}

fn remember<T>(memory: &mut VecDeque<T>, entry: T) {
    memory.truncate(REMEMBERED - 1);
    memory.push_front(entry);
}

impl Authenticator {
    pub fn new(me: MemberId, needs_proof: bool) -> Self {
        let (peers, departed, challenges) = Default::default();
        Self { me, needs_proof, changes: 0, peers, departed, challenges, was_wrong: false }
    }

    pub fn change(&mut self, change: &Change) {
        self.changes += 1;
        let is_gone =
            |member: &&MemberId| change.members.binary_search(member).is_err() || change.arrived.contains(member);
        for member in self.peers.keys().filter(is_gone).copied().collect::<Vec<_>>() {
            if let Some(peer) = self.peers.remove(&member) {
                let peer = Peer { seen: Default::default(), ..peer };
                remember(&mut self.departed, Departed { peer, until: self.changes, cause: change.cause });
            }
        }
        for &member in &change.members {
            let peer = self.peers.entry(member).or_insert_with(|| Peer {
                incarnation: Incarnation { member, since: self.changes },
                predates_me: self.changes == 1 || change.cause == ViewCause::Network,
                session: None,
                is_heard: false,
                trust: if self.needs_proof && member != self.me { Trust::Unproven } else { Trust::Proven },
                has_said_hello: false,
                seen: Default::default(),
            });
            // Greetings may have been lost, so everyone starts over.
            peer.has_said_hello &= change.cause != ViewCause::Network;
        }
    }

    pub fn has(&self, member: MemberId) -> bool {
        self.peers.contains_key(&member)
    }

    pub fn has_heard_everyone(&self) -> bool {
        self.peers.values().all(|peer| peer.has_said_hello || peer.incarnation.member == self.me)
    }

    /// Accepts each frame of a member's session once.
    pub fn admit(&mut self, from: MemberId, frame: &Frame) -> Result<Incarnation, &'static str> {
        let peer = self.peers.get_mut(&from).ok_or("its sender is not a member of the group")?;
        // The vouch was for an earlier member with this id, as one has after its daemon has been restarted.
        if !peer.is_heard && peer.session.take_if(|session| *session != frame.session).is_some() && from != self.me {
            peer.trust = Trust::Unproven;
        }
        let has_ended = |gone: &Departed| gone.cause == ViewCause::Process && gone.peer.session == Some(frame.session);
        if peer.session.map_or_else(|| self.departed.iter().any(has_ended), |session| session != frame.session) {
            return Err("it is a replay from an earlier membership");
        }
        (peer.session, peer.is_heard) = (Some(frame.session), true);
        let is_new = match frame.route {
            Route::Everyone | Route::Readers => peer.seen[0].admit(frame.sequence, true),
            Route::ReadersUnordered => peer.seen[1].admit(frame.sequence, false),
            Route::Direct(to) if to == self.me => peer.seen[2].admit(frame.sequence, true),
            Route::Direct(_) => return Err("it is meant for another member"),
        };
        if is_new { Ok(peer.incarnation) } else { Err("it was seen before") }
    }

    /// Present members, then departed ones from the most recent back.
    fn all(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.peers.values_mut().chain(self.departed.iter_mut().map(|gone| &mut gone.peer))
    }

    fn find(&mut self, incarnation: Incarnation) -> Option<&mut Peer> {
        match self.peers.get_mut(&incarnation.member) {
            Some(peer) if peer.incarnation == incarnation => Some(peer),
            _ => self.departed.iter_mut().map(|gone| &mut gone.peer).find(|peer| peer.incarnation == incarnation),
        }
    }

    pub fn trust(&mut self, incarnation: Incarnation) -> Trust {
        let if_forgotten = if self.needs_proof { Trust::Doubted } else { Trust::Proven };
        self.find(incarnation).map_or(if_forgotten, |peer| peer.trust)
    }

    pub fn set_trust(&mut self, incarnation: Incarnation, trust: Trust) {
        if let Some(peer) = self.find(incarnation) {
            let before = std::mem::replace(&mut peer.trust, trust);
            self.was_wrong |= before == Trust::Doubted && trust == Trust::Proven;
        }
    }

    /// Notes a member's `Hello` and its challenge. True if this is the member's first.
    pub fn hello(&mut self, incarnation: Incarnation, challenge: u64) -> bool {
        if self.needs_proof && self.trust(incarnation) == Trust::Proven {
            remember(&mut self.challenges, (challenge, self.changes));
        }
        self.find(incarnation).is_some_and(|peer| !std::mem::replace(&mut peer.has_said_hello, true))
    }

    pub fn echo(&mut self, incarnation: Incarnation, echoed: u64) {
        let mut since_arrival = self.challenges.iter().take_while(|&&(_, after)| after >= incarnation.since);
        if since_arrival.any(|&(challenge, _)| challenge == echoed) {
            self.set_trust(incarnation, Trust::Proven);
        }
    }

    pub fn vouch(&mut self, voucher: Incarnation, member: MemberId, session: u64) {
        if self.trust(voucher) != Trust::Proven {
            return;
        }
        let fits = |peer: &&mut Peer| peer.predates_me && peer.incarnation.member == member;
        let vouched = self
            .all()
            .filter(fits)
            .find_map(|peer| (*peer.session.get_or_insert(session) == session).then_some(peer.incarnation));
        if let Some(incarnation) = vouched {
            self.set_trust(incarnation, Trust::Proven);
        }
    }

    /// A `Vouch` for each proven member, present or departed, whose frames the new `reader` may have received.
    pub fn vouches_for(&self, reader: Incarnation) -> impl Iterator<Item = Item> {
        let departed = self.departed.iter().take_while(move |gone| gone.until >= reader.since).map(|gone| &gone.peer);
        let proven = self.peers.values().chain(departed).filter(|peer| self.needs_proof && peer.trust == Trust::Proven);
        proven.filter_map(|peer| Some(Item::Vouch { member: peer.incarnation.member, session: peer.session? }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ME: MemberId = MemberId(1);
    const OTHER: MemberId = MemberId(2);

    fn frame(session: u64) -> Frame {
        Frame { route: Route::Everyone, session, sequence: 1, items: Vec::new() }
    }

    /// Has been told that `OTHER`, from which it has had no frame, is in session 7.
    fn with_vouch() -> Authenticator {
        let mut authenticator = Authenticator::new(ME, true);
        let members = vec![ME, OTHER];
        authenticator.change(&Change { me: ME, arrived: members.clone(), members, cause: ViewCause::Network });
        let voucher = authenticator.admit(ME, &frame(1)).unwrap();
        authenticator.vouch(voucher, OTHER, 7);
        authenticator
    }

    #[test]
    fn a_vouch_proves_its_session_and_no_other_is_admitted_after_a_frame_of_it() {
        let mut authenticator = with_vouch();
        let other = authenticator.admit(OTHER, &frame(7)).unwrap();
        assert!(authenticator.trust(other) == Trust::Proven);
        assert!(authenticator.admit(OTHER, &Frame { sequence: 2, ..frame(8) }).is_err());
    }

    #[test]
    fn a_vouch_for_an_earlier_owner_of_an_id_neither_shuts_the_present_one_out_nor_proves_it() {
        let mut authenticator = with_vouch();
        let other = authenticator.admit(OTHER, &frame(8)).unwrap();
        assert!(authenticator.trust(other) == Trust::Unproven);
    }
}
