//! An engine with the weaknesses of the real ones: each side of a cut goes on, the last records before a view may
//! reach one side only, a record may arrive in a later view than it was sent in, and letters keep no order with it.

use crate::ids::{Member, View};
use bytes::Bytes;
use std::collections::{BTreeMap, VecDeque};

/// One process's connection to its host's daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link(u64);

pub enum News {
    View(View),
    Record(Member, Bytes),
    Letter(Member, Bytes),
    Lost,
}

struct End {
    host: usize,
    is_reader: bool,
    member: Option<Member>,
    /// Its process has ended; the view follows what it has published.
    is_closed: bool,
    outbox: VecDeque<Bytes>,
    letters_out: VecDeque<(Member, Bytes)>,
    ordered: VecDeque<News>,
    letters: VecDeque<News>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Daemon {
    /// Hosts with the same number reach each other.
    On(u8),
    Paused,
    Dead,
}

pub struct Network {
    random: fastrand::Rng,
    pub daemons: Vec<Daemon>,
    ends: BTreeMap<Link, End>,
    last_id: u64,
}

impl Network {
    pub fn new(seed: u64, hosts: usize) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            daemons: vec![Daemon::On(0); hosts],
            ends: BTreeMap::new(),
            last_id: 0,
        }
    }

    pub fn connect(&mut self, host: usize, is_reader: bool) -> Link {
        self.last_id += 1;
        let (outbox, letters_out, ordered, letters) = Default::default();
        let end = End { host, is_reader, member: None, is_closed: false, outbox, letters_out, ordered, letters };
        self.ends.insert(Link(self.last_id), end);
        Link(self.last_id)
    }

    /// What the process had not handed over yet is lost.
    pub fn close(&mut self, link: Link) {
        let end = self.ends.get_mut(&link).unwrap();
        end.is_closed = true;
        end.outbox.truncate(self.random.usize(..=end.outbox.len()));
        end.letters_out.truncate(self.random.usize(..=end.letters_out.len()));
    }

    pub fn publish(&mut self, link: Link, bytes: Bytes) {
        self.ends
            .get_mut(&link)
            .filter(|end| end.member.is_some())
            .into_iter()
            .for_each(|end| end.outbox.push_back(bytes.clone()));
    }

    pub fn send(&mut self, link: Link, to: Member, bytes: Bytes) {
        if let Some(end) = self.ends.get_mut(&link).filter(|end| end.member.is_some()) {
            end.letters_out.push_back((to, bytes));
        }
    }

    /// Sometimes nothing, although there is more.
    pub fn next(&mut self, link: Link) -> Option<News> {
        let end = self.ends.get_mut(&link).filter(|_| self.random.u8(..12) != 0)?;
        let is_first = matches!(end.ordered.front(), Some(News::Lost | News::View(_))) && !end.is_reader;
        if is_first || end.letters.is_empty() || !end.ordered.is_empty() && self.random.bool() {
            end.ordered.pop_front()
        } else {
            end.letters.pop_front()
        }
    }

    pub fn step(&mut self) {
        let is_busy =
            |end: &End| end.is_closed || end.member.is_none() || !end.outbox.is_empty() || !end.letters_out.is_empty();
        let mut links: Vec<_> = self.ends.iter().filter(|(_, end)| is_busy(end)).map(|(link, _)| *link).collect();
        self.random.shuffle(&mut links);
        for link in links {
            let side = self.daemons[self.ends[&link].host];
            if matches!(side, Daemon::On(_)) {
                while self.random.u8(..6) != 0 && self.forward(link, side) {}
            }
        }
    }

    fn forward(&mut self, link: Link, side: Daemon) -> bool {
        let end = self.ends.get_mut(&link).unwrap();
        if let Some(((to, bytes), from)) =
            end.letters_out.pop_front_if(|_| end.outbox.is_empty() || self.random.bool()).zip(end.member)
        {
            let mut reachable = self.ends.values_mut().filter(|other| self.daemons[other.host] == side);
            if let Some(other) = reachable.find(|other| other.member == Some(to)) {
                other.letters.push_back(News::Letter(from, bytes));
            }
            return true;
        } else if !end.outbox.is_empty() {
            let reached: Vec<_> = self.daemons.iter().map(|daemon| *daemon == side).collect();
            self.order(link, &reached);
            return true;
        } else if end.is_closed {
            self.ends.remove(&link);
        } else if end.member.is_none() {
            // Members are not listed by age.
            self.last_id += 1;
            end.member = Some(Member(self.random.u64(..1000) << 32 | self.last_id));
        } else {
            return false;
        }
        self.show_view(side, false);
        false
    }

    fn order(&mut self, link: Link, reached: &[bool]) {
        let end = self.ends.get_mut(&link).unwrap();
        let Some((bytes, from)) = end.outbox.pop_front().zip(end.member) else { return };
        for other in self.ends.values_mut().filter(|it| it.is_reader && it.member.is_some() && reached[it.host]) {
            other.ordered.push_back(News::Record(from, bytes.clone()));
        }
    }

    fn show_view(&mut self, side: Daemon, network: bool) {
        let mut members: Vec<_> =
            self.ends.values().filter(|it| self.daemons[it.host] == side).filter_map(|it| it.member).collect();
        members.sort();
        for end in self.ends.values_mut().filter(|end| self.daemons[end.host] == side) {
            end.ordered.extend(end.member.map(|me| News::View(View { me, members: members.clone(), network })));
        }
    }

    pub fn rearrange(&mut self, new: Vec<Daemon>) {
        let old = self.daemons.clone();
        for _ in 0..self.random.u8(..12) {
            let senders =
                self.ends.iter().filter(|(_, end)| !end.outbox.is_empty() && matches!(old[end.host], Daemon::On(_)));
            let senders: Vec<_> = senders.map(|(link, end)| (*link, end.host)).collect();
            let Some((link, from)) = self.random.choice(senders) else { break };
            // Hosts that stay together get the same records.
            let lucky = self.random.u64(..);
            let gets_it = |host: usize| match new[host] {
                Daemon::On(side) => new[host] == new[from] || lucky >> side & 1 == 0,
                _ => host == from || lucky >> (32 + host) & 1 == 0,
            };
            self.order(link, &(0..old.len()).map(|host| old[host] == old[from] && gets_it(host)).collect::<Vec<_>>());
        }
        for end in self.ends.values_mut().filter(|end| new[end.host] == Daemon::Dead && end.member.is_some()) {
            (end.member, end.outbox, end.letters_out, end.letters) = Default::default();
            end.ordered.push_back(News::Lost);
        }
        self.daemons = new.clone();
        let company =
            |daemons: &[Daemon], host: usize| daemons.iter().map(|it| *it == daemons[host]).collect::<Vec<_>>();
        for side in (0..new.len() as u8).map(Daemon::On) {
            let is_changed =
                |host: usize| !matches!(old[host], Daemon::On(_)) || company(&old, host) != company(&new, host);
            if (0..new.len()).any(|host| new[host] == side && is_changed(host)) {
                self.show_view(side, true);
            }
        }
    }
}
