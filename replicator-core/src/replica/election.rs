//! Finding those who serve, or agreeing with a majority of hosts on the history to go on from.
//!
//! One host is the same protocol with a majority of one.

use super::choice::{choose, count_hosts, majority, seniority};
use super::standing::{FORCED_LEAD, Loss, Turnout, expose_rollbacks};
use super::{Action, Exit, Phase, Replica, Step};
use crate::ids::Member;
use crate::report::EventKind;
use crate::roster::{Duty, Roster};
use crate::store::{Claim, Standing, Store};
use crate::wire::{Command, Control, Direct, Entry, Install, Offer, REVISION};
use std::collections::BTreeMap;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const HELLO: Duration = Duration::from_millis(100);
/// How long a majority waits for the others, so that a leader that is merely slow keeps its place.
const STRAGGLERS: Duration = Duration::from_millis(80);
const RETRY: Duration = Duration::from_secs(1);
/// By now the offers of all hosts within reach should be in.
const OFFERS_IN: Duration = Duration::from_millis(300);
const FORCE_LASTS: Duration = Duration::from_secs(10);

pub struct Seeking {
    since: Duration,
    asked: Duration,
}

pub struct Electing {
    ballot: u64,
    rank: Option<u32>,
    offers: BTreeMap<Member, Offer>,
    since: Duration,
    could_win_since: Option<Duration>,
    installed: bool,
    /// When an operator allowed it to end without a majority.
    forced: Option<Duration>,
    /// Why the offers at hand are not enough, for the status.
    awaited: Option<String>,
    /// Set if this holder has won with a history that may lack acknowledged calls.
    risk: Option<String>,
}

impl<S: Store> Replica<S> {
    /// What all holders of a service must agree on.
    pub(super) fn terms(&self) -> String {
        let (hosts, policy) = (&self.options.hosts, &self.options.policy);
        let hosts = if hosts.len() > 1 { format!("hosts = {hosts:?}, ") } else { String::new() };
        format!("{hosts}state = \"{}\", durability = \"{}\" (protocol {REVISION})", policy.state, policy.durability)
    }

    /// Stops acknowledging, and lets another holder speak for this host.
    pub(super) fn step_out(&mut self) -> Step {
        self.pause()?;
        self.history.store.release();
        Ok(())
    }

    fn pause(&mut self) -> Step {
        self.executor.pause();
        Ok(self.history.commit(self.history.tip.index)?)
    }

    pub(super) fn seek(&mut self) -> Step {
        self.step_out()?;
        self.phase = Phase::Seeking(Seeking { since: self.now.steady, asked: self.now.steady });
        self.publish(Control::Hello { terms: self.terms() });
        self.keep_seeking()
    }

    pub(super) fn keep_seeking(&mut self) -> Step {
        let Phase::Seeking(seeking) = &mut self.phase else { return Ok(()) };
        // An offer interrupts those who serve, so they get time to answer. On one host the claim tells.
        let unanswered = self.options.hosts.len() == 1 || self.now.since(seeking.since) >= HELLO;
        if self.now.since(seeking.asked) >= HELLO {
            seeking.asked = self.now.steady;
            self.publish(Control::Hello { terms: self.terms() });
        }
        if unanswered { self.try_to_stand(0) } else { Ok(()) }
    }

    fn try_to_stand(&mut self, at_least: u64) -> Step {
        match self.history.store.claim()? {
            Claim::Busy | Claim::Unfit { is_changed: false } => return Ok(()),
            Claim::Unfit { is_changed: true } => return Ok(self.history.reload()?),
            Claim::Kept => {}
            Claim::Replaced => self.history.reload()?,
        }
        self.standing = self.read_standing()?;
        self.stand(at_least, None)
    }

    /// Leaves `Serving` for an election.
    pub(super) fn call_election(&mut self, at_least: u64) -> Step {
        self.pause()?;
        let rank = self.roster.seats.iter().position(|seat| seat.token == self.seat.token);
        self.stand(at_least, rank.map(|rank| rank as u32))
    }

    pub(super) fn stand_again(&mut self, at_least: u64) -> Step {
        let Phase::Electing(Electing { rank, forced, .. }) = self.phase else { return Ok(()) };
        let awaited = self.awaited().map(str::to_owned);
        self.stand(at_least, rank)?;
        if let Phase::Electing(electing) = &mut self.phase {
            electing.awaited = awaited;
            electing.forced = forced.filter(|since| self.now.since(*since) < FORCE_LASTS);
        }
        Ok(())
    }

    /// `at_least` is a ballot that another member has offered in this view, or 0.
    fn stand(&mut self, at_least: u64, rank: Option<u32>) -> Step {
        let promised = self.history.store.promised()?.max(self.history.tip.epoch);
        // A sibling on this host may have promised this very ballot; that is the same promise.
        let ballot = if at_least >= promised.max(1) { at_least } else { promised.saturating_add(1) };
        self.history.store.promise(ballot)?;
        let (offers, since) = (BTreeMap::new(), self.now.steady);
        self.phase = Phase::Electing(Electing {
            ballot,
            rank,
            offers,
            since,
            could_win_since: None,
            installed: false,
            forced: None,
            awaited: None,
            risk: None,
        });
        let tip = self.history.tip;
        let recent = if self.options.hosts.len() > 1 { self.history.recent(tip.index) } else { Vec::new() };
        let (view, terms, seat) = (self.view_name(), self.terms(), self.seat.clone());
        let (remembers, standing, heard) = (self.standing.may_vote(), self.standing.clone(), self.heard_of_hosts());
        self.publish(Control::Offer(Offer {
            ballot,
            view,
            terms,
            seat,
            rank,
            tip,
            recent,
            remembers,
            standing,
            heard,
        }));
        Ok(())
    }

    /// What the election waits for, unless that is simply a majority.
    pub(super) fn awaited(&self) -> Option<&str> {
        if let Phase::Electing(electing) = &self.phase { electing.awaited.as_deref() } else { None }
    }

    pub(super) fn why_no_quorum(&self) -> String {
        self.awaited().unwrap_or("no majority of the hosts can be reached").to_owned()
    }

    /// Whether it has come to this election straight from serving.
    pub(super) fn remembers_roster(&self) -> bool {
        matches!(self.phase, Phase::Electing(Electing { rank: Some(_), .. }))
    }

    fn view_name(&self) -> u64 {
        self.view.members.iter().fold(0, |name, member| xxh3_64_with_seed(&member.0.to_le_bytes(), name))
    }

    pub(super) fn accepts_terms(&mut self, terms: &str) -> bool {
        let own = self.terms();
        if terms != own {
            self.note(format!("files disagree about this service: this one has {own}; another has {terms}"));
        }
        terms == own
    }

    pub(super) fn control_while_outside(&mut self, from: Member, control: Control) -> Step {
        match control {
            Control::Offer(offer) if self.accepts_terms(&offer.terms) => self.consider(from, offer),
            Control::Install(install) => self.install(from, *install),
            Control::Probe { .. } if matches!(self.phase, Phase::Electing(_)) => {
                self.tell(from, Direct::Here(self.here()));
                Ok(())
            }
            Control::Command { id, command: Command::Force, .. } => {
                let Phase::Electing(electing) = &mut self.phase else { return Ok(()) };
                let ballot = electing.ballot.saturating_add(FORCED_LEAD);
                if electing.forced.replace(self.now.steady).is_none() {
                    self.stand_again(ballot)?;
                }
                self.tell(from, Direct::Done { id, refused: None });
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn consider(&mut self, from: Member, offer: Offer) -> Step {
        if offer.view != self.view_name() || usize::from(offer.seat.host) >= self.options.hosts.len() {
            return Ok(());
        }
        match &self.phase {
            Phase::Seeking(_) => self.try_to_stand(offer.ballot)?,
            Phase::Electing(electing) if offer.ballot > electing.ballot => self.stand_again(offer.ballot)?,
            _ => {}
        }
        self.count(from, offer);
        Ok(())
    }

    pub(super) fn count(&mut self, from: Member, offer: Offer) {
        let view = self.view_name();
        if let Phase::Electing(electing) = &mut self.phase
            && (offer.ballot, offer.view, offer.seat.member) == (electing.ballot, view, from)
        {
            electing.offers.insert(from, offer);
            expose_rollbacks(&mut electing.offers);
            self.try_to_win();
        }
    }

    pub(super) fn keep_electing(&mut self) -> Step {
        self.try_to_win();
        match &self.phase {
            // An offer may have been lost, or its sender may have missed the ones before it.
            Phase::Electing(electing) if self.now.since(electing.since) >= RETRY => self.stand_again(0),
            _ => Ok(()),
        }
    }

    fn try_to_win(&mut self) {
        let Phase::Electing(electing) = &mut self.phase else { return };
        let hosts = self.options.hosts.len();
        let mut offers: Vec<&Offer> = electing.offers.values().collect();
        let (turnout, is_forced) = (Turnout { offers: &offers, hosts: &self.options.hosts }, electing.forced.is_some());
        let winner = choose(&offers, hosts, is_forced);
        let Some(winner) = winner.filter(|_| is_forced || turnout.missed_former_hosts().is_empty()) else {
            if self.now.since(electing.since) >= OFFERS_IN {
                electing.awaited = turnout.awaited();
            }
            return;
        };
        let waited = self.now.since(*electing.could_win_since.get_or_insert(self.now.steady));
        let mut present = self.roster.seats.iter().filter(|seat| self.view.contains(seat.member));
        let all_in = match electing.rank {
            Some(_) => present.all(|seat| electing.offers.contains_key(&seat.member)),
            None => usize::from(count_hosts(offers.iter().copied())) == hosts,
        };
        if winner.seat.member != self.view.me || electing.installed || !(all_in || waited >= STRAGGLERS) {
            return;
        }
        (electing.installed, electing.risk) = (true, turnout.risk());
        let quorum = majority(hosts).min(count_hosts(offers.iter().copied()));
        let standstill = offers.iter().all(|offer| offer.rank.is_none());
        let mut roster = Roster { quorum, outlook: self.roster.outlook.clone(), ..Roster::default() };
        offers.sort_by_key(|offer| seniority(offer));
        for offer in offers.iter().filter(|offer| offer.tip == winner.tip) {
            roster.add(offer.seat.clone());
        }
        let ledger = &self.history.ledger;
        let is_new = ledger.identity.is_none();
        let install = Install {
            ballot: electing.ballot,
            tip: winner.tip,
            by: self.seat.token,
            time: self.clock.own(self.now),
            roster,
            birth: is_new.then_some(self.options.assumed.unwrap_or(self.options.birth)),
            policy: (is_new || standstill && ledger.policy != self.options.policy).then(|| self.options.policy.clone()),
        };
        self.publish(Control::Install(Box::new(install)));
    }

    fn install(&mut self, from: Member, install: Install) -> Step {
        let (risk, is_forced) = match &mut self.phase {
            Phase::Electing(it) if it.ballot == install.ballot => (it.risk.take(), it.forced.is_some()),
            Phase::Seeking(_) => return self.fetch_from(from),
            _ => return Ok(()),
        };
        if install.tip != self.history.tip || install.roster.seat(self.view.me).is_none() {
            return if from == self.view.me { self.seek() } else { self.fetch_from(from) };
        }
        if !self.history.store.share()? {
            return self.seek();
        }
        self.roster = install.roster;
        self.log(Entry::Epoch { ballot: install.ballot, by: install.by });
        if let Some(identity) = install.birth {
            self.log(Entry::Birth(identity));
        }
        self.start_clock(install.time, from);
        if let Some(policy) = install.policy {
            self.adopt_policy(policy, install.birth.is_none(), "the file has changed", install.time);
        }
        // A forced history may lack calls that clients have seen answered, so none may go on as if it did not.
        for conn in self.history.ledger.connections.keys().copied().collect::<Vec<_>>() {
            let close = Entry::Close { conn, seen: Vec::new() };
            if self.roster.quorum < majority(self.options.hosts.len()) {
                self.log(close);
            } else if is_forced && risk.is_some() {
                // Only the winner knows that this majority includes hosts that have forgotten.
                self.act(Action::Publish(close.encode()));
            }
        }
        self.loss = risk.map(Loss::new).or(self.loss.take());
        self.begin_serving()?;
        let text = format!("epoch {} begins at entry {}", install.ballot, install.tip.index.next().0);
        self.event(EventKind::Election, text);
        self.greet_callers();
        Ok(())
    }

    pub(super) fn begin_serving(&mut self) -> Step {
        let mut running = self.executor.runs.iter().filter_map(|run| run.index());
        if running.any(|index| index <= self.history.checkpoint.index) {
            return Err(Exit::Rebuild("a checkpoint has overtaken the request that it was executing".into()));
        }
        if self.history.contains(self.executor.applied)? == Some(false) {
            return Err(Exit::Rebuild("it has executed requests that the majority's history does not hold".into()));
        }
        if self.options.assumed.is_some_and(|assumed| Some(assumed) != self.history.ledger.identity) {
            return Err(Exit::Rebuild("the service was founded under another identity while it started".into()));
        }
        self.history.commit(self.history.tip.index)?;
        self.history.store.settle()?;
        self.phase = Phase::Serving;
        self.standing = Standing::default();
        self.report_loss();
        self.take_seat();
        self.watch.restart(self.now);
        self.meters.restart(self.now);
        self.snapshots.restart(self.now);
        self.executor.restart();
        self.outcalls.restart();
        self.pace = Default::default();
        self.repeat_effects();
        if self.seat.duty == Duty::Ready || self.roster.quorum > 1 {
            self.beat();
        }
        Ok(())
    }

    pub(super) fn take_seat(&mut self) {
        if let Some(seat) = self.roster.seat(self.view.me) {
            self.seat = seat.clone();
        }
    }
}
