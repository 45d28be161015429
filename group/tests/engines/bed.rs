//! A fresh group on some engine.

use crate::child::Child;
use crate::lab::Lab;
use crate::member::{Member, until};
use group::{Delivery, Kind, MemberKind, Options};
use spread_stand_in::Daemon;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tempfile::TempDir;

pub enum WaitCell {
    Folder(TempDir),
    StandIn(Daemon),
    Hosts(Arc<Lab>),
}

pub struct Bed {
    pub cell: WaitCell,
    pub options: Options,
    /// Members go to the hosts in turn.
    started: AtomicUsize,
}

impl Bed {
    fn new(cell: WaitCell) -> Self {
        static GROUPS: AtomicUsize = AtomicUsize::new(0);
        let kind = match &cell {
            WaitCell::Folder(dir) => Kind::Local { dir: dir.path().into(), mode: 0o600 },
            WaitCell::StandIn(daemon) => Kind::Spread { address: daemon.address(), delivery: Delivery::Agreed },
            WaitCell::Hosts(lab) => lab.kind(),
        };
        let options = Options {
            group: format!("bank{}", GROUPS.fetch_add(1, Relaxed)),
            member_kind: MemberKind::Reader,
            kind,
            key: None,
        };
        Self { cell, options, started: 0.into() }
    }

    pub fn local() -> Self {
        Self::new(WaitCell::Folder(tempfile::tempdir_in("/dev/shm").unwrap()))
    }

    pub fn stand_in() -> Self {
        Self::new(WaitCell::StandIn(Daemon::start().unwrap()))
    }

    pub fn hosts(lab: Arc<Lab>) -> Self {
        Self::new(WaitCell::Hosts(lab))
    }

    pub fn signed(mut self) -> Self {
        self.options.key = Some(b"secret".into());
        self
    }

    fn on_next_host<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.cell {
            WaitCell::Hosts(lab) => lab.on(self.started.fetch_add(1, Relaxed) % 3 + 1, work),
            _ => work(),
        }
    }

    pub fn open(&self, member_kind: MemberKind) -> Member {
        self.on_next_host(|| Member::open(&Options { member_kind, ..self.options.clone() }))
    }

    /// A member that has its first view.
    pub fn join(&self, member_kind: MemberKind) -> Member {
        let mut member = self.open(member_kind);
        until([&mut member], |[member]| member.view.is_some());
        member
    }

    /// Readers that see each other, on hosts 1, 2 and 3.
    pub fn readers<const N: usize>(&self) -> [Member; N] {
        let mut readers = [(); N].map(|()| self.join(MemberKind::Reader));
        until(readers.each_mut(), |readers| readers.iter().all(|reader| reader.members().len() == N));
        readers
    }

    pub fn spawn(&self, role: &str, member_kind: MemberKind) -> Child {
        self.on_next_host(|| Child::spawn(role, &Options { member_kind, ..self.options.clone() }))
    }
}
