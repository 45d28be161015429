//! `mead up` and `mead gateway`, which run until they are told to stop.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use knobs::Config;
use replicator_core::report::State;
use runtime::{Gateway, Place, Supervision, Witness};

use crate::error::{Error, Result};
use crate::signals::Signals;
use crate::supervisor::{Announcer, Console, DescriptorLimit, Launcher, Supervisor, diagnosis, systemd};
use crate::{output, services};

const RETRY: Duration = Duration::from_millis(500);
const TO_DRAIN: Duration = Duration::from_secs(2);
const TO_RETIRE: Duration = Duration::from_secs(2);
const TO_EXIT: Duration = Duration::from_secs(5);

/// Everything that this host does for one service.
struct HostedService {
    supervisor: Supervisor,
    announcer: Announcer,
    witness: Option<Witness>,
    witness_began: Instant,
    gateway: Gateway,
    _supervision: Supervision,
}

impl HostedService {
    fn open(place: Place, launcher: &Launcher, console: &Console) -> Result<Self> {
        let supervision = place.supervise()?;
        place.load_types()?;
        if let Some(fault) = place.service.command.iter().flatten().next().and_then(|it| diagnosis::of_program(it)) {
            console.warn(&place.service.name, &format!("the server is not replicated: {fault}"));
        }
        let (announcer, gateway) = (Announcer::new(&place), Gateway::start(&place)?);
        let witness = place.spans_hosts().then(|| Witness::start(&place)).transpose()?;
        let mut supervisor = Supervisor::new(place, launcher.clone(), console.clone());
        supervisor.adopt()?;
        Ok(Self { supervisor, announcer, witness, witness_began: Instant::now(), gateway, _supervision: supervision })
    }

    /// Returns whether the service is serving, and how soon to come again.
    fn step(&mut self, console: &Console) -> Result<(bool, Duration)> {
        self.announcer.tell_events(&self.supervisor.place, console);
        let (report, pause) = self.supervisor.step()?;
        let place = &self.supervisor.place;
        self.announcer.tell_state(place, &report, console);
        if let Some(reason) = self.witness.as_ref().and_then(Witness::exit) {
            console.say(&report.name, &format!("the witness starts afresh: {reason}"));
            self.witness = None;
        }
        if place.spans_hosts() && self.witness.is_none() && self.witness_began.elapsed() > RETRY {
            self.witness_began = Instant::now();
            self.witness = Some(Witness::start(place)?);
        }
        Ok((report.state == State::Serving, pause))
    }
}

pub fn up(config: &Config, names: &[String]) -> Result {
    let (places, idle): (Vec<_>, Vec<_>) =
        services::places(config, names)?.into_iter().partition(|place| place.service.command.is_some());
    for name in idle.iter().map(|place| &place.service.name) {
        let file = config.path.display();
        let problem =
            format!("{file}: service {name} has no `command` to start; add one, as in command = [\"./server\"]");
        if places.is_empty() || !names.is_empty() {
            return Err(Error::Usage(problem));
        }
        output::warn(&problem);
    }
    config.warnings().iter().for_each(|warning| output::warn(warning));
    let (signals, console) = (Signals::catch()?, Console::open());
    let launcher = Launcher::new(config, DescriptorLimit::raise()?)?;
    let hosted: Result<Vec<HostedService>> =
        places.into_iter().map(|place| HostedService::open(place, &launcher, &console)).collect();
    let outcome = hosted.map(|mut hosted| {
        supervise(&mut hosted, &signals, &console);
        stop(&mut hosted, &console);
    });
    console.flush();
    outcome
}

fn supervise(hosted: &mut [HostedService], signals: &Signals, console: &Console) {
    let mut is_announced = false;
    while !signals.should_stop() {
        let (mut all_serve, mut pause) = (true, Duration::MAX);
        for service in hosted.iter_mut() {
            let (serves, wish) = service.step(console).unwrap_or_else(|error| {
                console.warn(&service.supervisor.place.service.name, &error.to_string());
                (false, RETRY)
            });
            (all_serve, pause) = (all_serve && serves, pause.min(wish));
        }
        if all_serve && !std::mem::replace(&mut is_announced, true) {
            systemd::notify("READY=1");
        }
        signals.sleep(pause, &hosted.iter().flat_map(|service| service.supervisor.exits()).collect::<Vec<_>>());
    }
}

fn stop(hosted: &mut [HostedService], console: &Console) {
    systemd::notify("STOPPING=1");
    hosted.iter().for_each(|service| service.gateway.wind_down());
    let deadline = Instant::now() + TO_DRAIN;
    hosted.iter().for_each(|service| service.gateway.drain(deadline.saturating_duration_since(Instant::now())));
    let (began, leaving) = (Instant::now(), hosted.iter().filter_map(|service| service.supervisor.leave_service()));
    let leaving: Vec<_> = leaving.collect();
    while !leaving.iter().all(JoinHandle::is_finished) && began.elapsed() < TO_RETIRE {
        std::thread::sleep(Duration::from_millis(5));
    }
    hosted.iter_mut().for_each(|service| service.supervisor.terminate());
    let deadline = Instant::now() + TO_EXIT;
    for service in hosted {
        service.supervisor.wait_or_kill(deadline);
        console.say(&service.supervisor.place.service.name, "stopped");
    }
}

pub fn gateway(places: &[Place]) -> Result {
    let signals = Signals::catch()?;
    DescriptorLimit::raise()?;
    let _gateways = places.iter().map(Gateway::start).collect::<Result<Vec<_>>>()?;
    for service in places.iter().map(|place| &place.service) {
        output::note(&format!("{}: gateway on {}", service.name, crate::show::list(&service.endpoints)));
    }
    systemd::notify("READY=1");
    while !signals.should_stop() {
        signals.sleep(Duration::MAX, &[]);
    }
    Ok(())
}
