//! One caller and some replicas on an engine that loses nothing unless told to. The test plays client and ORB.

use bytes::Bytes;
use giop::{Message, Version};
use knobs::Policy;
use replicator_core::caller::{self, Caller};
use replicator_core::replica::{Action, Exit, Line, Moment, Objects, Options, Replica};
use replicator_core::wire::{Command, Control, Direct, Letter, Target};
use replicator_core::{ConnId, Identity, Member, MemoryStore, Now, Token, View};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

const CALLER: Member = Member(0);
pub const MAX_LINKS: usize = 3;
pub const LINE: Line = Line(1);

pub struct Actor {
    pub replica: Replica<MemoryStore>,
    /// What its ORB has been given and has not dealt with.
    pub given: VecDeque<(ConnId, Message, Moment)>,
    pub returned: Vec<Message>,
    pub dialed: Vec<(u64, Message)>,
    pub links: usize,
    pub exit: Option<Exit>,
}

pub struct Stage {
    pub now: Now,
    pub caller: Caller,
    pub actors: BTreeMap<u64, Actor>,
    pub delivered: Vec<(ConnId, Message)>,
    /// The connections that were ended in good order.
    pub closed: Vec<ConnId>,
    /// Why connections were reset, in a story that expects it.
    pub resets: Option<Vec<String>>,
    /// The letters between replicas that never arrive.
    pub loses: fn(&Direct) -> bool,
    /// Those that wait for `deliver_delayed`.
    pub delays: fn(&Direct) -> bool,
    delayed: Vec<(Member, u64, Bytes)>,
    policy: Policy,
}

pub fn request(id: u32, operation: &str) -> Message {
    Message::request(Version::V1_2, id, "Key", operation, None)
}

pub fn oneway(id: u32, operation: &str) -> Message {
    // The response flags follow the header and the request id.
    let mut bytes = request(id, operation).bytes().to_vec();
    bytes[16] = 0;
    Message::parse(bytes.into()).unwrap()
}

pub fn exception(reply: &Message) -> String {
    reply.system_exception().map_or("none".to_owned(), |exception| exception.name().to_owned())
}

impl Stage {
    pub fn empty(policy: Policy) -> Self {
        let (now, caller) = (Now { steady: Duration::from_secs(1), wall: 1 << 60 }, Caller::new(Token(1000), &policy));
        let (actors, delivered, closed, delayed) = Default::default();
        Self {
            now,
            caller,
            actors,
            delivered,
            closed,
            resets: None,
            loses: |_| false,
            delays: |_| false,
            delayed,
            policy,
        }
    }

    /// With replica 1 serving.
    pub fn new(policy: Policy) -> Self {
        let mut stage = Self::empty(policy);
        stage.join(1);
        stage.start(1);
        stage
    }

    /// Its server has yet to start.
    pub fn join(&mut self, number: u64) {
        let options = Options {
            token: Token(number),
            id: 0,
            pid: number as u32,
            hosts: vec!["a".into()],
            host: 0,
            witness: false,
            policy: self.policy.clone(),
            birth: Identity { pid: 5_000_000, birth: self.now.wall, seed: [0; 32] },
            assumed: None,
            types: giop::Types::default(),
            max_log: None,
            max_links: MAX_LINKS,
        };
        let store = if self.actors.is_empty() { MemoryStore::default() } else { MemoryStore::guest() };
        let replica = Replica::new(options, store, self.now).unwrap();
        let (given, returned, dialed) = Default::default();
        self.actors.insert(number, Actor { replica, given, returned, dialed, links: 0, exit: None });
        self.show_view();
    }

    pub fn start(&mut self, number: u64) {
        self.actor(number).replica.started(Objects { checkpoint: Some(b"Key".to_vec()), monitor: None });
        self.settle();
    }

    pub fn set(&mut self, assignment: &str) {
        let set = Control::Command { id: 0, time: self.now.wall, command: Command::Set(vec![assignment.into()]) };
        self.actors.values_mut().for_each(|actor| actor.replica.record(CALLER, set.encode().into_bytes()));
        self.settle();
    }

    pub fn kill(&mut self, number: u64) {
        self.actors.remove(&number);
        self.show_view();
    }

    pub fn actor(&mut self, number: u64) -> &mut Actor {
        self.actors.get_mut(&number).unwrap()
    }

    pub fn show_view(&mut self) {
        let members: Vec<_> = [CALLER].into_iter().chain(self.actors.keys().copied().map(Member)).collect();
        for (number, actor) in &mut self.actors {
            actor.replica.view(View { me: Member(*number), members: members.clone(), network: false });
        }
        self.settle();
    }

    pub fn open(&mut self) -> ConnId {
        let address = ([127, 0, 0, 1], 1).into();
        self.caller.open(self.now, address, address)
    }

    pub fn send(&mut self, conn: ConnId, message: Message) {
        self.caller.message(self.now, conn, message);
        self.settle();
    }

    pub fn close(&mut self, conn: ConnId) {
        self.caller.close(conn);
        self.settle();
    }

    /// The operations that a replica's ORB is working on.
    pub fn working_on(&mut self, number: u64) -> Vec<String> {
        self.actor(number).given.iter().map(|(_, request, _)| request.operation().escape_ascii().to_string()).collect()
    }

    /// Its ORB answers the oldest request.
    pub fn answer(&mut self, number: u64) {
        self.answer_with(number, b"done");
    }

    pub fn answer_with(&mut self, number: u64, result: &[u8]) {
        let actor = self.actor(number);
        let (conn, request, _) = actor.given.pop_front().expect("the ORB has no request");
        actor.replica.orb_message(conn, Message::reply_to(&request, Some(result)));
        self.settle();
    }

    /// Its ORB makes a call on behalf of the oldest request.
    pub fn call_out(&mut self, number: u64, target: Target) {
        let actor = self.actor(number);
        actor.replica.outgoing(LINE, target, actor.given[0].2.cause, request(7, "far"));
        self.settle();
    }

    pub fn pass(&mut self, time: Duration) {
        self.now = Now { steady: self.now.steady + time, wall: self.now.wall + time.as_nanos() as u64 };
        self.caller.tick(self.now);
        for actor in self.actors.values_mut() {
            actor.replica.set_time(self.now);
            actor.replica.tick();
        }
        self.settle();
    }

    pub fn deliver_delayed(&mut self) {
        for (from, number, bytes) in std::mem::take(&mut self.delayed) {
            self.actor(number).replica.letter(from, bytes);
        }
        self.settle();
    }

    pub fn settle(&mut self) {
        for _ in 0..10_000 {
            let mut sent: Vec<(Member, Option<Member>, Bytes)> = Vec::new();
            while let Some(action) = self.caller.poll() {
                match action {
                    caller::Action::Publish { packet, .. } => sent.push((CALLER, None, packet.into_bytes())),
                    caller::Action::Deliver { conn, bytes } => {
                        self.delivered.push((conn, Message::parse(bytes).unwrap()))
                    }
                    caller::Action::Close { conn } => self.closed.push(conn),
                    caller::Action::Reset { reason, .. } => self.resets.as_mut().expect(&reason).push(reason),
                }
            }
            for (number, actor) in &mut self.actors {
                while let Some(action) = actor.replica.poll() {
                    match action {
                        Action::Publish(packet) => sent.push((Member(*number), None, packet.into_bytes())),
                        Action::Send { to, packet, .. } => sent.push((Member(*number), Some(to), packet.into_bytes())),
                        Action::Connect { .. } => actor.links += 1,
                        Action::Disconnect { .. } => actor.links -= 1,
                        Action::Execute { conn, message, moment, .. } => actor.given.push_back((conn, message, moment)),
                        Action::Dial { ticket, request, .. } => actor.dialed.push((ticket, request)),
                        Action::Return { bytes, .. } => actor.returned.push(Message::parse(bytes).unwrap()),
                        Action::Exit(exit) => actor.exit = Some(exit),
                        Action::Event(_) | Action::Connecting { .. } | Action::CloseLine { .. } => {}
                    }
                }
            }
            if sent.is_empty() {
                return;
            }
            for (from, to, bytes) in sent {
                match to {
                    None => self.actors.values_mut().for_each(|actor| actor.replica.record(from, bytes.clone())),
                    Some(CALLER) => drop(self.caller.letter(self.now, from, bytes).unwrap()),
                    Some(Member(number)) => match Letter::decode(bytes.clone()) {
                        Ok(Letter::Direct(it)) if (self.loses)(&it) => {}
                        Ok(Letter::Direct(it)) if (self.delays)(&it) => self.delayed.push((from, number, bytes)),
                        _ => self.actor(number).replica.letter(from, bytes),
                    },
                }
            }
        }
        panic!("the members never stop talking");
    }
}
