//! Beats, and what follows from them: removing members that hang, and connections whose caller is gone.

use super::{Action, Replica};
use crate::ids::{Index, Member, Now, Tip, Token, View};
use crate::roster::Duty;
use crate::store::{Store, StoreError};
use crate::wire::{Beat, Control, Entry, Load};
use knobs::{show_duration, show_size};
use std::collections::BTreeMap;
use std::time::Duration;

/// The fewest beats in one `fault_timeout`.
const BEATS: u32 = 4;
/// Beats also carry what the status shows of each replica.
const SLOWEST_BEAT: Duration = Duration::from_millis(250);
/// A replica may lag its peers by this many times `fault_timeout`.
const LAG: u32 = 10;
/// A caller that was cut off has this long to come back before its connections are closed.
const ORPHANED: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Peer {
    pub beat: Beat,
    heard: Duration,
    /// Its own beats that this holder has seen since. Counting those keeps its own pauses from accusing others.
    missed: u32,
    /// The longest request of late, fading with each beat.
    longest: Duration,
}

#[derive(Default)]
pub struct Watch {
    pub load: Load,
    pub peers: BTreeMap<Member, Peer>,
    pub callers: BTreeMap<Token, Member>,
    pub marks: u64,
    pub failed_fetches: u32,
    /// The size of the log when each joiner last fetched from it.
    pub donated: BTreeMap<Member, u64>,
    beaten: Duration,
    counted: Duration,
    orphans: BTreeMap<Token, Duration>,
    swept: Duration,
    /// How far a peer had come, and when.
    pace: Option<(Index, Duration)>,
    retired: Option<Duration>,
    /// What each host has said that it holds.
    pub holdings: BTreeMap<u8, Tip>,
    /// A majority is known to hold the log up to here, so it will never be undone.
    safe: Index,
}

impl Watch {
    pub fn restart(&mut self, now: Now) {
        self.peers.clear();
        self.safe = Index(0);
        (self.beaten, self.pace, self.retired) = (now.steady, None, None);
    }

    pub fn hold(&mut self, host: u8, tip: Tip) {
        let known = self.holdings.entry(host).or_default();
        *known = tip.max(*known);
    }

    pub fn hear(&mut self, now: Now, from: Member) -> &mut Peer {
        let peer = self.peers.entry(from).or_default();
        (peer.heard, peer.missed) = (now.steady, 0);
        peer
    }
}

impl<S: Store> Replica<S> {
    pub(super) fn beat_interval(&self) -> Duration {
        (self.fault_timeout() / BEATS).min(SLOWEST_BEAT)
    }

    pub(super) fn beat(&mut self) {
        self.watch.beaten = self.now.steady;
        let (brake, clock) = (self.wanted_brake(), self.service_time());
        let executor = &mut self.executor;
        let (finished, requests) = (executor.finished(), executor.ledger.requests);
        let longest = std::mem::take(&mut executor.longest);
        let beat = Beat { finished, requests, tip: self.history.tip, longest, load: self.watch.load, brake, clock };
        self.actions.push_back((beat.tip.index, Action::Publish(Control::Beat(beat).encode())));
    }

    /// Whether a majority of hosts holds the entry. Only their word from this epoch counts.
    pub(super) fn is_safe(&mut self, index: Index) -> Result<bool, StoreError> {
        self.history.commit(index)?;
        if index > self.watch.safe {
            let own = self.history.tip;
            let mut reached = vec![index];
            for (_, tip) in
                self.watch.holdings.iter().filter(|(host, tip)| **host != self.seat.host && tip.epoch == own.epoch)
            {
                reached.extend((self.history.contains(*tip)? == Some(true)).then_some(tip.index));
            }
            reached.retain(|reached| *reached >= index);
            if reached.len() >= self.roster.quorum.into() {
                self.watch.safe = index;
            }
        }
        Ok(index <= self.watch.safe)
    }

    /// How far the leader is known to have come, if that is another replica.
    pub(super) fn leader_finished(&self) -> Index {
        let leader = self.roster.leader().filter(|_| !self.is_leader());
        leader.and_then(|leader| self.watch.peers.get(&leader.member)).map_or(Index(0), |peer| peer.beat.finished)
    }

    pub(super) fn hear_beat(&mut self, from: Member, beat: Beat) {
        if let Some(seat) = self.roster.seat(from) {
            self.watch.hold(seat.host, beat.tip);
        }
        self.hear_clock(from, beat.clock);
        self.roster.outlook.longest = self.roster.outlook.longest.max(beat.longest);
        let peer = self.watch.hear(self.now, from);
        (peer.beat, peer.longest) = (beat, beat.longest.max(peer.longest.mul_f32(0.98)));
        if self.seat.duty == Duty::Joining && self.roster.leader().is_some_and(|leader| leader.member == from) {
            self.take_batch(self.executor.batch.unwrap_or(beat.finished));
            self.executor.is_level = !self.executor.is_behind(beat.finished);
        }
        self.hear_brake(from, beat.brake);
        // After a stall of the engine its own beats come back in a burst, which says nothing about the others.
        if from != self.view.me || self.now.since(self.watch.counted) < self.beat_interval() / 2 {
            return;
        }
        self.watch.counted = self.now.steady;
        let timeout = self.fault_timeout();
        self.watch.peers.retain(|member, _| self.roster.seat(*member).is_some());
        for member in self.roster.seats.iter().map(|seat| seat.member).filter(|it| *it != from).collect::<Vec<_>>() {
            let peer =
                self.watch.peers.entry(member).or_insert_with(|| Peer { heard: self.now.steady, ..Peer::default() });
            peer.missed += 1;
            if peer.missed >= BEATS && self.now.since(peer.heard) >= timeout {
                let reason = format!("it was silent for {}", show_duration(timeout));
                self.publish(Control::Evict { member, reason });
            }
        }
    }

    /// Asks to be removed and rebuilt. The last replica that is up to date stays.
    pub(super) fn retire(&mut self, reason: String) {
        if self.watch.retired.is_none_or(|asked| self.now.since(asked) >= self.fault_timeout()) {
            self.watch.retired = Some(self.now.steady);
            self.publish(Control::Evict { member: self.view.me, reason });
        }
    }

    pub(super) fn keep_watch(&mut self) {
        if self.now.since(self.watch.beaten) < self.beat_interval().mul_f32(0.9) {
            return;
        }
        self.mind_clock();
        self.beat();
        self.judge_own_pace();
        if self.is_chair() {
            self.mind_log_size();
            self.close_orphans();
        }
    }

    /// A long call is no fault, but one that a peer finished long ago is.
    fn judge_own_pace(&mut self) {
        let (now, timeout) = (self.now, self.fault_timeout());
        let others = self.roster.ready().filter(|seat| seat.member != self.view.me);
        let others = others.filter_map(|seat| self.watch.peers.get(&seat.member));
        let (front, longest) = others.fold((Index(0), Duration::ZERO), |(front, longest), peer| {
            (front.max(peer.beat.finished), longest.max(peer.longest))
        });
        // What its peers took of late says nothing about a request that they finished long ago.
        let longest_ever = self.roster.outlook.longest;
        let has_queue = self.executor.waiting.len() > 1;
        if let Some(run) = self.executor.runs.iter_mut().find(|run| run.may_hang()) {
            let operation = run.message.operation().escape_ascii().to_string();
            let is_overtaken = run.index().map_or(front > self.executor.applied.index, |index| front >= index);
            let patience = if run.is_replay { timeout * LAG + 4 * longest_ever } else { timeout + 2 * longest };
            if is_overtaken && now.since(*run.overtaken.get_or_insert(now.steady)) >= patience {
                self.retire(format!("it hangs in '{operation}', which its peers have finished"));
            } else if has_queue && now.since(run.since) >= timeout && self.is_leader() {
                self.announce(format!(
                    "other calls are waiting for '{operation}'; if it blocks until one of them arrives, set \
                     concurrent = [\"{operation}\"]"
                ));
            }
        }
        // A brake stretches a harmless lag many times over.
        let keeps_pace = self.is_ready() && self.is_executing() && !self.pace.is_braked() && !self.is_on_trial();
        let longest = if self.executor.runs.iter().any(|run| run.is_replay) { longest_ever } else { longest };
        match self.watch.pace.filter(|(goal, _)| keeps_pace && self.executor.finished() < *goal) {
            Some((_, since)) if now.since(since) >= timeout * LAG + 2 * longest => {
                self.retire(format!("it is more than {} behind its peers", show_duration(timeout * LAG)));
            }
            Some(_) => {}
            None => self.watch.pace = Some((front, now.steady)),
        }
    }

    pub(super) fn mind_log_size(&mut self) {
        let limit = self.options.max_log.unwrap_or(u64::MAX);
        let is_full = self.history.store.size() >= limit;
        if is_full {
            self.announce(format!(
                "the log has reached max_log ({}), so calls are refused; raise it, or use checkpoints",
                show_size(limit)
            ));
        }
        if is_full != self.history.ledger.full {
            self.act(Action::Publish(Entry::Full(is_full).encode()));
        }
    }

    pub(super) fn drop_departed_callers(&mut self, view: &View) {
        let departed: Vec<_> = self.watch.callers.extract_if(.., |_, member| !view.contains(*member)).collect();
        // Between hosts, a caller that has only lost its daemon leaves in the same way, and comes back.
        if self.options.hosts.len() == 1 && self.is_chair() && !departed.is_empty() {
            self.close_connections(|caller| departed.iter().any(|(token, _)| *token == caller));
        }
    }

    fn close_orphans(&mut self) {
        let (now, watch) = (self.now, &mut self.watch);
        if now.since(watch.swept) < ORPHANED / 100 {
            return;
        }
        watch.swept = now.steady;
        watch.callers.retain(|_, member| self.view.contains(*member));
        let callers = self.history.ledger.connections.values().map(|connection| connection.caller);
        let orphans = callers.filter(|caller| !watch.callers.contains_key(caller));
        watch.orphans =
            orphans.map(|caller| (caller, watch.orphans.get(&caller).copied().unwrap_or(now.steady))).collect();
        let orphans = watch.orphans.clone();
        self.close_connections(|caller| orphans.get(&caller).is_some_and(|since| now.since(*since) >= ORPHANED));
    }

    fn close_connections(&mut self, is_gone: impl Fn(Token) -> bool) {
        let connections = self.history.ledger.connections.iter().filter(|(_, connection)| is_gone(connection.caller));
        for conn in connections.map(|(conn, _)| *conn).collect::<Vec<_>>() {
            self.act(Action::Publish(Entry::Close { conn, seen: Vec::new() }.encode()));
        }
    }
}
