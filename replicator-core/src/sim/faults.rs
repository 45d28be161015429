//! What goes wrong in a run.

use super::network::Daemon;
use super::world::{STYLES, World};
use crate::wire::{Command, Control};
use knobs::{Durability, Style};
use std::time::Duration;

impl World {
    pub fn inject_fault(&mut self) {
        let is_whole = self.is_at_full_strength() && self.network.daemons.iter().all(|it| *it == Daemon::On(0));
        // With no disk, or with a liar about, the service claims to bear only one fault at a time.
        let may_harm = is_whole || self.policy.durability != Durability::Memory && !self.has_liars;
        let victim = self.random.usize(..self.holders.len().max(1));
        match self.random.u8(..15) {
            13 | 14 => self.inject_outage(),
            12 => {
                self.stalled_until =
                    self.now.steady + self.policy.setting.fault_timeout.mul_f32(2.0 * self.random.f32());
                self.tell(format_args!("the engine stalls until {:?}", self.stalled_until));
            }
            0..=2 if !self.has_liars => {
                let style = STYLES[self.random.usize(..STYLES.len())];
                self.command(Command::Set(vec![format!("style={style}")]));
            }
            3 if !self.has_liars => self.command(Command::Set(vec!["style=auto".into()])),
            4 => {
                let victim = self.random.usize(..self.clients.len());
                self.replace_client(victim);
            }
            5 if !is_whole => self.heal(),
            _ if !may_harm || self.holders.is_empty() => {}
            0..=3 | 5 => self.spoil(victim),
            6 if self.random.bool() => self.terminate(victim),
            6 | 7 => self.kill(victim, "killed"),
            8 if self.policy.durability != Durability::Memory && self.random.u8(..3) == 0 => {
                (0..self.holders.len()).rev().for_each(|place| self.kill(place, "all are killed"));
            }
            8 => {
                let until = self.now.steady + Duration::from_millis(self.random.u64(..900));
                self.tell(format_args!("pid {} is stopped until {until:?}", self.holders[victim].pid));
                self.holders[victim].stopped_until = until;
            }
            _ if self.network.daemons.len() > 1 => self.split(),
            _ => self.kill(victim, "killed"),
        }
    }

    pub fn replace_client(&mut self, victim: usize) {
        let (client, host) = (self.clients.remove(victim), self.random.usize(..self.network.daemons.len()));
        self.network.close(client.link);
        self.start_client(host);
    }

    fn command(&mut self, command: Command) {
        self.tell(format_args!("{command:?}"));
        let control = Control::Command { id: 0, time: self.now.wall, command };
        self.network.publish(self.operator, control.encode().into_bytes());
    }

    /// Only its peers can tell that a server lies or hangs, so it needs a style in which they execute.
    fn spoil(&mut self, victim: usize) {
        let holder = &mut self.holders[victim];
        let is_fixed = self.has_liars && holder.replica.report("sim").style == Style::Voting;
        let Some(server) = holder.server.as_mut().filter(|_| is_fixed) else { return };
        let lies = self.random.bool();
        (server.lies, server.is_deadlocked) = (lies, !lies);
        self.tell(format_args!("pid {} {}", self.holders[victim].pid, if lies { "lies" } else { "hangs" }));
    }

    fn split(&mut self) {
        let mut daemons = self.network.daemons.clone();
        let (host, sides) = (self.random.usize(..daemons.len()), daemons.len() as u8);
        match self.random.u8(..5) {
            0 => daemons[host] = Daemon::Paused,
            1 => daemons[host] = Daemon::Dead,
            2 => daemons.iter_mut().for_each(|daemon| *daemon = Daemon::On(self.random.u8(..3))),
            _ => daemons[host] = Daemon::On(self.random.u8(..sides)),
        }
        self.rearrange(daemons);
    }

    pub fn heal(&mut self) {
        // Otherwise some members' records would pass in the middle of a stall, and the others would look silent.
        self.stalled_until = Duration::ZERO;
        self.rearrange(vec![Daemon::On(0); self.network.daemons.len()]);
    }

    pub fn rearrange(&mut self, daemons: Vec<Daemon>) {
        self.tell(format_args!("the daemons are {daemons:?}"));
        self.network.rearrange(daemons);
    }
}
