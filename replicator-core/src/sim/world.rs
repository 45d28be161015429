//! The processes of one run, and the passing of time.

use super::checks::{self, Call, Violation};
use super::client::Client;
use super::clocks::{self, Skew};
use super::disk::{Disk, SimStore};
use super::network::{Link, Network, News};
use super::outages::Synced;
use super::server::{Op, Server, numbers};
use crate::ids::{Cause, Identity, Now, Token};
use crate::replica::{Action, Exit, Flaw, Objects, Options, Replica};
use crate::report::{Report, Role};
use crate::wire::{Entry, Logged};
use giop::Message;
use knobs::{Durability, Metric, Overrides, Policy, Rule, Setting, StateSource, Style, Threshold};
use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

pub const STYLES: [Style; 5] =
    [Style::Active, Style::SemiActive, Style::Voting, Style::WarmPassive, Style::ColdPassive];
const FAULTS_END: Duration = Duration::from_secs(2);
/// After the last fault, everything must be right within this time.
const PATIENCE: Duration = Duration::from_secs(90);

pub struct Holder {
    pub host: usize,
    pub link: Link,
    pub replica: Replica<SimStore>,
    /// `None` for a witness.
    pub server: Option<Server>,
    pub stopped_until: Duration,
    pub pid: u32,
    starts_at: Option<Duration>,
    next_tick: Duration,
    /// Outgoing calls that are under way.
    dials: Vec<(u64, Message)>,
}

pub struct World {
    pub random: fastrand::Rng,
    pub now: Now,
    pub policy: Policy,
    pub network: Network,
    pub holders: Vec<Holder>,
    pub clients: Vec<Client>,
    pub operator: Link,
    /// Holders to start: when, where, and whether as a witness.
    pub to_start: Vec<(Duration, usize, bool)>,
    /// Whether replicas may lie, which only voting can mask.
    pub has_liars: bool,
    /// A checkpoint that a liar has taken keeps joiners out until the next one.
    has_false_checkpoint: bool,
    /// The engine delivers nothing before this, and reports no view.
    pub stalled_until: Duration,
    pub disks: Vec<Rc<RefCell<Disk>>>,
    pub synced: Option<Synced>,
    /// Each host's wall clock.
    skews: Vec<Skew>,
    /// How long a long call takes, and how many clients have yet to make.
    long_call: Duration,
    long_calls_left: u32,
    /// Whether a client is yet to call `shutdown`, and whether one has.
    shutdown: (bool, bool),
    flaw: Option<Flaw>,
    last_op: u64,
    last_pid: u32,
    pub calls: Vec<Call>,
    /// What the plain server has been asked.
    pub relayed: Vec<Op>,
    is_telling: bool,
}

fn random_policy(random: &mut fastrand::Rng, has_liars: bool) -> Policy {
    let millis = Duration::from_millis;
    let durability = if random.u8(..5) == 0 { Durability::Memory } else { Durability::Disk };
    let mut policy = Policy {
        setting: Setting {
            style: if has_liars { Style::Voting } else { STYLES[random.usize(..4)] },
            checkpoint_interval: millis(random.u64(20..400)),
            checkpoint_every: random.bool().then(|| random.u64(1..30)),
            fault_timeout: millis(random.u64(200..500)),
            monitor_interval: millis(random.u64(100..400)),
            ..Setting::default()
        },
        state: if random.bool() { StateSource::Replay } else { StateSource::Checkpointable },
        durability,
        incremental: random.bool(),
        read_only: ["read"].into_iter().collect(),
        recovery_timeout: PATIENCE * 2,
        ..Policy::default()
    };
    if !has_liars && random.u8(..3) == 0 {
        let set = Overrides { style: Some(STYLES[random.usize(..4)]), ..Overrides::default() };
        let threshold = Threshold::Above(random.u32(10..100).into());
        policy.rules.push(Rule { metric: Metric::RequestRate, threshold, hold: millis(100), set });
    }
    policy
}

impl World {
    pub fn new(seed: u64, hosts: usize, flaw: Option<Flaw>) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let has_liars = random.u8(..8) == 0;
        let mut network = Network::new(random.u64(..), hosts);
        let replicas = (0..3).map(|number| (if random.bool() { number % hosts } else { random.usize(..hosts) }, false));
        let mut places: Vec<_> = replicas.collect();
        let needs_witness =
            |host: &usize| hosts > 1 && (places.iter().all(|(taken, _)| taken != host) || random.bool());
        places.extend((0..hosts).filter(needs_witness).map(|host| (host, true)).collect::<Vec<_>>());
        let (policy, clocks_differ) = (random_policy(&mut random, has_liars), random.bool());
        let mut world = Self {
            now: Now { steady: Duration::ZERO, wall: clocks::BEGINNING },
            skews: (0..hosts)
                .map(|_| if clocks_differ { Skew::of_host(&mut random) } else { Skew::default() })
                .collect(),
            long_call: policy.setting.fault_timeout * random.u32(2..6),
            long_calls_left: if random.u8(..8) == 0 { random.u32(1..3) } else { 0 },
            policy,
            operator: network.connect(0, false),
            network,
            holders: Vec::new(),
            clients: Vec::new(),
            to_start: places
                .into_iter()
                .map(|(host, it)| (Duration::from_millis(random.u64(..30)), host, it))
                .collect(),
            has_liars,
            has_false_checkpoint: false,
            stalled_until: Duration::ZERO,
            disks: (0..hosts).map(|_| Rc::default()).collect(),
            synced: None,
            shutdown: (random.u8(..6) == 0, false),
            random,
            flaw,
            last_op: 0,
            last_pid: 0,
            calls: Vec::new(),
            relayed: Vec::new(),
            is_telling: std::env::var_os("MEAD_SEED").is_some(),
        };
        if flaw == Some(Flaw::EarlyRelease) {
            // Otherwise the replicas notice the loss themselves, before the checkers can.
            world.policy.unchecked = ["*"].into_iter().collect();
        }
        world.tell(format_args!("{:?}, liars: {has_liars}, {:?}", world.policy, world.skews));
        (0..hosts.max(2)).for_each(|number| world.start_client(number % hosts));
        world
    }

    pub fn tell(&self, what: std::fmt::Arguments<'_>) {
        if self.is_telling {
            println!("{:8.3} {what}", self.now.steady.as_secs_f64());
        }
    }

    pub fn start_client(&mut self, host: usize) {
        let link = self.network.connect(host, false);
        self.clients.push(Client::new(
            link,
            Token(self.random.u64(..)),
            Skew::of_client(&mut self.random),
            &self.policy,
        ));
    }

    fn start_holder(&mut self, host: usize, witness: bool) {
        self.last_pid += 1;
        let now = self.skews[host].apply(self.now);
        let options = Options {
            token: Token(self.random.u64(..)),
            id: 0,
            pid: self.last_pid,
            hosts: (0..self.disks.len()).map(|host| format!("h{host}")).collect(),
            host: host as u8,
            witness,
            policy: self.policy.clone(),
            birth: Identity { pid: self.random.i32(..), birth: now.wall, seed: [0; 32] },
            assumed: None,
            types: giop::Types::default(),
            max_log: None,
            max_links: self.random.usize(2..8),
        };
        let store = SimStore::open(&self.disks[host], self.policy.durability == Durability::Memory, self.flaw);
        let mut replica = Replica::new(options, store, now).unwrap();
        replica.flaw = self.flaw;
        self.tell(format_args!("pid {} starts on h{host}, witness: {witness}", self.last_pid));
        self.holders.push(Holder {
            host,
            link: self.network.connect(host, true),
            replica,
            server: (!witness).then(|| Server::new(self.long_call)),
            stopped_until: Duration::ZERO,
            pid: self.last_pid,
            starts_at: (!witness).then(|| self.now.steady + Duration::from_millis(self.random.u64(..60))),
            next_tick: Duration::ZERO,
            dials: Vec::new(),
        });
    }

    /// Ends a holder, and has a new one started in a while.
    pub fn kill(&mut self, place: usize, why: &str) {
        let holder = self.holders.remove(place);
        self.tell(format_args!("pid {} ends: {why}", holder.pid));
        self.network.close(holder.link);
        let when = self.now.steady + Duration::from_millis(self.random.u64(..300));
        self.to_start.push((when, holder.host, holder.server.is_none()));
    }

    fn step_holder(&mut self, place: usize) -> Result<Option<Exit>, Violation> {
        let Holder { host, link, replica, server, starts_at, next_tick, dials, pid, .. } = &mut self.holders[place];
        let now = self.skews[*host].apply(self.now);
        replica.set_time(now);
        while let Some(news) = self.network.next(*link) {
            match news {
                News::View(view) => replica.view(view),
                News::Record(from, bytes) => replica.record(from, bytes),
                News::Letter(from, bytes) => replica.letter(from, bytes),
                News::Lost => replica.lost(),
            }
            *next_tick = (*next_tick).min(now.steady + Duration::from_millis(5));
        }
        if starts_at.take_if(|when| now.steady >= *when && replica.assume_identity().is_some()).is_some() {
            replica.started(Objects { checkpoint: Some(b"Key".to_vec()), monitor: Some(b"Key".to_vec()) });
        }
        if server.as_ref().and_then(|it| it.shutdown.as_ref()).is_some_and(|it| now.steady >= it.exits_at) {
            replica.resign();
        }
        if now.steady >= *next_tick {
            *next_tick = now.steady + replica.tick();
        }
        if let Some((ticket, request)) = dials.pop_if(|_| self.random.bool()) {
            let count = self.relayed.len() as u64;
            replica.dialed(ticket, Message::reply_to(&request, Some(&count.to_le_bytes())).into_bytes());
        }
        // It stops at any point, so that a crash can come between any two actions.
        while self.random.u8(..40) != 0 {
            match (replica.poll(), &mut *server) {
                (Some(Action::Publish(packet)), _) => {
                    let bytes = packet.into_bytes();
                    if self.is_telling
                        && let Ok(Logged::Entry(entry)) = Logged::decode(bytes.clone())
                        && let Entry::Finding(_) | Entry::Fatal { .. } | Entry::Rejected(_) = *entry
                    {
                        println!("{:8.3}   pid {pid} says {entry:?}", now.steady.as_secs_f64());
                    }
                    self.network.publish(*link, bytes)
                }
                (Some(Action::Send { to, packet, .. }), _) => self.network.send(*link, to, packet.into_bytes()),
                (Some(Action::Execute { conn, message, moment, .. }), Some(server)) => {
                    self.has_false_checkpoint |= server.lies && message.operation().starts_with(b"get_");
                    if matches!(moment.cause, Some(Cause::Logged(_))) {
                        let before = std::mem::replace(&mut server.clock, moment.time);
                        clocks::check(before, moment.time, &self.skews, self.now)?;
                    }
                    server.inbox.push_back((conn, message, moment))
                }
                (Some(Action::Disconnect { conn }), Some(server)) => server.inbox.retain(|(other, ..)| *other != conn),
                (Some(Action::Dial { ticket, request, .. }), _) => {
                    self.relayed.extend(numbers(request.octets().unwrap()).into_iter().map(Op));
                    dials.push((ticket, request));
                }
                (Some(Action::Return { bytes, .. }), Some(server)) => server.resume(replica, bytes),
                (Some(Action::Event(event)), _) if self.is_telling && replica.is_spokesman() => {
                    println!("{:8.3}   pid {pid}: {}", now.steady.as_secs_f64(), event.text);
                }
                (Some(Action::Exit(exit)), _) => return Ok(Some(exit)),
                (Some(_), _) => {}
                (None, Some(server)) if server.has_work(now.steady) => {
                    server.work(now.steady, replica, &mut self.random)
                }
                (None, _) => break,
            }
        }
        Ok(None)
    }

    /// Whether the reason for which this holder was removed is untrue.
    fn is_wronged(&self, holder: &Holder, why: &str) -> bool {
        let is_sound = holder.server.as_ref().is_some_and(|server| !server.is_deadlocked);
        holder.stopped_until.is_zero()
            && (why.contains("silent") && self.disks.len() == 1 || why.contains("hangs in 'ponder'") && is_sound)
    }

    fn step(&mut self, is_calling: bool) -> Result<(), Violation> {
        let pause = Duration::from_micros(self.random.u64(500..5000));
        self.now = Now { steady: self.now.steady + pause, wall: self.now.wall + pause.as_nanos() as u64 };
        let now = self.now;
        for (_, host, witness) in self.to_start.extract_if(.., |(when, ..)| *when <= now.steady).collect::<Vec<_>>() {
            self.start_holder(host, witness);
        }
        if now.steady >= self.stalled_until {
            self.network.step();
        }
        while self.network.next(self.operator).is_some() {}
        for place in (0..self.holders.len()).rev() {
            match (now.steady >= self.holders[place].stopped_until)
                .then(|| self.step_holder(place))
                .transpose()?
                .flatten()
            {
                Some(Exit::Refused(why)) if !self.has_false_checkpoint => return Err(Violation::Disagree(why)),
                Some(Exit::Rebuild(why)) if self.is_wronged(&self.holders[place], &why) => {
                    return Err(Violation::Wronged(why));
                }
                Some(exit) => self.kill(place, &exit.to_string()),
                None => {}
            }
        }
        let may_shut_down = self.may_shut_down();
        for client in &mut self.clients {
            while is_calling && client.waiting.is_none() && self.random.u8(..3) == 0 {
                self.last_op += 1;
                let is_long = self.long_calls_left > 0 && self.random.u8(..20) == 0;
                self.long_calls_left -= u32::from(is_long);
                let shuts_down = !is_long && may_shut_down && self.shutdown.0 && self.random.u8(..40) == 0;
                self.shutdown = if shuts_down { (false, true) } else { self.shutdown };
                let unusual = is_long.then_some("ponder").or(shuts_down.then_some("shutdown"));
                client.call(now, Op(self.last_op), unusual, &mut self.random);
            }
            client.may_be_turned_away = self.shutdown.1;
            client.step(now, &mut self.network, &mut self.calls)?;
        }
        Ok(())
    }

    pub fn reports(&self) -> Vec<Report> {
        self.holders.iter().map(|holder| holder.replica.report("sim")).collect()
    }

    /// Each server's state, and whether it should be the newest.
    fn states(&self) -> Vec<(&[Op], bool)> {
        let is_current = |holder: &Holder| {
            let report = holder.replica.report("sim");
            report.replicas.iter().any(|it| it.pid == holder.pid && !matches!(it.role, Role::Backup | Role::Joining))
        };
        self.holders.iter().filter_map(|it| Some((&it.server.as_ref()?.state[..], is_current(it)))).collect()
    }

    fn newest(&self) -> &[Op] {
        self.states().into_iter().map(|(state, _)| state).max_by_key(|state| state.len()).unwrap_or_default()
    }

    pub fn is_at_full_strength(&self) -> bool {
        self.to_start.is_empty()
            && self.holders.iter().all(|holder| {
                let is_sound = holder.server.as_ref().is_none_or(|it| {
                    holder.replica.is_ready() && !it.lies && !it.is_deadlocked && it.shutdown.is_none()
                });
                is_sound
                    && holder.replica.is_serving()
                    && holder.stopped_until <= self.now.steady
                    && holder.replica.seats() == self.holders.len()
            })
    }

    fn run_until(&mut self, is_calling: bool, what: &str, is_done: impl Fn(&Self) -> bool) -> Result<(), Violation> {
        let start = self.now.steady;
        while !is_done(self) {
            self.step(is_calling)?;
            if self.now.since(start) > PATIENCE {
                self.reports().iter().for_each(|report| self.tell(format_args!("{report:?}")));
                return Err(Violation::Stuck(what.to_owned()));
            }
        }
        Ok(())
    }

    /// Returns what the clients saw.
    pub fn run(mut self) -> Result<Vec<Call>, Violation> {
        let odds = self.random.u32(20..200);
        // Long enough for replicas to be lost after the long calls too, so that joiners must replay those.
        let faults_end = FAULTS_END + self.long_call * self.long_calls_left;
        while self.now.steady < faults_end {
            self.step(true)?;
            self.sync_disks();
            if self.random.u32(..odds) == 0 {
                self.inject_fault();
            }
        }
        self.heal();
        self.shutdown.0 = false;
        let before = self.calls.len();
        let is_quiet = |world: &Self| world.clients.iter().all(|client| client.waiting.is_none());
        self.run_until(true, "no call was answered", |world| world.calls.len() > before + 3)
            .and_then(|()| self.run_until(false, "a call was not answered", is_quiet))
            // A connection stalls behind a lost call, and the loss is the graver news.
            .map_err(|violation| match violation {
                Violation::Stuck(_) => {
                    checks::exactly_once(&self.calls, self.newest(), &self.relayed).err().unwrap_or(violation)
                }
                _ => violation,
            })?;
        self.run_until(false, "the service did not regain its strength", Self::is_at_full_strength)?;
        let start = self.now.steady;
        let is_settled = |world: &Self| {
            let reports = world.reports();
            let mut replicas = reports.iter().zip(&world.holders).filter(|(_, holder)| holder.server.is_some());
            let has_all = |(report, holder): (&Report, &Holder)| {
                let own = report.replicas.iter().find(|replica| replica.pid == holder.pid);
                own.is_some_and(|own| {
                    own.role == Role::Backup || own.applied == report.requests && !holder.replica.is_busy()
                })
            };
            replicas.all(has_all) && reports.iter().all(|report| report.position == reports[0].position)
        };
        self.run_until(false, "the replicas did not catch up", |world| {
            world.now.since(start) > Duration::from_millis(50) && world.is_at_full_strength() && is_settled(world)
        })?;
        let newest = self.newest();
        checks::exactly_once(&self.calls, newest, &self.relayed)?;
        checks::one_order(&self.calls, newest)?;
        checks::agreement(self.states().into_iter(), newest)?;
        checks::same_decisions(&self.reports())?;
        Ok(self.calls)
    }
}
