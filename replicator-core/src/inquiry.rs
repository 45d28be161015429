//! What the log says about exits of the server whose cause is not known yet.
//!
//! A server may answer a request such as `shutdown()` and exit a moment later. Replaying that request would end every
//! new replica, so it must be left out. Leaving out any other would lose a call, and under load others run between the
//! request and the exit. So an exit only opens an inquiry into the requests before it. New replicas then rest between
//! those as they replay them, and each exit narrows the range. A request is accused once two replicas in turn have
//! lived through a rest before it and exited right after it, the second after a rest twice as long: no delayed effect
//! of an earlier request should hit both moments. A timer of the server's own still may, so a last replica is the
//! control: it leaves that request out, and must outlive the others. If it does not, or if a replica outlives the
//! whole range, no request was the cause.

use crate::ids::{CallId, Index};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The requests under suspicion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Suspects {
    pub after: Index,
    pub upto: Index,
    /// How long the server takes to exit, at most.
    pub rest: Duration,
    /// The last of them is the only one, and a replica has exited right after it once already.
    pub is_singled_out: bool,
}

/// The request that two replicas in turn have exited after.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accused {
    pub id: CallId,
    pub index: Index,
    pub operation: String,
    pub reply: Option<Bytes>,
    /// How long the second replica had run when it exited.
    pub life: Duration,
    /// The server makes calls as it shuts down, which may undo those of its start-up.
    pub has_farewell: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    /// The server has exited by itself, outside any trial.
    Exited(Suspects),
    /// It has exited in the trial with this number.
    Tried(u64, Suspects),
    /// It has exited in that trial right after the only suspect, as another had before it.
    Confirmed(u64, Accused),
    /// That trial has cleared the suspects: the server has outlived them, or has exited without the accused.
    Cleared(u64),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Inquiries {
    open: Option<Suspects>,
    accused: Option<Accused>,
    trials: u64,
    /// How many inquiries in a row have found no cause.
    in_vain: u32,
    /// The last request that an exiting server has begun.
    reach: Index,
    /// For each fatal request, the range that was answered while the server shut down. See `Ledger::skipped`.
    #[serde(skip)]
    aftermaths: Vec<(Index, Index)>,
}

impl Inquiries {
    /// The trial that is due: its number, and its suspects.
    pub fn trial(&self) -> Option<(u64, Suspects)> {
        self.open.map(|suspects| (self.trials, suspects))
    }

    /// The request that the due trial leaves out, if that is the control, and the last that it runs.
    pub fn accused(&self) -> Option<(&Accused, Index)> {
        self.accused.as_ref().map(|accused| (accused, self.reach))
    }

    pub fn in_vain(&self) -> u32 {
        self.in_vain
    }

    pub fn take(&mut self, finding: &Finding) {
        let is_due = |trial| self.open.is_some() && trial == self.trials;
        match *finding {
            // Replicas that execute together also exit together.
            Finding::Exited(suspects) if self.open.is_some_and(|open| suspects.upto > open.after) => {
                self.reach = self.reach.max(suspects.upto);
            }
            Finding::Exited(suspects) => self.begin_trial(suspects),
            Finding::Tried(trial, suspects) if is_due(trial) => self.begin_trial(suspects),
            Finding::Confirmed(trial, ref accused) if is_due(trial) => {
                (self.accused, self.trials) = (Some(accused.clone()), trial + 1);
            }
            Finding::Cleared(trial) if is_due(trial) => {
                (self.open, self.accused, self.in_vain) = (None, None, self.in_vain.saturating_add(1));
            }
            Finding::Tried(..) | Finding::Confirmed(..) | Finding::Cleared(_) => {}
        }
    }

    fn begin_trial(&mut self, suspects: Suspects) {
        self.accused = None;
        (self.open, self.trials, self.reach) = (Some(suspects), self.trials + 1, self.reach.max(suspects.upto));
    }

    /// The request at `fatal` was the cause.
    pub fn close(&mut self, fatal: Index) {
        (self.open, self.accused, self.in_vain) = (None, None, 0);
        self.aftermaths.push((fatal, self.reach));
    }

    /// Whether the request at `index` may have been answered by a server that was shutting down, which a replay
    /// cannot be expected to match.
    pub fn is_in_doubt(&self, index: Index) -> bool {
        let open = self.open.map(|suspects| (suspects.after, self.reach));
        self.aftermaths.iter().chain(&open).any(|(after, upto)| *after < index && index <= *upto)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn suspects(after: u64, upto: u64) -> Suspects {
        Suspects { after: Index(after), upto: Index(upto), rest: Duration::from_secs(1), is_singled_out: false }
    }

    #[test]
    fn replicas_that_exit_together_open_one_trial_and_only_its_first_result_counts() {
        let mut inquiries = Inquiries::default();
        inquiries.take(&Finding::Exited(suspects(10, 20)));
        inquiries.take(&Finding::Exited(suspects(12, 23)));
        assert_eq!(inquiries.trial(), Some((1, suspects(10, 20))));
        inquiries.take(&Finding::Tried(1, suspects(14, 15)));
        inquiries.take(&Finding::Cleared(1));
        assert_eq!(inquiries.trial(), Some((2, suspects(14, 15))));
        inquiries.close(Index(15));
        let in_doubt: Vec<_> = (0..30).filter(|index| inquiries.is_in_doubt(Index(*index))).collect();
        assert_eq!((inquiries.trial(), in_doubt), (None, (16..=23).collect()));
    }

    #[test]
    fn an_exit_that_no_request_has_caused_leaves_nothing_in_doubt() {
        let mut inquiries = Inquiries::default();
        inquiries.take(&Finding::Exited(suspects(10, 20)));
        inquiries.take(&Finding::Cleared(1));
        assert_eq!((inquiries.trial(), inquiries.is_in_doubt(Index(15))), (None, false));
    }
}
