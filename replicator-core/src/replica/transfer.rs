//! Copying the history from a holder that serves, while the service goes on.
//!
//! A joiner fetches until it has nearly caught up, then publishes a `Mark`. It queues what follows the mark, fetches
//! what precedes it, and is in step.

use super::{Exit, Phase, Replica, Step};
use crate::checkpoint::Checkpoint;
use crate::history::BATCH;
use crate::ids::{Index, Member, Tip, View};
use crate::roster::{Duty, Roster};
use crate::store::{Store, StoreError};
use crate::wire::{Control, Direct, Record};
use bytes::Bytes;
use std::time::Duration;

const KEEP_ALIVE: Duration = Duration::from_millis(100);
const DONOR_SILENT: Duration = Duration::from_secs(2);
const MAX_DONOR_SILENT: Duration = Duration::from_secs(120);
const MAX_QUEUED: usize = 512 << 20;
const MAX_BATCH: u64 = 32 << 20;

enum Queued {
    View(View),
    Record(Member, Bytes),
}

pub struct Fetching {
    donor: Member,
    heard: Duration,
    greeted: Duration,
    /// Nothing is left to fetch but what comes before a mark.
    caught_up: bool,
    marked: bool,
    /// The donor is known to serve, so it has not dropped a request for entries.
    is_donor_ready: bool,
    /// From its own mark on.
    queue: Option<Vec<Queued>>,
    queued_bytes: usize,
    welcome: Option<(Tip, Box<Roster>)>,
}

impl<S: Store> Replica<S> {
    pub(super) fn fetch_from(&mut self, donor: Member) -> Step {
        self.step_out()?;
        self.phase = Phase::Fetching(Fetching {
            donor,
            heard: self.now.steady,
            greeted: self.now.steady,
            caught_up: false,
            marked: false,
            is_donor_ready: false,
            queue: None,
            queued_bytes: 0,
            welcome: None,
        });
        self.proceed()
    }

    pub(super) fn keep_fetching(&mut self) -> Step {
        let Phase::Fetching(fetching) = &mut self.phase else { return Ok(()) };
        // A large checkpoint may rightly take longer, so each failed attempt doubles the wait.
        let patience = (DONOR_SILENT * (1 << self.watch.failed_fetches.min(6))).min(MAX_DONOR_SILENT);
        if self.now.since(fetching.heard) >= patience {
            self.watch.failed_fetches += 1;
            return self.seek();
        }
        let unmarked = fetching.caught_up && !fetching.marked;
        if self.now.since(fetching.greeted) >= KEEP_ALIVE {
            fetching.greeted = self.now.steady;
            self.publish(Control::Hello { terms: self.terms() });
        }
        if unmarked { self.proceed() } else { Ok(()) }
    }

    pub(super) fn view_while_fetching(&mut self, view: View) -> Step {
        let Phase::Fetching(fetching) = &mut self.phase else { return Ok(()) };
        if view.network || !view.contains(fetching.donor) {
            return self.seek();
        }
        if let Some(queue) = &mut fetching.queue {
            queue.push(Queued::View(view));
        }
        Ok(())
    }

    pub(super) fn record_while_fetching(&mut self, from: Member, record: Record, bytes: Bytes) -> Step {
        let Phase::Fetching(fetching) = &mut self.phase else { return Ok(()) };
        if let Some(queue) = &mut fetching.queue {
            fetching.queued_bytes += bytes.len();
            queue.push(Queued::Record(from, bytes));
            return if fetching.queued_bytes > MAX_QUEUED { self.seek() } else { Ok(()) };
        }
        let Record::Control(control) = record else { return Ok(()) };
        match *control {
            Control::Mark { nonce, .. } if from == self.view.me && fetching.marked && nonce == self.watch.marks => {
                fetching.queue = Some(Vec::new());
                self.finish_if_complete()
            }
            // The donor is in an election now, where this host's vote may be needed.
            Control::Offer(offer) if from == fetching.donor => {
                self.seek()?;
                self.control_while_outside(from, Control::Offer(offer))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn transfer(&mut self, from: Member, direct: Direct) -> Step {
        let tip = self.history.tip;
        match (direct, &mut self.phase) {
            (Direct::Fetch { tip, checkpoint, until }, Phase::Serving) => self.donate(from, tip, checkpoint, until),
            (Direct::Serving, Phase::Seeking(_)) if self.view.contains(from) => self.fetch_from(from),
            (Direct::Disagree { terms }, Phase::Seeking(_) | Phase::Electing(_)) => Err(Exit::Refused(format!(
                "its file has {}, but the running service has {terms}; make the files agree",
                self.terms()
            ))),
            (direct, Phase::Fetching(fetching)) if from == fetching.donor => {
                let was_ready = std::mem::replace(&mut fetching.is_donor_ready, true);
                match direct {
                    // The winner of an election may have been asked before it knew that it had won.
                    Direct::Serving if !was_ready => {}
                    Direct::Entries { after, entries, end } if after == tip => {
                        fetching.caught_up |= end;
                        // An answer to an earlier attempt may reach beyond this attempt's mark.
                        let until = fetching.welcome.as_ref().map(|(at, _)| at.index);
                        fetching.heard = self.now.steady;
                        if fetching.marked && until.is_none() {
                            return Ok(());
                        }
                        for entry in entries.into_iter().filter(|entry| until.is_none_or(|it| entry.tip.index <= it)) {
                            self.history.copy(entry)?;
                        }
                        self.history.commit(self.history.tip.index)?;
                    }
                    Direct::Checkpoints { after, chain } if after == tip => {
                        fetching.heard = self.now.steady;
                        self.take_checkpoints(chain)?;
                    }
                    Direct::Diverged { after } if after == tip => {
                        self.supersede()?;
                        self.history.reload()?;
                    }
                    Direct::Welcome { nonce, tip, roster } if fetching.marked && nonce == self.watch.marks => {
                        fetching.heard = self.now.steady;
                        fetching.welcome = Some((tip, roster));
                    }
                    _ => return Ok(()),
                }
                self.proceed()
            }
            _ => Ok(()),
        }
    }

    fn take_checkpoints(&mut self, chain: Vec<Bytes>) -> Result<(), StoreError> {
        let checkpoints = chain.iter().cloned().map(Checkpoint::decode).collect::<Result<Vec<_>, _>>()?;
        if checkpoints.last().is_some_and(|last| self.may_have_parted_from(last)) {
            self.supersede()?;
        } else if chain.len() > 1 && self.history.tip != Tip::default() {
            // The chain may begin before this log ends, and a crash half-way must not leave a gap.
            self.history.store.start_over()?;
        }
        for (checkpoint, bytes) in checkpoints.iter().zip(chain) {
            self.history.save_checkpoint(checkpoint, bytes)?;
        }
        self.history.reload()
    }

    /// Asks for whatever comes next.
    fn proceed(&mut self) -> Step {
        let Phase::Fetching(fetching) = &mut self.phase else { return Ok(()) };
        let (donor, tip, checkpoint) = (fetching.donor, self.history.tip, self.history.checkpoint.index);
        match &fetching.welcome {
            Some((at, _)) if *at == tip => return self.finish_if_complete(),
            Some((at, _)) if at.index <= tip.index => return self.seek(),
            Some((at, _)) => {
                let until = Some(at.index);
                self.tell(donor, Direct::Fetch { tip, checkpoint, until });
            }
            None if !fetching.caught_up => self.tell(donor, Direct::Fetch { tip, checkpoint, until: None }),
            None if !fetching.marked && self.history.store.share()? => {
                fetching.marked = true;
                self.watch.marks += 1;
                let mut seat = self.seat.clone();
                if seat.duty == Duty::Ready {
                    seat.duty = Duty::Joining;
                }
                let promised = self.history.store.promised()?;
                self.publish(Control::Mark { nonce: self.watch.marks, seat, donor, promised });
            }
            None => {}
        }
        Ok(())
    }

    fn finish_if_complete(&mut self) -> Step {
        let Phase::Fetching(fetching) = &mut self.phase else { return Ok(()) };
        if fetching.queue.is_none() || fetching.welcome.as_ref().is_none_or(|(at, _)| *at != self.history.tip) {
            return Ok(());
        }
        let (Some(queue), Some((_, roster))) = (fetching.queue.take(), fetching.welcome.take()) else { return Ok(()) };
        self.roster = *roster;
        self.watch.failed_fetches = 0;
        self.begin_serving()?;
        for queued in queue {
            match queued {
                Queued::View(view) => self.view(view),
                Queued::Record(from, bytes) => self.record(from, bytes),
            }
        }
        Ok(())
    }

    /// More than the log has grown since the joiner last asked, or it would never reach the end.
    fn batch_for(&mut self, joiner: Member) -> usize {
        let size = self.history.store.size();
        self.watch.donated.retain(|member, _| self.view.contains(*member));
        let growth = size.saturating_sub(self.watch.donated.insert(joiner, size).unwrap_or(size));
        BATCH + (2 * growth).min(MAX_BATCH) as usize
    }

    fn donate(&mut self, to: Member, after: Tip, checkpoint: Index, until: Option<Index>) -> Step {
        // The joiner's own checkpoint may be that of a replica that had gone wrong.
        let is_outdated = until.is_none() && checkpoint < self.history.checkpoint.index;
        let answer = match self.history.contains(after)?.filter(|is_shared| !(*is_shared && is_outdated)) {
            Some(false) => Direct::Diverged { after },
            None => Direct::Checkpoints { after, chain: self.history.store.checkpoints_after(Tip::default())? },
            Some(true) => {
                let last = until.unwrap_or(self.history.tip.index);
                let batch = self.batch_for(to);
                let mut entries = self.history.store.read(after.index.next(), batch)?;
                entries.retain(|entry| entry.tip.index <= last);
                let end = entries.last().is_none_or(|entry| entry.tip.index == last);
                Direct::Entries { after, entries, end }
            }
        };
        self.tell(to, answer);
        Ok(())
    }
}
