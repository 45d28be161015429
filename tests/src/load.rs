//! Clients that call without pause, and the check of what they saw.

use crate::paths::text;
use crate::{Process, Route, Service, wait_for, wait_until};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// One client's `load` command. The client itself fails at the first error or wrong total.
pub struct Load {
    pub process: Process,
}

impl Load {
    /// Returns once the first round has been answered.
    #[track_caller]
    pub fn start(service: &Service, command: &mut Command) -> Self {
        let load = Self { process: service.lab.spawn(command) };
        wait_until("a client's first call", || load.rounds() > 0);
        load
    }

    #[track_caller]
    pub fn rounds(&self) -> u64 {
        assert!(matches!(self.process.exit_code(), None | Some(0)), "a client failed: {}", self.process.stderr());
        let stdout = self.process.stdout();
        let last = stdout.rsplit_once("calls=").and_then(|(_, rest)| rest.split_once([' ', '\n']));
        last.map_or(0, |(count, _)| count.parse().unwrap())
    }

    /// Waits for a round that began after this call did.
    #[track_caller]
    pub fn advance(&self) {
        advance(std::slice::from_ref(self));
    }

    /// Lets the client end, and returns how many rounds it made.
    #[track_caller]
    pub fn finish(&self) -> u64 {
        self.process.close_input();
        self.process.wait().success();
        self.rounds()
    }
}

#[track_caller]
fn advance(loads: &[Load]) {
    // The first report may be of a round that was already under way.
    for _ in 0..2 {
        let before: Vec<_> = loads.iter().map(Load::rounds).collect();
        wait_until("every client to go on", || loads.iter().zip(&before).all(|(load, before)| load.rounds() > *before));
    }
}

/// Several clients, which each add 1 to one shared total in every round and write down what it came to.
pub struct Crowd {
    loads: Vec<Load>,
    histories: Vec<PathBuf>,
}

impl Crowd {
    /// `count` clients, in turn with the library and without.
    #[track_caller]
    pub fn of(service: &Service, count: usize, options: &[&str]) -> Self {
        let routes: Vec<_> = [Route::Library, Route::Port].into_iter().cycle().take(count).collect();
        Self::by(service, &routes, options)
    }

    /// One client for each route. Nothing else may raise the shared total while they run.
    #[track_caller]
    pub fn by(service: &Service, routes: &[Route], options: &[&str]) -> Self {
        static CLIENTS: AtomicU32 = AtomicU32::new(0);
        service.await_status("the service to serve", |status| status.state == "serving");
        if routes.contains(&Route::Port) {
            service.await_port();
        }
        let mut crowd = Self { loads: Vec::new(), histories: Vec::new() };
        for route in routes {
            let name = format!("client-{}", CLIENTS.fetch_add(1, Relaxed));
            let history = service.lab.path(format!("output/{name}.history"));
            let mut command = service.client(*route, &["load", &name, "--history", &text(&history)]);
            crowd.loads.push(Load { process: service.lab.spawn(command.args(options)) });
            crowd.histories.push(history);
        }
        wait_for("each client's first call", || crowd.loads.iter().all(|load| load.rounds() > 0).then_some(()));
        crowd
    }

    /// Waits until every client has been answered anew.
    #[track_caller]
    pub fn advance(&self) {
        advance(&self.loads);
    }

    #[track_caller]
    pub fn rounds(&self) -> u64 {
        self.loads.iter().map(Load::rounds).sum()
    }

    /// Ends the clients and checks their history, for a shared total that began at 0. Returns that total.
    #[track_caller]
    pub fn finish(self) -> u64 {
        self.finish_from(0)
    }

    #[track_caller]
    pub fn finish_from(self, opening: u64) -> u64 {
        self.loads.iter().for_each(|load| load.process.close_input());
        let rounds: u64 = self.loads.iter().map(Load::finish).sum();
        let read = |path| std::fs::read_to_string(path).unwrap().lines().map(|line| line.parse().unwrap()).collect();
        let histories: Vec<Vec<u64>> = self.histories.iter().map(read).collect();
        let total = check_history(opening, &histories).unwrap_or_else(|why| panic!("the history is wrong: {why}"));
        assert_eq!(total, opening + rounds, "the histories leave out some rounds");
        total
    }
}

/// Checks the totals that clients saw after adding 1, and returns the last.
///
/// One server that takes one call at a time gives each total to exactly one client, and rising totals to each.
pub fn check_history(opening: u64, histories: &[Vec<u64>]) -> Result<u64, String> {
    if let Some(pair) = histories.iter().flat_map(|history| history.windows(2)).find(|pair| pair[0] >= pair[1]) {
        return Err(format!("a client saw {} after {}: there is no one order", pair[1], pair[0]));
    }
    let mut totals = histories.concat();
    totals.sort_unstable();
    match totals.iter().zip(opening + 1..).find(|(seen, due)| *seen != due) {
        Some((seen, due)) if *seen < due => Err(format!("the total {seen} was reached twice: a call was lost")),
        Some((_, due)) => Err(format!("nobody saw the total {due}: a call took effect twice")),
        None => Ok(opening + totals.len() as u64),
    }
}

#[cfg(test)]
mod tests {
    use super::check_history;

    #[test]
    fn the_checker_tells_lost_doubled_and_reordered_calls_from_a_good_history() {
        assert_eq!(check_history(10, &[vec![11, 14], vec![12, 13]]), Ok(14));
        assert!(check_history(0, &[vec![1, 2], vec![2, 3]]).unwrap_err().contains("lost"));
        assert!(check_history(0, &[vec![1], vec![3]]).unwrap_err().contains("twice"));
        assert!(check_history(0, &[vec![3, 1], vec![2]]).unwrap_err().contains("order"));
    }
}
