//! Three replicas and a caller at work, while records and letters are damaged, repeated or made up.

#![no_main]

use bytes::Bytes;
use giop::{Message, Version};
use knobs::{Policy, StateSource, Style};
use replicator_core::caller::{self, Caller};
use replicator_core::replica::{Action, Objects, Options, Replica};
use replicator_core::{ConnId, Identity, Member, MemoryStore, Now, Token, View};
use std::collections::VecDeque;
use std::time::Duration;

const CALLER: Member = Member(0);
const STYLES: [Style; 5] = [Style::Active, Style::SemiActive, Style::Voting, Style::WarmPassive, Style::ColdPassive];
/// Damage may keep the members talking for ever, which is no fault of theirs.
const MAX_DELIVERIES: usize = 300;

#[derive(Debug, arbitrary::Arbitrary)]
enum Step<'a> {
    Call,
    Wait {
        millis: u16,
    },
    Join,
    Crash(u8),
    /// Overwrites bytes of the message that is delivered after so many others.
    Damage {
        after: u8,
        at: u16,
        bytes: [Option<u8>; 2],
    },
    Repeat(u16),
    Invent {
        from: u8,
        to: Option<u8>,
        bytes: &'a [u8],
    },
}

#[derive(Clone)]
struct Parcel {
    from: Member,
    /// `None` for a record.
    to: Option<Member>,
    bytes: Bytes,
}

struct World {
    now: Now,
    policy: Policy,
    caller: Caller,
    conn: ConnId,
    replicas: Vec<(Member, Replica<MemoryStore>)>,
    last_number: u32,
    queue: VecDeque<Parcel>,
    delivered: Vec<Parcel>,
    damage: Option<(usize, usize, [Option<u8>; 2])>,
}

impl World {
    fn new(policy: Policy) -> Self {
        let now = Now { steady: Duration::from_secs(1), wall: 1 << 60 };
        let (mut caller, address) = (Caller::new(Token(1 << 40), &policy), ([127, 0, 0, 1], 7001).into());
        caller.joined(now);
        let conn = caller.open(now, address, address);
        let (replicas, queue, delivered) = Default::default();
        Self { now, policy, caller, conn, replicas, last_number: 0, queue, delivered, damage: None }
    }

    fn join(&mut self) {
        self.last_number += 1;
        let options = Options {
            token: Token(self.last_number.into()),
            id: 0,
            pid: self.last_number,
            hosts: vec!["a".into()],
            host: 0,
            witness: false,
            policy: self.policy.clone(),
            birth: Identity { pid: 5_000_000, birth: 1 << 60, seed: [0; 32] },
            assumed: None,
            types: Default::default(),
            max_log: None,
            max_links: 8,
        };
        let mut replica = Replica::new(options, MemoryStore::default(), self.now).unwrap();
        replica.started(Objects { checkpoint: Some(b"Bank".to_vec()), monitor: None });
        self.replicas.push((Member(self.last_number.into()), replica));
        self.show_view();
    }

    fn show_view(&mut self) {
        let members: Vec<_> = self.replicas.iter().map(|(member, _)| *member).chain([CALLER]).collect();
        for (me, replica) in &mut self.replicas {
            replica.view(View { me: *me, members: members.clone(), network: false });
        }
    }

    fn take(&mut self, step: &Step<'_>) {
        match *step {
            Step::Call => {
                self.last_number += 1;
                let request = Message::request(Version::V1_2, self.last_number, "Bank", "deposit", None);
                self.caller.message(self.now, self.conn, request);
            }
            Step::Wait { millis } => {
                let time = Duration::from_millis(millis.into()) / 16;
                self.now = Now { steady: self.now.steady + time, wall: self.now.wall + time.as_nanos() as u64 };
                self.caller.tick(self.now);
                for (_, replica) in &mut self.replicas {
                    replica.set_time(self.now);
                    replica.tick();
                    replica.report("bank");
                }
            }
            Step::Join if self.replicas.len() < 3 => self.join(),
            Step::Crash(which) if !self.replicas.is_empty() => {
                self.replicas.remove(usize::from(which) % self.replicas.len());
                self.show_view();
            }
            Step::Damage { after, at, bytes } => {
                self.damage = Some((self.delivered.len() + usize::from(after % 32), at.into(), bytes));
            }
            Step::Repeat(which) => self.queue.extend(self.delivered.get(usize::from(which)).cloned()),
            Step::Invent { from, to, bytes } => {
                let member = |number: u8| Member((number % 8).into());
                self.queue.push_back(Parcel { from: member(from), to: to.map(member), bytes: bytes.to_vec().into() });
            }
            Step::Join | Step::Crash(_) => {}
        }
        for _ in 0..MAX_DELIVERIES {
            self.act();
            let Some(parcel) = self.queue.pop_front() else { break };
            self.deliver(parcel);
        }
    }

    fn act(&mut self) {
        while let Some(action) = self.caller.poll() {
            if let caller::Action::Publish { packet, .. } = action {
                self.queue.push_back(Parcel { from: CALLER, to: None, bytes: packet.into_bytes() });
            }
        }
        let before = self.replicas.len();
        self.replicas.retain_mut(|(from, replica)| {
            while let Some(action) = replica.poll() {
                let mut post = |to, bytes| self.queue.push_back(Parcel { from: *from, to, bytes });
                match action {
                    Action::Publish(packet) => post(None, packet.into_bytes()),
                    Action::Send { to, packet, .. } => post(Some(to), packet.into_bytes()),
                    Action::Execute { conn, message, .. } => {
                        replica.orb_message(conn, Message::reply_to(&message, Some(b"state")));
                    }
                    Action::Exit(_) => return false,
                    _ => {}
                }
            }
            true
        });
        if self.replicas.len() != before {
            self.show_view();
        }
    }

    fn deliver(&mut self, mut parcel: Parcel) {
        if let Some((_, at, new)) = self.damage.take_if(|(due, ..)| *due <= self.delivered.len()) {
            let mut bytes = parcel.bytes.to_vec();
            let at = at % bytes.len().max(1);
            bytes[at..].iter_mut().zip(new).for_each(|(old, new)| *old = new.unwrap_or(*old));
            parcel.bytes = bytes.into();
        }
        if parcel.to == Some(CALLER) {
            let _ = self.caller.letter(self.now, parcel.from, parcel.bytes.clone());
        }
        for (member, replica) in &mut self.replicas {
            match parcel.to {
                None => replica.record(parcel.from, parcel.bytes.clone()),
                Some(to) if to == *member => replica.letter(parcel.from, parcel.bytes.clone()),
                Some(_) => {}
            }
        }
        self.delivered.push(parcel);
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, bool, Vec<Step<'_>>)| {
    let (style, has_checkpoints, steps) = input;
    let state = if has_checkpoints { StateSource::Checkpointable } else { StateSource::Replay };
    let mut policy = Policy { state, ..Policy::default() };
    policy.setting.style = STYLES[usize::from(style) % STYLES.len()];
    let first_replicas = if policy.setting.style == Style::Voting { 3 } else { 1 };
    let mut world = World::new(policy);
    for _ in 0..first_replicas {
        [Step::Join, Step::Wait { millis: 4000 }, Step::Wait { millis: 4000 }].iter().for_each(|step| world.take(step));
    }
    world.take(&Step::Call);
    assert!(world.caller.has_heard() && !world.caller.is_waiting(world.conn), "the undamaged service must answer");
    steps.iter().take(40).for_each(|step| world.take(step));
});
