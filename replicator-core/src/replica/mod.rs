//! The server half. One machine serves every style, and without its executor it is a witness.
//!
//! - `election` and `transfer` bring a holder into step with the others.
//! - `sequence` turns records into log entries; `watch` and `steer` keep the group healthy and follow the policy.
//! - `execute` feeds the log to the ORB, through `run` and `answer`, with `snapshot` and `outcall` at its side.
//! - `pace` slows the service for a joiner that would not catch up otherwise.
//! - `clock` keeps the service's time, and `effects` what the server does beyond MEAD's reach.
//! - `ending` and `trial` deal with a server that shuts down.

mod answer;
mod choice;
mod clock;
mod describe;
mod effects;
mod election;
mod ending;
mod execute;
mod oneway;
mod outcall;
mod pace;
mod replies;
mod run;
mod sequence;
mod snapshot;
mod standing;
mod steer;
mod transfer;
mod trial;
mod watch;

pub use clock::Horizon;
pub use describe::Outline;
pub use outcall::Connecting;
pub(crate) use outcall::Peers;
pub(crate) use replies::Replies;

use crate::history::History;
use crate::ids::{CallId, Cause, ConnId, Identity, Index, Member, Now, Token, View};
use crate::report::{Event, EventKind};
use crate::roster::{Duty, Roster, Seat};
use crate::store::{Standing, Store, StoreError};
use crate::wire::{Contexts, Control, Direct, Letter, Load, Packet, Record, Target};
use bytes::Bytes;
use giop::{Message, Types};
use knobs::Policy;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

pub struct Options {
    pub token: Token,
    /// The number that the replica would like; 0 for any.
    pub id: u32,
    pub pid: u32,
    /// Those whose majority may serve, and this one's place among them.
    pub hosts: Vec<String>,
    pub host: u8,
    pub witness: bool,
    /// That of this holder's file. It comes into force when the service starts from a standstill.
    pub policy: Policy,
    /// The identity to give the service if it has none.
    pub birth: Identity,
    /// The identity that the process has already shown to the server, if any.
    pub assumed: Option<Identity>,
    pub types: Types,
    pub max_log: Option<u64>,
    /// How many connections the ORB is given at a time.
    pub max_links: usize,
}

/// The objects that MEAD itself calls, by their keys.
#[derive(Clone, Debug, Default)]
pub struct Objects {
    pub checkpoint: Option<Vec<u8>>,
    pub monitor: Option<Vec<u8>>,
}

/// What the thread that serves a request is to see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub time: u64,
    /// `None` for MEAD's own calls.
    pub cause: Option<Cause>,
    /// False for a request that the first release has logged, which must be replayed by its rules.
    pub is_revised: bool,
    /// Every replica runs it at the same point, so the next request may go on from where its clock ends.
    pub is_ordered: bool,
    /// No replay depends on its time, which may therefore give way to a later one that its thread has seen.
    pub is_loose: bool,
    /// The ORB may not answer it. See `reader_waits`.
    pub is_oneway: bool,
}

/// Names a connection that the server's ORB has opened for calls of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Line(pub u64);

impl Line {
    /// Stands in for one where MEAD makes a call that the ORB does not wait for.
    pub const OWN: Self = Self(u64::MAX);
}

#[derive(Debug)]
pub enum Action {
    Publish(Packet),
    /// `call` is set for a reply, so that the engine can wake the right thread.
    Send {
        to: Member,
        packet: Packet,
        call: Option<CallId>,
    },
    /// Open a connection to the ORB. Without addresses it is MEAD's own.
    Connect {
        conn: ConnId,
        addresses: Option<(SocketAddr, SocketAddr)>,
    },
    /// `alone` promises that the ORB gets nothing else until it has replied.
    Execute {
        conn: ConnId,
        message: Message,
        moment: Moment,
        alone: bool,
    },
    Disconnect {
        conn: ConnId,
    },
    /// Make an outgoing call for real, and pass the outcome to `dialed`.
    Dial {
        line: Line,
        ticket: u64,
        target: Target,
        request: Message,
        /// For the first request on each real connection.
        contexts: Contexts,
    },
    /// What becomes of a `connect` that was passed to `connecting`.
    Connecting {
        ticket: u64,
        word: Connecting,
    },
    /// End a connection that the ORB has opened, as its peer would.
    CloseLine {
        line: Line,
    },
    /// Give the ORB the reply to its outgoing call.
    Return {
        line: Line,
        bytes: Bytes,
    },
    Event(Event),
    /// The last action: this holder is of no more use.
    Exit(Exit),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Exit {
    /// Nothing is wrong that a fresh process would not mend.
    #[error("{0}")]
    Rebuild(String),
    /// A fresh process would meet the same trouble.
    #[error("{0}")]
    Refused(String),
    #[error("the server is shutting down")]
    Resigned,
}

impl From<StoreError> for Exit {
    fn from(error: StoreError) -> Self {
        Self::Refused(error.0)
    }
}

type Step = Result<(), Exit>;

enum Phase {
    /// The engine has no view.
    Offline,
    Seeking(election::Seeking),
    Electing(election::Electing),
    Fetching(transfer::Fetching),
    /// In step: the roster is valid, and every record is applied as it comes.
    Serving,
    Exited,
}

/// Faults that the simulator plants, to show that its checkers find them.
#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    NoDuplicateSuppression,
    SwitchSkipsCheckpoint,
    EarlyRelease,
    FirstVoteWins,
    ForgetfulHostVotes,
    CheckpointIsNotSynced,
}

pub struct Replica<S> {
    options: Options,
    now: Now,
    born: Duration,
    view: View,
    /// When the engine last delivered anything in order.
    heard: Duration,
    phase: Phase,
    history: History<S>,
    roster: Roster,
    /// Its seat, as of the last time that it served.
    seat: Seat,
    /// Whether its log is known to hold all that its host has acknowledged.
    standing: Standing,
    loss: Option<standing::Loss>,
    executor: execute::Executor,
    snapshots: snapshot::Snapshots,
    outcalls: outcall::Outcalls,
    pace: pace::Pace,
    watch: watch::Watch,
    meters: steer::Meters,
    notes: describe::Notes,
    clock: clock::Clock,
    effects: effects::Effects,
    ending: ending::Ending,
    trial: trial::Trial,
    /// Each with the entry that must be durable before it is carried out.
    actions: VecDeque<(Index, Action)>,
    #[cfg(test)]
    pub(crate) flaw: Option<Flaw>,
}

impl<S: Store> Replica<S> {
    pub fn new(options: Options, store: S, now: Now) -> Result<Self, StoreError> {
        let duty = if options.witness { Duty::Witness } else { Duty::Joining };
        let Options { token, id, pid, host, .. } = options;
        Ok(Self {
            seat: Seat { member: Member(0), token, id, pid, host, duty, started: now.wall, age: Some(Duration::ZERO) },
            options,
            now,
            born: now.steady,
            view: View { me: Member(0), members: Vec::new(), network: false },
            heard: now.steady,
            phase: Phase::Offline,
            history: History::open(store)?,
            roster: Roster::default(),
            standing: Standing::default(),
            loss: None,
            executor: execute::Executor::default(),
            snapshots: snapshot::Snapshots::default(),
            outcalls: outcall::Outcalls::default(),
            pace: pace::Pace::default(),
            watch: watch::Watch::default(),
            meters: steer::Meters::default(),
            notes: describe::Notes::default(),
            clock: clock::Clock::default(),
            effects: effects::Effects::default(),
            ending: ending::Ending::default(),
            trial: trial::Trial::default(),
            actions: VecDeque::new(),
            #[cfg(test)]
            flaw: None,
        })
    }

    /// Applies to the calls that follow.
    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        self.seat.age = self.seat.age.map(|_| now.since(self.born));
    }

    pub fn set_load(&mut self, load: Load) {
        self.watch.load = load;
    }

    /// The next thing to do. Feed in every event at hand first, so that one commit covers them all.
    pub fn poll(&mut self) -> Option<Action> {
        if self.actions.is_empty() && self.is_serving() {
            self.guarded(Self::advance);
        }
        let (needs, action) = self.actions.pop_front()?;
        match self.history.commit(needs) {
            Ok(()) => Some(action),
            Err(error) => {
                self.exit(error.into());
                self.actions.pop_front().map(|(_, action)| action)
            }
        }
    }

    pub fn view(&mut self, view: View) {
        self.heard = self.now.steady;
        self.guarded(|this| {
            this.seat.member = view.me;
            this.view = view.clone();
            match this.phase {
                Phase::Serving => this.follow_view(&view),
                Phase::Electing(_) => this.stand_again(0),
                Phase::Fetching(_) => this.view_while_fetching(view),
                _ => this.seek(),
            }
        });
    }

    /// The engine has lost its membership.
    pub fn lost(&mut self) {
        self.guarded(|this| {
            this.step_out()?;
            this.phase = Phase::Offline;
            Ok(())
        });
    }

    pub fn record(&mut self, from: Member, bytes: Bytes) {
        self.heard = self.now.steady;
        self.guarded(|this| match (Record::decode(bytes.clone()), &this.phase) {
            (Err(error), _) => {
                this.note(error.to_string());
                Ok(())
            }
            (Ok(record), Phase::Serving) => this.sequence(from, record, bytes),
            (Ok(record), Phase::Fetching(_)) => this.record_while_fetching(from, record, bytes),
            (Ok(Record::Control(control)), _) => this.control_while_outside(from, *control),
            (Ok(_), _) => Ok(()),
        });
    }

    pub fn letter(&mut self, from: Member, bytes: Bytes) {
        self.guarded(|this| match Letter::decode(bytes) {
            Ok(Letter::Direct(direct)) => match *direct {
                Direct::Holds { host, tip } => {
                    this.watch.hold(host, tip);
                    Ok(())
                }
                direct => this.transfer(from, direct),
            },
            Ok(_) => Ok(()),
            Err(error) => {
                this.note(error.to_string());
                Ok(())
            }
        });
    }

    /// Returns how soon it wants to be called again.
    pub fn tick(&mut self) -> Duration {
        self.guarded(|this| {
            this.history.commit(this.history.tip.index)?;
            this.history.store.flush()?;
            this.mind_ending()?;
            match this.phase {
                Phase::Seeking(_) => this.keep_seeking(),
                Phase::Electing(_) => this.keep_electing(),
                Phase::Fetching(_) => this.keep_fetching(),
                Phase::Serving => {
                    this.keep_watch();
                    this.mind_brakes();
                    this.measure();
                    this.send_withheld();
                    this.mind_trial();
                    this.mind_runs()
                }
                Phase::Offline | Phase::Exited => Ok(()),
            }
        });
        let setting = &self.history.ledger.setting;
        match self.phase {
            Phase::Serving if self.pace.is_braked() => Duration::from_millis(5),
            Phase::Serving if self.is_unhurried() => {
                let due = self.snapshots.due_in(self.now, setting.checkpoint_interval);
                self.beat_interval().min(setting.monitor_interval).min(due)
            }
            Phase::Offline | Phase::Exited => Duration::from_secs(1),
            _ => Duration::from_millis(10),
        }
    }

    fn is_unhurried(&self) -> bool {
        let is_in_doubt = self.is_ending() || self.history.ledger.inquiries.trial().is_some();
        self.executor.is_unhurried() && self.outcalls.is_idle() && self.seat.duty != Duty::Joining && !is_in_doubt
    }

    /// The server has finished its start-up and can take requests.
    pub fn started(&mut self, objects: Objects) {
        self.executor.objects = Some(objects);
    }

    /// How many holders serve, as far as it knows.
    pub fn seats(&self) -> usize {
        self.roster.seats.len()
    }

    pub fn is_seated(&self, token: Token) -> bool {
        self.roster.seats.iter().any(|seat| seat.token == token)
    }

    /// The identity in its history, which may still be undone unless it is in step.
    pub fn identity(&self) -> Option<Identity> {
        self.history.ledger.identity
    }

    /// The service's identity, once this holder is in step. From then on it will serve under no other.
    pub fn assume_identity(&mut self) -> Option<Identity> {
        let identity = self.history.ledger.identity.filter(|_| self.is_serving())?;
        self.options.assumed = Some(identity);
        Some(identity)
    }

    pub fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving)
    }

    pub fn has_exited(&self) -> bool {
        matches!(self.phase, Phase::Exited)
    }

    pub fn is_offline(&self) -> bool {
        matches!(self.phase, Phase::Offline)
    }

    /// Whether it is up to date and may be called on.
    pub fn is_ready(&self) -> bool {
        self.is_serving() && self.seat.duty == Duty::Ready
    }

    /// Whether callers get all that they need from others while those are well, so that this holder may take requests
    /// in batches, a few milliseconds late.
    pub fn may_doze(&self) -> bool {
        if self.seat.duty == Duty::Witness {
            return self.is_serving() && !self.is_chair() && !self.speaks_for_host(false);
        }
        self.is_ready()
            && self.roster.quorum == 1
            && !self.is_leader()
            && self.history.ledger.setting.style != knobs::Style::Voting
    }

    pub fn fault_timeout(&self) -> Duration {
        self.history.ledger.setting.fault_timeout
    }

    fn guarded(&mut self, step: impl FnOnce(&mut Self) -> Step) {
        if !matches!(self.phase, Phase::Exited)
            && let Err(exit) = step(self)
        {
            self.exit(exit);
        }
    }

    fn exit(&mut self, exit: Exit) {
        self.phase = Phase::Exited;
        // Its last words still go out, unless the trouble may be that the log cannot be written.
        self.actions.retain(|(_, action)| match exit {
            Exit::Resigned => matches!(action, Action::Publish(_) | Action::Send { .. } | Action::Event(_)),
            Exit::Rebuild(_) => matches!(action, Action::Publish(_)),
            Exit::Refused(_) => false,
        });
        if let Exit::Refused(reason) = &exit {
            self.announce(format!("{} gave up: {reason}", self.name(&self.seat)));
        }
        self.act(Action::Exit(exit));
    }

    fn is_me(&self, seat: Option<&Seat>) -> bool {
        seat.is_some_and(|seat| seat.token == self.seat.token)
    }

    fn is_leader(&self) -> bool {
        self.is_me(self.roster.leader())
    }

    fn is_chair(&self) -> bool {
        self.is_me(self.roster.chair())
    }

    fn act(&mut self, action: Action) {
        self.actions.push_back((Index(0), action));
    }

    fn publish(&mut self, control: Control) {
        self.act(Action::Publish(control.encode()));
    }

    /// Tells a member something that is true only while this holder's log is safe.
    fn tell(&mut self, to: Member, direct: Direct) {
        self.actions.push_back((self.history.tip.index, Action::Send { to, packet: direct.encode(), call: None }));
    }

    fn event(&mut self, kind: EventKind, text: String) {
        self.act(Action::Event(Event::new(self.now.wall, kind, text)));
    }
}
