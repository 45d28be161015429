//! What happens when the library is loaded: the file is read, and a declared replica takes on its identity.

use crate::{guard, process, real, rights};
use knobs::{Config, Service};
use once_cell::race::OnceBox;
use runtime::{Error, Place};
use std::io::Write;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Setup {
    config: Config,
    places: Vec<OnceBox<(Place, Vec<SocketAddr>)>>,
    /// The service that `MEAD_SERVICE` names.
    pub declared: Option<usize>,
}

// It takes no lock, which a `fork` could leave locked for ever.
static SETUP: OnceBox<Setup> = OnceBox::new();

#[inline]
pub fn get() -> Option<&'static Setup> {
    SETUP.get()
}

impl Setup {
    fn resolved(&self, service: usize) -> Result<&(Place, Vec<SocketAddr>), Error> {
        self.places[service].get_or_try_init(|| {
            let place = Place::new(&self.config, &self.config.services[service]).map_err(|error| match error {
                // `run_dir` is another user's.
                Error::Failed(text) => Error::Failed(text + &rights::hint()),
                other => other,
            })?;
            let addresses = place.addresses();
            Ok(Box::new((place, addresses)))
        })
    }

    pub fn place(&self, service: usize) -> Result<&Place, Error> {
        Ok(&self.resolved(service)?.0)
    }

    /// The service with an endpoint for which `matches` holds. Only those with the right port are looked into.
    pub fn service_at(&self, port: u16, matches: impl Fn(SocketAddr) -> bool) -> Result<Option<usize>, Error> {
        let has_port = |(_, service): &(usize, &Service)| service.endpoints.iter().any(|it| it.port == port);
        for (service, _) in self.config.services.iter().enumerate().filter(has_port) {
            if self.resolved(service)?.1.iter().any(|endpoint| endpoint.port() == port && matches(*endpoint)) {
                return Ok(Some(service));
            }
        }
        Ok(None)
    }
}

/// Other libraries' constructors run before this one's, and may already listen or connect.
pub fn load_once() {
    static HAS_BEGUN: AtomicBool = AtomicBool::new(false);
    if !HAS_BEGUN.swap(true, Relaxed) {
        guard::inside(load);
    }
}

fn load() {
    real::resolve_early();
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("MEAD_LOG", "warn"))
        .format(|out, record| writeln!(out, "mead: {}", record.args()))
        .init();
    group::thread::on_start(guard::stay_inside);
    if let Err(error) = try_to_load() {
        eprintln!("mead: {error}");
        // SAFETY: no preconditions. The program has not begun, so none of its exit handlers may run.
        unsafe { libc::_exit(if error.is_usage() { 2 } else { 1 }) }
    }
}

fn try_to_load() -> Result<(), Error> {
    let Some(path) = runtime::find_config(None) else {
        log::warn!("found no mead.toml (MEAD_CONFIG, ./mead.toml, /etc/mead/mead.toml), so nothing is replicated");
        return Ok(());
    };
    let config = Config::load(&path).map_err(|error| Error::Usage(error.to_string()))?;
    let declared = std::env::var("MEAD_SERVICE").ok().filter(|name| !name.is_empty()).map(|name| {
        let service = config.service(&name).map_err(|why| Error::Usage(format!("MEAD_SERVICE: {why}")))?;
        Ok::<_, Error>(config.services.iter().position(|it| it.name == service.name).unwrap_or_default())
    });
    let places = config.services.iter().map(|_| OnceBox::new()).collect();
    let declared = declared.transpose()?;
    let setup = SETUP.get_or_init(|| Box::new(Setup { config, places, declared }));
    process::watch_life();
    crate::trace::begin();
    declared.map_or(Ok(()), |service| process::declare(setup, service))
}
