//! Which hosts may vote, and what operators are told when that delays the service or may have cost it calls.
//!
//! Any two majorities share a host, which is why the newest history of a majority has every acknowledged call. That
//! holds only while each host keeps what it acknowledged, and while the list of hosts stays the same. A host for which
//! either is in doubt still offers its history, but counts toward no majority until it has served again. Without a
//! majority of the others, the service waits for every host.

use super::Replica;
use super::choice::{count_hosts, majority};
use crate::checkpoint::Checkpoint;
use crate::ids::{Member, Tip};
use crate::store::{Lapse, Standing, Store, StoreError};
use crate::wire::{Control, Offer};
use knobs::{Durability, StateSource};
use std::collections::BTreeMap;
use std::time::Duration;

/// A forced history must beat whatever the absent hosts have promised meanwhile.
pub const FORCED_LEAD: u64 = 1 << 32;
const REPEATED_FOR: Duration = Duration::from_secs(60);
const WAY_ROUND: &str = "`mead recover --force`";

/// The news that acknowledged calls may be lost.
pub struct Loss {
    text: String,
    /// When this holder first told it while serving.
    since: Option<Duration>,
}

impl Loss {
    pub fn new(text: String) -> Self {
        Self { text, since: None }
    }
}

/// Takes the vote from each host that has come back with less than another one heard it hold.
pub fn expose_rollbacks(offers: &mut BTreeMap<Member, Offer>) {
    let heard: Vec<(u8, Tip)> = offers.values().flat_map(|offer| offer.heard.iter().copied()).collect();
    // One that comes straight from serving speaks only for its own copy, which may lag a sibling's.
    for offer in offers.values_mut().filter(|offer| offer.remembers && offer.rank.is_none()) {
        if heard.iter().any(|(host, tip)| *host == offer.seat.host && *tip > offer.tip) {
            (offer.remembers, offer.standing.lapse) = (false, Some(Lapse::Restored));
        }
    }
}

/// The offers of one election, and the hosts that the file lists.
pub struct Turnout<'a> {
    pub offers: &'a [&'a Offer],
    pub hosts: &'a [String],
}

impl Turnout<'_> {
    fn offer_of(&self, name: &str) -> Option<&Offer> {
        let is_from = |offer: &&Offer| self.hosts.get(usize::from(offer.seat.host)).is_some_and(|it| it == name);
        self.offers.iter().copied().filter(is_from).max_by_key(|offer| offer.remembers)
    }

    fn absent(&self, among: &[String]) -> Vec<String> {
        among.iter().filter(|name| self.offer_of(name).is_none()).cloned().collect()
    }

    /// The hosts among which the newest history was agreed.
    fn electorate(&self) -> &[String] {
        let newest = self.offers.iter().max_by_key(|offer| (offer.tip, offer.standing.former_hosts.is_empty()));
        newest.map(|offer| &offer.standing.former_hosts[..]).filter(|former| !former.is_empty()).unwrap_or(self.hosts)
    }

    /// Whether every majority that may have acknowledged a call has a host here that still holds it.
    fn is_complete(&self) -> bool {
        let electorate = self.electorate();
        let is_intact = |name: &&String| self.offer_of(name).is_some_and(|it| it.standing.lapse.is_none());
        electorate.len() - electorate.iter().filter(is_intact).count() < majority(electorate.len()).into()
    }

    /// Hosts that the file no longer lists, if they may hold acknowledged calls that nobody here does.
    pub fn missed_former_hosts(&self) -> Vec<String> {
        let unlisted = self.electorate().iter().filter(|name| !self.hosts.contains(name));
        unlisted.filter(|_| !self.is_complete()).cloned().collect()
    }

    fn is_new_service(&self) -> bool {
        let is_blank = |offer: &&Offer| matches!(offer.standing.lapse, None | Some(Lapse::Empty | Lapse::InMemory));
        self.offers.iter().all(|offer| offer.tip == Tip::default() && is_blank(offer))
    }

    /// Why each host that is present does not count.
    fn lapses(&self) -> Vec<String> {
        let describe = |name: &String| {
            let cause = match self.offer_of(name).filter(|offer| !offer.remembers)?.standing.lapse {
                Some(Lapse::Empty) => "holds no history",
                Some(Lapse::InMemory) => "has been away, and keeps its history only in memory",
                Some(Lapse::LeftOthers) => "was only one of several hosts",
                Some(Lapse::Restored) => "runs on a copy or a backup of its files",
                Some(Lapse::PowerCut) => "went down before its files were flushed",
                Some(Lapse::Incomplete) => "lacks part of its files",
                None => "last served under another list of hosts",
            };
            Some(format!("{name} {cause}"))
        };
        self.hosts.iter().filter_map(describe).collect()
    }

    /// What an election that has no winner waits for, unless that is simply a majority.
    pub fn awaited(&self) -> Option<String> {
        let (absent, lapses) = (self.absent(self.hosts).join(", "), self.lapses().join(", "));
        let former = self.missed_former_hosts().join(", ");
        if absent.is_empty() && !former.is_empty() {
            Some(format!(
                "'hosts' no longer lists {former}, which may hold answered calls that these hosts lack; list them \
                 again and change one host at a time, or go on without those calls by {WAY_ROUND}"
            ))
        } else if absent.is_empty() || lapses.is_empty() {
            None
        } else if self.is_new_service() {
            Some(format!(
                "waiting for {absent}: no host within reach holds a history, and a new service first starts once \
                 every host is up; to start it without them, run {WAY_ROUND}"
            ))
        } else {
            Some(format!(
                "waiting for {absent}: too few hosts are known to hold all answered calls ({lapses}); to go on \
                 without them, and perhaps lose calls, run {WAY_ROUND}"
            ))
        }
    }

    /// Says that going on from these offers may lose acknowledged calls, if it may.
    pub fn risk(&self) -> Option<String> {
        let has_majority =
            count_hosts(self.offers.iter().copied().filter(|it| it.remembers)) >= majority(self.hosts.len());
        let absent = self.absent(self.electorate());
        if has_majority || self.is_new_service() || self.is_complete() && self.absent(self.hosts).is_empty() {
            return None;
        }
        let causes: Vec<_> = absent.iter().map(|name| format!("{name} is absent")).chain(self.lapses()).collect();
        Some(format!(
            "answered calls may be lost: the service goes on from the newest history left ({})",
            causes.join(", ")
        ))
    }
}

impl<S: Store> Replica<S> {
    /// Call with the host claimed.
    pub(super) fn read_standing(&mut self) -> Result<Standing, StoreError> {
        #[cfg(test)]
        if self.flaw == Some(super::Flaw::ForgetfulHostVotes) {
            return Ok(Standing::default());
        }
        match &self.options.policy {
            policy if policy.state == StateSource::None => Ok(Standing::default()),
            policy if policy.durability == Durability::Memory => Ok(Lapse::InMemory.into()),
            _ => self.history.store.standing(),
        }
    }

    /// What other hosts have said that they hold. A stateless service has no calls to lose.
    pub(super) fn heard_of_hosts(&self) -> Vec<(u8, Tip)> {
        let matters = self.options.policy.state != StateSource::None;
        self.watch.holdings.iter().filter(|_| matters).map(|(host, tip)| (*host, *tip)).collect()
    }

    /// Whether this history may hold calls that the service's, of which `last` is the newest checkpoint, does not.
    pub(super) fn may_have_parted_from(&self, last: &Checkpoint) -> bool {
        let own = self.history.tip;
        match last.recent.len().checked_sub(last.tip.index.since(own.index) as usize + 1) {
            // A donor sends a checkpoint from before this log's end only once it has found that end in its own.
            _ if own == Tip::default() || own.index > last.tip.index || self.options.hosts.len() == 1 => false,
            Some(place) => last.recent[place] != own.hash,
            // The entries are gone, so only the signs of a break are left.
            None => {
                last.ledger.identity != self.history.ledger.identity
                    || last.tip.epoch / FORCED_LEAD != own.epoch / FORCED_LEAD
                    || self.is_forced()
            }
        }
    }

    /// Whether it last served without a majority.
    fn is_forced(&self) -> bool {
        (1..majority(self.options.hosts.len())).contains(&self.roster.quorum)
    }

    /// Sets this holder's history aside for the service's, and says so.
    pub(super) fn supersede(&mut self) -> Result<(), StoreError> {
        let (Tip { epoch, index, .. }, hosts) = (self.history.tip, &self.options.hosts);
        if hosts.len() > 1 && self.options.policy.state != StateSource::None {
            let text = format!(
                "the history of {} (epoch {epoch}, up to entry {}) is superseded by the service's; if the service was \
                 forced or a host had lost files, calls that were answered from it may be lost",
                hosts[usize::from(self.options.host)],
                index.0
            );
            // At once, since this process may have to be rebuilt before it serves.
            self.publish(Control::Note(text.clone()));
            self.loss = Some(Loss::new(text));
        }
        self.history.store.start_over()
    }

    /// Call on beginning to serve, and for each joiner: whoever comes to keep a host's status must have the note.
    pub(super) fn report_loss(&mut self) {
        self.loss.take_if(|loss| self.now.since(*loss.since.get_or_insert(self.now.steady)) >= REPEATED_FOR);
        if let Some(loss) = &self.loss {
            self.publish(Control::Note(loss.text.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::choice::tests::offer;
    use super::*;

    fn names(hosts: &str) -> Vec<String> {
        hosts.chars().map(String::from).collect()
    }

    fn lapsed(host: u8, recent: &[u64], lapse: Lapse) -> Offer {
        Offer { remembers: false, standing: lapse.into(), ..offer(host, recent.len().min(1) as u64, recent) }
    }

    fn formerly(host: u8, hosts: &str) -> Offer {
        let standing = Standing { lapse: None, former_hosts: names(hosts) };
        Offer { remembers: false, standing, ..offer(host, 1, &[1]) }
    }

    fn judge<T>(hosts: &str, offers: &[Offer], question: impl Fn(&Turnout<'_>) -> T) -> T {
        question(&Turnout { offers: &offers.iter().collect::<Vec<_>>(), hosts: &names(hosts) })
    }

    #[test]
    fn hosts_that_left_the_list_are_missed_only_if_they_could_have_acknowledged_a_call_alone() {
        let missed = |hosts, offers: &[Offer]| judge(hosts, offers, |it| it.missed_former_hosts()).concat();
        let new = |host| lapsed(host, &[], Lapse::Empty);
        assert_eq!(missed("abd", &[formerly(0, "abc"), formerly(1, "abc"), new(2)]), "");
        assert_eq!(missed("abd", &[formerly(0, "abc"), new(1), new(2)]), "c");
        assert_eq!(missed("ade", &[formerly(0, "abc"), new(1), new(2)]), "bc");
        assert_eq!(missed("abc", &[0, 1, 2].map(|host| formerly(host, "abcde"))), "");
        assert_eq!(missed("ab", &[0, 1].map(|host| formerly(host, "abcde"))), "cde");
        assert_eq!(missed("ade", &[formerly(0, "abc"), offer(1, 2, &[1, 2]), new(2)]), "");
    }

    #[test]
    fn going_on_is_a_risk_only_if_a_whole_majority_may_have_forgotten() {
        let risk = |hosts, offers: &[Offer]| judge(hosts, offers, |it| it.risk());
        let (new, cut) = (|host| lapsed(host, &[], Lapse::Empty), |host| lapsed(host, &[1], Lapse::PowerCut));
        assert_eq!(risk("abc", &[0, 1, 2].map(new)), None);
        assert_eq!(risk("abc", &[offer(0, 1, &[1]), offer(1, 1, &[1]), cut(2)]), None);
        assert_eq!(risk("abcd", &[formerly(0, "a"), new(1), new(2), new(3)]), None);
        let text = risk("abc", &[offer(0, 1, &[1]), new(1), cut(2)]).unwrap();
        assert!(text.ends_with("(b holds no history, c went down before its files were flushed)"), "{text}");
    }

    #[test]
    fn a_host_that_comes_back_with_less_than_it_was_heard_to_hold_loses_its_vote() {
        let remembers = |heard: &[u64]| {
            let witness = Offer { heard: vec![(1, offer(1, 1, heard).tip)], ..offer(0, 1, &[1]) };
            let mut offers = [witness, offer(1, 1, &[1, 2])].into_iter().map(|it| (it.seat.member, it)).collect();
            expose_rollbacks(&mut offers);
            offers.values().map(|offer| offer.remembers).collect::<Vec<_>>()
        };
        assert_eq!(remembers(&[1, 2]), [true, true]);
        assert_eq!(remembers(&[1, 2, 3]), [true, false]);
    }
}
