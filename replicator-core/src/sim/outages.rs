//! Hosts that lose their disk or their power, and what the service may lose with them.

use super::network::Daemon;
use super::world::World;
use knobs::Durability;

/// How many answered calls and outgoing calls there had been when every disk was last synced.
#[derive(Clone, Copy)]
pub struct Synced {
    calls: usize,
    relayed: usize,
}

impl World {
    /// Each host syncs at moments of its own, and now and then all of them have.
    pub fn sync_disks(&mut self) {
        let syncs_all = self.random.u8(..60) == 0;
        for disk in self.disks.iter().filter(|_| syncs_all || self.random.u8(..100) == 0) {
            disk.borrow_mut().sync();
        }
        if syncs_all {
            self.synced = Some(Synced { calls: self.calls.len(), relayed: self.relayed.len() });
        }
    }

    pub fn inject_outage(&mut self) {
        let hosts = self.disks.len();
        let lapsed = self.disks.iter().filter(|disk| disk.borrow().has_lapsed()).count();
        match self.synced {
            _ if self.policy.durability == Durability::Memory || self.has_liars => {}
            Some(synced) if lapsed == 0 && (hosts == 1 || self.random.u8(..4) == 0) => self.black_out(synced),
            // Nothing may be lost while the hosts that have forgotten are no majority.
            _ if lapsed < hosts / 2 => self.strike_one_host(),
            _ => {}
        }
    }

    fn kill_host(&mut self, host: usize, why: &str) {
        while let Some(place) = self.holders.iter().position(|holder| holder.host == host) {
            self.kill(place, why);
        }
    }

    fn strike_one_host(&mut self) {
        let (host, is_emptied) = (self.random.usize(..self.disks.len()), self.random.bool());
        self.kill_host(host, if is_emptied { "its disk is replaced" } else { "its power is cut" });
        match is_emptied {
            true => drop(self.disks[host].take()),
            false => self.disks[host].borrow_mut().cut_power(&mut self.random),
        }
        // What it copies from now on is not synced, although it may be old.
        self.synced = None;
        if self.random.bool() {
            // The worst company for it: those who have missed what it acknowledged.
            let side = self.network.daemons[host];
            let swap = |(other, it): (usize, &Daemon)| Daemon::On(u8::from(other != host && *it == side));
            self.rearrange(self.network.daemons.iter().enumerate().map(swap).collect());
        }
    }

    /// Every machine loses its power. Only what happened since the last sync may be undone.
    fn black_out(&mut self, synced: Synced) {
        for host in 0..self.disks.len() {
            self.kill_host(host, "the power fails everywhere");
            self.disks[host].borrow_mut().cut_power(&mut self.random);
        }
        (0..self.clients.len()).for_each(|_| self.replace_client(0));
        self.calls.truncate(synced.calls);
        self.relayed.truncate(synced.relayed);
    }
}
