//! A client on each of several hosts, and the check of what they saw together.

use crate::host::Host;
use system_tests::{Load, Route, check_history, wait_until};

const HISTORY: &str = "history";

pub struct Clients<'a>(Vec<(&'a Host, Load)>);

impl<'a> Clients<'a> {
    /// With the library, except on the last host. A client fails at its first error or wrong total.
    #[track_caller]
    pub fn on(hosts: &[&'a Host]) -> Self {
        let start = |(place, host): (usize, &&'a Host)| {
            let route = if place + 1 == hosts.len() { Route::Port } else { Route::Library };
            let mut command = host.client(route, &["load", &host.name, "--history", HISTORY]);
            // It calls a reference in each round.
            command.args(host.has_own_network().then_some("--wide"));
            (*host, Load { process: host.lab.spawn(&mut command) })
        };
        let clients = Self(hosts.iter().enumerate().map(start).collect());
        wait_until("each client's first call", || clients.0.iter().all(|(_, load)| load.rounds() > 0));
        clients
    }

    pub fn of(&self, host: &Host) -> &Load {
        self.0.iter().find(|(own, _)| own.number == host.number).map(|(_, load)| load).expect("the host has a client")
    }

    /// Waits until every client has been answered anew.
    #[track_caller]
    pub fn advance(&self) {
        self.0.iter().for_each(|(_, load)| load.advance());
    }

    /// Ends the clients, and checks that each call took effect exactly once, in one order, and is still in effect.
    #[track_caller]
    pub fn finish(self) {
        self.0.iter().for_each(|(_, load)| load.process.close_input());
        let rounds: u64 = self.0.iter().map(|(_, load)| load.finish()).sum();
        let read = |host: &Host| host.lab.read(HISTORY).lines().map(|line| line.parse().unwrap()).collect();
        let histories: Vec<Vec<u64>> = self.0.iter().map(|(host, _)| read(host)).collect();
        assert_eq!(check_history(0, &histories), Ok(rounds));
        for (host, _) in &self.0 {
            assert_eq!(host.call(&["balance", "shared"]), rounds.to_string(), "on {}", host.name);
        }
    }
}
