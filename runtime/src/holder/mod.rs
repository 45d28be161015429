//! Drives a replica inside a server, or a witness inside `mead up`.

mod attempts;
mod dialer;
mod load;
mod port;
mod scribe;
mod server;
mod shared;
mod start_up;

pub use attempts::note_crash;
pub use server::{Accepted, Server};
pub use shared::Shared;

use crate::hub::{Ending, Hub, Io, Key, Machine, Reader, Running};
use crate::store::DiskStore;
use crate::{EXIT_REBUILD, EXIT_REFUSED, Error, Identity, Place, clock};
use giop::Message;
use group::{Event, MemberKind, Wake};
use replicator_core::replica::{Action, Exit, Line, Options, Replica};
use replicator_core::report::{self, EventKind};
use replicator_core::wire::Target;
use replicator_core::{Cause, ConnId, Member, Now, Token, View};
use rustc_hash::FxHashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Actions carried out before the engine is looked at again.
const TURN: usize = 256;
const MAX_LINKS: u64 = 4096;

/// What a channel to the application is for.
enum Purpose {
    Served(ConnId),
    Outgoing { target: Target, cause: Option<Cause> },
}

pub(crate) struct Holder {
    place: Arc<Place>,
    replica: Replica<DiskStore>,
    now: Now,
    hub: Weak<Hub<Self>>,
    scribe: scribe::Scribe,
    meter: load::Meter,
    /// `None` for a witness.
    app: Option<server::App>,
    purposes: FxHashMap<Key, Purpose>,
    served: FxHashMap<ConnId, Key>,
    dialers: FxHashMap<u64, dialer::Dialer>,
    /// The channel that has the one request that the ORB is working on, if that thread will come back with the reply.
    attended: Option<Key>,
    is_identity_saved: bool,
    exit: Option<Exit>,
}

impl Holder {
    fn start(place: &Place, is_witness: bool, assumed: Option<Identity>) -> Result<Running<Self>, Error> {
        let Some(host) = place.hosts.iter().position(|host| *host == place.host) else {
            let (host, hosts) = (&place.host, &place.hosts);
            return Err(Error::Usage(format!(
                "this host is '{host}', which is not in hosts = {hosts:?}; add it, or set MEAD_HOST"
            )));
        };
        let (token, now) = (Token(clock::random_u64()?), clock::now());
        let options = Options {
            token,
            id: crate::place::variable("MEAD_REPLICA")
                .and_then(|id| id.to_str()?.parse().ok())
                .filter(|_| !is_witness)
                .unwrap_or(0),
            pid: std::process::id(),
            hosts: place.hosts.clone(),
            host: host as u8,
            witness: is_witness,
            policy: place.service.policy.clone(),
            birth: place.propose_identity()?,
            assumed,
            types: if is_witness { Default::default() } else { place.load_types()? },
            max_log: place.service.limits.max_log,
            max_links: max_links()?,
        };
        let place = Arc::new(place.clone());
        let holder = Self {
            scribe: scribe::Scribe::new(&place)?,
            replica: Replica::new(options, DiskStore::open(&place)?, now)?,
            now,
            hub: Weak::new(),
            meter: load::Meter::new(&place)?,
            app: if is_witness { None } else { Some(server::App::new(&place, token)?) },
            purposes: FxHashMap::default(),
            served: FxHashMap::default(),
            dialers: FxHashMap::default(),
            attended: None,
            is_identity_saved: false,
            exit: None,
            place: place.clone(),
        };
        // The server's own messages, such as its whole state, are not held to the limits for clients.
        let limits =
            knobs::Limits { max_message: u32::MAX.into(), max_unfinished: u64::MAX / 2, ..place.service.limits };
        let running = Hub::start(place.open_engine(MemberKind::Reader)?, holder, &limits)?;
        running.hub.drive(|holder, _| holder.hub = Arc::downgrade(&running.hub));
        Ok(running)
    }

    fn carry_out(&mut self, io: &mut Io, action: Action) {
        match action {
            Action::Publish(packet) => io.publish(&packet, None),
            Action::Send { to, packet, call } => io.send(to, &packet, call),
            Action::Connect { conn, addresses } => self.connect(io, conn, addresses),
            Action::Execute { conn, message, moment, alone } => {
                let Some((key, channel)) =
                    self.served.get(&conn).and_then(|key| Some((*key, io.channels.get_mut(key)?)))
                else {
                    return;
                };
                let call = match moment.cause {
                    Some(Cause::Logged(call) | Cause::Unlogged(call)) => Some(call),
                    _ => None,
                };
                channel.hint.serial = call.map_or(0, |call| call.number.wrapping_add(1) as u32);
                self.attended = (alone && channel.reader != Reader::Absent).then_some(key);
                if let Some(app) = &mut self.app {
                    app.attempts.begin(call);
                }
                io.deliver(key, message.into_bytes(), Some(moment));
            }
            Action::Disconnect { conn } => {
                if let Some(key) = self.served.remove(&conn) {
                    self.purposes.remove(&key);
                    io.remove(key);
                }
            }
            Action::Dial { line, ticket, target, request, contexts } => {
                self.dial(line, ticket, target, request, contexts)
            }
            Action::Connecting { ticket, word } => self.app.iter_mut().for_each(|app| app.pass_word(ticket, word)),
            Action::CloseLine { line } => {
                self.purposes.remove(&Key(line.0));
                self.dialers.remove(&line.0);
                io.remove(Key(line.0));
            }
            Action::Return { line, bytes } => io.deliver(Key(line.0), bytes, None),
            Action::Event(event) => self.scribe.event(&self.replica, &event),
            Action::Exit(exit) => self.leave(io, exit),
        }
    }

    fn leave(&mut self, io: &mut Io, exit: Exit) {
        io.engine.flush();
        let name = &self.place.service.name;
        let code = match exit {
            Exit::Resigned => {
                let died_in_request = self.replica.has_died_in_request();
                self.app.take().into_iter().for_each(|app| app.close(died_in_request));
                self.exit = Some(exit);
                return io.stop();
            }
            Exit::Rebuild(_) => EXIT_REBUILD,
            Exit::Refused(_) => EXIT_REFUSED,
        };
        if let Some(identity) = self.replica.identity() {
            // The next process reports the same trouble if it matters.
            let _ = self.place.remember_identity(identity);
        }
        let Some(app) = &mut self.app else {
            self.exit = Some(exit);
            return;
        };
        app.attempts.begin(None);
        log::error!("{name}: this replica ends: {exit}");
        if code == EXIT_REFUSED {
            let text = format!("a replica (pid {}) ended: {exit}", std::process::id());
            self.scribe.last_words(&self.replica, &report::Event::new(self.now.wall, EventKind::Fault, text));
        }
        if self.place.spans_hosts() {
            // Another thread hands the last words to the daemon.
            std::thread::sleep(Duration::from_millis(20));
        }
        end_process(code);
    }
}

/// Each connection costs the server two descriptors, and often a thread. Some are left for those that it is closing.
fn max_links() -> Result<usize, Error> {
    let (descriptors, _) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
    Ok((descriptors.saturating_sub(128) / 3).clamp(8, MAX_LINKS) as usize)
}

/// The server's own exit handlers could answer clients or write files from a state that must not count.
fn end_process(code: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}

impl Machine for Holder {
    fn set_time(&mut self, now: Now) {
        self.now = now;
        self.replica.set_time(now);
        self.hear_server();
    }

    fn event(&mut self, _: &mut Io, event: Event) {
        match event {
            Event::Record { from, bytes } => self.replica.record(Member(from.0), bytes),
            Event::Direct { from, bytes } => self.replica.letter(Member(from.0), bytes),
            Event::View(view) => {
                let members = view.members.iter().map(|member| Member(member.0)).collect();
                let seats = self.replica.seats();
                self.replica.view(View {
                    me: Member(view.me.0),
                    members,
                    network: view.cause == group::ViewCause::Network,
                });
                if self.replica.seats() != seats || !self.replica.is_serving() {
                    self.after_departure();
                }
            }
            Event::Lost { reason } => {
                self.replica.lost();
                self.replica.note(reason);
            }
            Event::Ignored { reason } => {
                self.scribe.ignored += 1;
                self.replica.note(format!("ignored a message: {reason}"));
            }
        }
    }

    fn message(&mut self, _: &mut Io, key: Key, message: Message, cause: Option<Cause>) {
        self.hear_server();
        match self.purposes.get(&key) {
            Some(&Purpose::Served(conn))
                if matches!(message.kind(), giop::Kind::Request | giop::Kind::LocateRequest) =>
            {
                self.attended = None;
                self.replica.outgoing(Line(key.0), Target::Client(conn), cause, message);
            }
            Some(&Purpose::Served(conn)) => {
                // The close that follows such a message must not count against the next connection.
                if matches!(message.kind(), giop::Kind::CloseConnection | giop::Kind::MessageError) {
                    self.purposes.remove(&key);
                }
                if cause.is_some() {
                    self.replica.reader_replied();
                }
                self.replica.orb_message(conn, message);
                self.attended.take_if(|_| !self.replica.is_busy());
            }
            Some(Purpose::Outgoing { target, cause: noted }) => {
                self.attended = None;
                self.replica.outgoing(Line(key.0), target.clone(), cause.or(*noted), message);
            }
            None => {}
        }
    }

    fn ended(&mut self, _: &mut Io, key: Key, ending: Ending) {
        if let Ending::Garbage(error) = &ending {
            self.replica.announce(format!("the server wrote something that MEAD cannot carry: {error}"));
        }
        match self.purposes.remove(&key) {
            Some(Purpose::Served(conn)) => {
                self.served.remove(&conn);
                self.replica.orb_closed(conn, matches!(ending, Ending::Closed { unread: true }));
            }
            _ => {
                self.dialers.remove(&key.0);
                self.replica.line_closed(Line(key.0));
            }
        }
    }

    fn act(&mut self, io: &mut Io) -> bool {
        let mut is_notable = false;
        let mut turn = 0..TURN;
        while turn.next().is_some()
            && let Some(action) = self.replica.poll()
        {
            is_notable |= !matches!(action, Action::Execute { .. } | Action::Send { call: Some(_), .. });
            self.carry_out(io, action);
        }
        if let Some(app) = &mut self.app {
            app.attempts.begin(self.replica.running_call());
            app.shared.show(self.replica.horizon(), self.replica.service_time(), self.now.steady);
        }
        if is_notable {
            self.scribe.write_if_changed(&self.replica, self.now);
        }
        turn.is_empty()
    }

    fn tick(&mut self, io: &mut Io) -> Duration {
        if let Some(load) = self.meter.sample(self.now) {
            self.replica.set_load(load);
        }
        io.engine.set_patience(self.replica.fault_timeout());
        let sooner = self.tend_app(io).min(self.tend_clock());
        let wait = self.replica.tick();
        if !self.is_identity_saved && self.replica.is_serving() {
            self.is_identity_saved = true;
            if let Some(Err(error)) = self.replica.identity().map(|identity| self.place.remember_identity(identity)) {
                self.replica.note(error.to_string());
            }
        }
        self.is_identity_saved &= self.replica.is_serving();
        self.scribe.write_if_due(&self.replica, self.now);
        wait.min(sooner)
    }

    fn wake(&self, io: &Io) -> Wake {
        if self.replica.may_doze() || self.attended.is_some() && !self.place.spans_hosts() {
            Wake::Never
        } else if io.expected.is_empty() {
            Wake::Always
        } else {
            Wake::Waiters
        }
    }

    fn note_cause(&mut self, key: Key, new: Option<Cause>) {
        if let Some(Purpose::Outgoing { cause, .. }) = self.purposes.get_mut(&key) {
            *cause = new;
        }
    }

    fn panicked(&self) {
        if self.app.is_some() {
            end_process(EXIT_REBUILD);
        }
    }
}

/// Holds the log and votes for this host, with no server.
pub struct Witness {
    running: Running<Holder>,
}

impl Witness {
    pub fn start(place: &Place) -> Result<Self, Error> {
        Ok(Self { running: Holder::start(place, true, None)? })
    }

    /// Why it has stopped, if it has.
    pub fn exit(&self) -> Option<String> {
        let exit = self.running.hub.with(|inner| inner.machine.exit.as_ref().map(Exit::to_string));
        exit.unwrap_or_else(|| Some("it met an internal error".into()))
    }
}
