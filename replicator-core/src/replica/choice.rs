//! Which of the offered histories a service may go on from.

use crate::ids::Index;
use crate::roster::{Duty, host_bit};
use crate::wire::Offer;

pub fn majority(hosts: usize) -> u8 {
    (hosts / 2 + 1) as u8
}

fn host_bits<'a>(offers: impl IntoIterator<Item = &'a Offer>) -> u64 {
    offers.into_iter().fold(0, |hosts, offer| hosts | host_bit(offer.seat.host))
}

pub fn count_hosts<'a>(offers: impl IntoIterator<Item = &'a Offer>) -> u8 {
    host_bits(offers).count_ones() as u8
}

/// `None` beyond the end of the history; `Some(None)` too far back to tell.
fn hash_at(offer: &Offer, index: Index) -> Option<Option<u64>> {
    let back = offer.tip.index.0.checked_sub(index.0)? as usize;
    Some(offer.recent.len().checked_sub(back + 1).map(|place| offer.recent[place]))
}

/// The first entry of `other` that `candidate` lacks.
fn first_lacking(candidate: &Offer, other: &Offer) -> Option<(Index, u64)> {
    let first = other.tip.index.next().0.saturating_sub(other.recent.len() as u64);
    let entries = (first..).map(Index).zip(other.recent.iter().copied());
    entries
        .into_iter()
        .find(|&(index, hash)| hash_at(candidate, index).is_none_or(|own| own.is_some_and(|it| it != hash)))
}

/// Whether no entry that `candidate` lacks can have been held by a majority, and so acknowledged.
///
/// Within one epoch the longest history is not always safe: as a view ends, an engine may deliver different
/// records on each side of the cut.
fn is_safe(candidate: &Offer, offers: &[&Offer], hosts: usize, is_trusted: impl Fn(&Offer) -> bool) -> bool {
    offers.iter().filter_map(|other| first_lacking(candidate, other)).all(|(index, hash)| {
        let may_hold = |offer: &Offer| {
            offer.tip.epoch == candidate.tip.epoch
                && hash_at(offer, index).is_some_and(|own| own.is_none_or(|own| own == hash))
        };
        let among = |test: &dyn Fn(&Offer) -> bool| host_bits(offers.iter().copied().filter(|offer| test(offer)));
        let holders = among(&may_hold);
        let never_held = (among(&is_trusted) & !holders).count_ones() as usize;
        holders == 0 || hosts - never_held < majority(hosts).into()
    })
}

/// The offer that wins, or `None` if the election must wait for more hosts.
pub fn choose<'a>(offers: &[&'a Offer], hosts: usize, forced: bool) -> Option<&'a Offer> {
    let mut ranked = offers.to_vec();
    ranked.sort_by_key(|offer| (std::cmp::Reverse(offer.tip), seniority(offer)));
    let newest = *ranked.first()?;
    let nobody_missing = forced || usize::from(count_hosts(offers.iter().copied())) == hosts;
    if !nobody_missing && count_hosts(offers.iter().copied().filter(|offer| offer.remembers)) < majority(hosts) {
        return None;
    }
    let rivals = || ranked.iter().copied().take_while(|offer| offer.tip.epoch == newest.tip.epoch);
    // With nobody left to wait for, what the hosts in doubt hold is the best evidence of what they held.
    let likeliest = || rivals().find(|offer| is_safe(offer, offers, hosts, |_| true)).unwrap_or(newest);
    rivals().find(|offer| is_safe(offer, offers, hosts, |it| it.remembers)).or_else(|| nobody_missing.then(likeliest))
}

pub fn seniority(offer: &Offer) -> impl Ord + use<> {
    (offer.seat.duty != Duty::Ready, offer.rank.unwrap_or(u32::MAX), offer.seat.member)
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::ids::{Member, Tip, Token};
    use crate::roster::Seat;

    pub fn offer(host: u8, epoch: u64, recent: &[u64]) -> Offer {
        let (member, token) = (Member(host.into()), Token(host.into()));
        Offer {
            ballot: 9,
            view: 0,
            terms: String::new(),
            seat: Seat { member, token, id: 1, pid: 1, host, duty: Duty::Ready, started: 0, age: None },
            rank: None,
            tip: Tip { epoch, index: Index(recent.len() as u64), hash: recent.last().copied().unwrap_or(0) },
            recent: recent.to_vec(),
            remembers: true,
            standing: Default::default(),
            heard: Vec::new(),
        }
    }

    fn winner(offers: &[Offer], forced: bool) -> Option<u8> {
        choose(&offers.iter().collect::<Vec<_>>(), 3, forced).map(|offer| offer.seat.host)
    }

    #[test]
    fn a_minority_waits_unless_forced() {
        assert_eq!(winner(&[offer(0, 1, &[1])], false), None);
        assert_eq!(winner(&[offer(0, 1, &[1])], true), Some(0));
    }

    #[test]
    fn a_later_epoch_beats_a_longer_history() {
        assert_eq!(winner(&[offer(0, 1, &[1, 2, 3]), offer(1, 2, &[1, 7])], false), Some(1));
    }

    #[test]
    fn two_hosts_that_parted_in_one_epoch_wait_for_the_third() {
        let (short, long) = (offer(0, 1, &[1, 2]), offer(1, 1, &[1, 8, 9]));
        assert_eq!(winner(&[short.clone(), long.clone()], false), None);
        assert_eq!(winner(&[short, long, offer(2, 1, &[1, 2])], false), Some(0));
    }

    #[test]
    fn what_a_majority_still_holds_after_a_power_cut_beats_a_longer_history() {
        let cut = |host, recent: &[u64]| Offer { remembers: false, ..offer(host, 1, recent) };
        assert_eq!(winner(&[cut(0, &[1, 2]), cut(1, &[1, 2]), offer(2, 1, &[1, 8, 9])], false), Some(0));
        assert_eq!(winner(&[cut(0, &[1, 2]), cut(1, &[1, 2]), cut(2, &[1, 8, 9])], false), Some(0));
    }

    #[test]
    fn a_host_that_has_forgotten_does_not_make_a_majority() {
        let forgetful = Offer { remembers: false, ..offer(1, 0, &[]) };
        assert_eq!(winner(&[offer(0, 1, &[1]), forgetful.clone()], false), None);
        assert_eq!(winner(&[offer(0, 1, &[1]), forgetful, offer(2, 1, &[1, 2])], false), Some(2));
    }
}
