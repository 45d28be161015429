//! Who is in the group, and whose frames are no replay.
//!
//! A signature shows that a frame was once sent under this id, and a sequence number that it is new within its session.
//! But anyone may later take the id and replay a whole session, also to members who never saw it. So a session counts
//! only once it has echoed a challenge that was delivered after its member arrived. Challenges and echoes go to everyone
//! in the one order, so that one echo convinces all readers at the same position. For those who were there before it, a
//! new reader also takes the word of the readers that it has come to trust.

use super::link::Change;
use crate::frame::{Frame, Item, Route};
use crate::{Cause, MemberId};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// How many departed members and challenges are remembered, and how far unordered frames may overtake each other.
const MEMORY: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Unproven,
    Proven,
    /// Proof did not come in time, so its messages are ignored.
    Doubted,
}

/// The sequence numbers that a sender has used on one route.
#[derive(Default)]
struct Seen {
    floor: u64,
    above: BTreeSet<u64>,
}

impl Seen {
    fn admit(&mut self, sequence: u64, is_ordered: bool) -> bool {
        let is_new = sequence > self.floor && (is_ordered || self.above.insert(sequence));
        if is_new && is_ordered {
            self.floor = sequence;
        } else if self.above.len() > MEMORY {
            self.floor = self.above.pop_first().unwrap_or(self.floor);
        }
        is_new
    }
}

/// One stay of a member in the group: its id, and the number of the change with which it arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stay {
    pub member: MemberId,
    since: u64,
}

struct Peer {
    stay: Stay,
    /// It was a member before this one could see it.
    is_senior: bool,
    session: Option<u64>,
    standing: Standing,
    has_said_hello: bool,
    seen: [Seen; 3],
}

struct Departed {
    peer: Peer,
    until: u64,
    cause: Cause,
}

pub struct Roster {
    me: MemberId,
    needs_proof: bool,
    changes: u64,
    peers: BTreeMap<MemberId, Peer>,
    departed: VecDeque<Departed>,
    /// Each with the number of the change after which it was delivered.
    challenges: VecDeque<(u64, u64)>,
    /// A member whose messages were ignored has turned out to be genuine.
    pub was_wrong: bool,
}

fn remember<T>(memory: &mut VecDeque<T>, entry: T) {
    memory.truncate(MEMORY - 1);
    memory.push_front(entry);
}

impl Roster {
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
                stay: Stay { member, since: self.changes },
                is_senior: self.changes == 1 || change.cause == Cause::Network,
                session: None,
                standing: if self.needs_proof && member != self.me { Standing::Unproven } else { Standing::Proven },
                has_said_hello: false,
                seen: Default::default(),
            });
            // Greetings may have been lost, so everyone starts over.
            peer.has_said_hello &= change.cause != Cause::Network;
        }
    }

    pub fn has(&self, member: MemberId) -> bool {
        self.peers.contains_key(&member)
    }

    pub fn has_heard_everyone(&self) -> bool {
        self.peers.values().all(|peer| peer.has_said_hello || peer.stay.member == self.me)
    }

    /// Accepts each frame of a member's session once.
    pub fn admit(&mut self, from: MemberId, frame: &Frame) -> Result<Stay, &'static str> {
        let peer = self.peers.get_mut(&from).ok_or("its sender is not a member of the group")?;
        let has_ended = |gone: &Departed| gone.cause == Cause::Process && gone.peer.session == Some(frame.session);
        if peer.session.map_or_else(|| self.departed.iter().any(has_ended), |session| session != frame.session) {
            return Err("it is a replay from an earlier membership");
        }
        peer.session = Some(frame.session);
        let is_new = match frame.route {
            Route::Everyone | Route::Readers => peer.seen[0].admit(frame.sequence, true),
            Route::ReadersUnordered => peer.seen[1].admit(frame.sequence, false),
            Route::Direct(to) if to == self.me => peer.seen[2].admit(frame.sequence, true),
            Route::Direct(_) => return Err("it is meant for another member"),
        };
        if is_new { Ok(peer.stay) } else { Err("it was seen before") }
    }

    /// The latest first.
    fn all(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.peers.values_mut().chain(self.departed.iter_mut().map(|gone| &mut gone.peer))
    }

    fn find(&mut self, stay: Stay) -> Option<&mut Peer> {
        match self.peers.get_mut(&stay.member) {
            Some(peer) if peer.stay == stay => Some(peer),
            _ => self.departed.iter_mut().map(|gone| &mut gone.peer).find(|peer| peer.stay == stay),
        }
    }

    pub fn standing(&mut self, stay: Stay) -> Standing {
        let if_forgotten = if self.needs_proof { Standing::Doubted } else { Standing::Proven };
        self.find(stay).map_or(if_forgotten, |peer| peer.standing)
    }

    pub fn judge(&mut self, stay: Stay, standing: Standing) {
        if let Some(peer) = self.find(stay) {
            let before = std::mem::replace(&mut peer.standing, standing);
            self.was_wrong |= before == Standing::Doubted && standing == Standing::Proven;
        }
    }

    /// True if it is the member's first.
    pub fn hello(&mut self, stay: Stay, challenge: u64) -> bool {
        if self.needs_proof && self.standing(stay) == Standing::Proven {
            remember(&mut self.challenges, (challenge, self.changes));
        }
        self.find(stay).is_some_and(|peer| !std::mem::replace(&mut peer.has_said_hello, true))
    }

    pub fn echo(&mut self, stay: Stay, echoed: u64) {
        let mut since_arrival = self.challenges.iter().take_while(|&&(_, after)| after >= stay.since);
        if since_arrival.any(|&(challenge, _)| challenge == echoed) {
            self.judge(stay, Standing::Proven);
        }
    }

    pub fn vouch(&mut self, witness: Stay, member: MemberId, session: u64) {
        if self.standing(witness) != Standing::Proven {
            return;
        }
        let fits = |peer: &&mut Peer| peer.is_senior && peer.stay.member == member;
        let vouched = self
            .all()
            .filter(fits)
            .find_map(|peer| (*peer.session.get_or_insert(session) == session).then_some(peer.stay));
        if let Some(stay) = vouched {
            self.judge(stay, Standing::Proven);
        }
    }

    /// This member's word for everyone whose frames a new reader may have got.
    pub fn vouches_for(&self, reader: Stay) -> impl Iterator<Item = Item> {
        let departed = self.departed.iter().take_while(move |gone| gone.until >= reader.since).map(|gone| &gone.peer);
        let proven =
            self.peers.values().chain(departed).filter(|peer| self.needs_proof && peer.standing == Standing::Proven);
        proven.filter_map(|peer| Some(Item::Vouch { member: peer.stay.member, session: peer.session? }))
    }
}
