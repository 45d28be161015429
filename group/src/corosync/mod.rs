//! The link to Corosync's closed process groups. Every call into the library is made on the engine's worker thread.
//!
//! CPG delivers everything to every member, so frames for others are dropped here.

mod cpg;
mod imports;

use crate::daemon::link::{Arrival, Change, Daemon, Link, Room};
use crate::frame::{self, Route};
use crate::{MemberId, MemberKind, Options, ViewCause};
use bytes::Bytes;
use cpg::{Address, Code, Handle, Listener};
use std::os::fd::RawFd;
use std::time::Duration;

/// The library overruns its arrays beyond 128 members. The rest is a margin for those who join at the same time.
const MOST_MEMBERS: usize = 120;
/// Process ids end at 2^22, which leaves the bits above for telling one process's memberships apart.
const PID_BITS: u32 = 22;
const JOIN_ATTEMPTS: u32 = 500;

pub struct Corosync {
    group: String,
    member_kind: MemberKind,
}

impl Corosync {
    pub fn new(options: &Options) -> Self {
        let name = format!("mead.{}", options.group);
        let group = if name.len() <= cpg::MAX_NAME { name } else { format!("mead/{}", blake3::hash(name.as_bytes())) };
        Self { group, member_kind: options.member_kind }
    }

    /// Joins the group, and returns the process id that it used. CPG admits each id once but trusts the one that the
    /// library reports, so a second membership of this process joins under a made-up id.
    fn join(&self, handle: &Handle) -> Result<u32, String> {
        let mut pid = imports::real_pid();
        let mut last = Code::TRY_AGAIN;
        for _ in 0..JOIN_ATTEMPTS {
            let outcome = handle.member_count(&self.group).and_then(|count| match count {
                ..MOST_MEMBERS => imports::as_process(pid, || handle.join(&self.group)).map(|()| true),
                _ => Ok(false),
            });
            last = match outcome {
                Ok(true) => return Ok(pid),
                Ok(false) => return Err(format!("the group already has {MOST_MEMBERS} members, which is its limit")),
                Err(code) => code,
            };
            match last {
                Code::EXIST => pid += 1 << PID_BITS,
                Code::TRY_AGAIN => std::thread::sleep(Duration::from_millis(10)),
                _ => break,
            }
        }
        Err(format!("cannot join {}: {last}", self.group))
    }
}

impl Daemon for Corosync {
    const THREAD: &str = "corosync";
    const SENDS_ON_ANY_THREAD: bool = false;

    fn name(&self) -> String {
        "the Corosync daemon".into()
    }

    fn relaxes_order(&self) -> bool {
        false
    }

    fn connect(&self) -> Result<Box<dyn Link>, String> {
        let handle = Handle::connect()?;
        let node = handle.node().map_err(|code| format!("cannot learn this host's node id: {code}"))?;
        let me = member_id(node, self.join(&handle)?);
        Ok(Box::new(CorosyncLink { handle, me, member_kind: self.member_kind, unsent: None }))
    }
}

fn member_id(node: u32, pid: u32) -> MemberId {
    MemberId(u64::from(node) << 32 | u64::from(pid))
}

struct CorosyncLink {
    handle: Handle,
    me: MemberId,
    member_kind: MemberKind,
    unsent: Option<Vec<u8>>,
}

struct Collector<'a> {
    me: MemberId,
    member_kind: MemberKind,
    arrivals: &'a mut Vec<Arrival>,
}

impl Listener for Collector<'_> {
    fn message(&mut self, node: u32, pid: u32, bytes: &[u8]) {
        let is_wanted = match frame::route(bytes) {
            Ok(Route::Direct(to)) => to == self.me,
            Ok(Route::Readers | Route::ReadersUnordered) => self.member_kind == MemberKind::Reader,
            Ok(Route::Everyone) | Err(_) => true,
        };
        if is_wanted {
            self.arrivals.push(Arrival::Frame { from: member_id(node, pid), bytes: Bytes::copy_from_slice(bytes) });
        }
    }

    fn change(&mut self, members: &[Address], left: &[Address], joined: &[Address]) {
        let ids = |list: &[Address]| list.iter().map(|member| member_id(member.node, member.pid)).collect::<Vec<_>>();
        let (mut members, arrived) = (ids(members), ids(joined));
        members.sort_unstable();
        let cause = if left.iter().chain(joined).any(Address::moved_with_node) {
            ViewCause::Network
        } else {
            ViewCause::Process
        };
        self.arrivals.push(Arrival::Change(Change { me: self.me, members, arrived, cause }));
    }
}

impl Link for CorosyncLink {
    fn descriptor(&self) -> RawFd {
        self.handle.descriptor()
    }

    fn receive(&mut self, arrivals: &mut Vec<Arrival>) -> Result<(), String> {
        let outcome = self.handle.dispatch(&mut Collector { me: self.me, member_kind: self.member_kind, arrivals });
        outcome.map_err(|code| format!("the connection ended: {code}"))
    }

    fn flush(&mut self) -> Result<Room, String> {
        match self.unsent.as_ref().map_or(Ok(()), |frame| self.handle.multicast(frame)) {
            Ok(()) => {
                self.unsent = None;
                Ok(Room::Now)
            }
            Err(Code::TRY_AGAIN) => Ok(Room::Shortly),
            Err(code) => Err(format!("the connection ended: {code}")),
        }
    }

    fn send(&mut self, _: Route, frame: Vec<u8>) -> Result<(), String> {
        self.unsent = Some(frame);
        self.flush().map(drop)
    }
}
