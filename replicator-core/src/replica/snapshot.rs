//! Taking, storing and loading checkpoints, and the other calls that MEAD makes to its own server.

use super::run::{Purpose, Run};
use super::{Action, Exit, Moment, Replica, Step};
use crate::checkpoint::Checkpoint;
use crate::ids::{ConnId, Index, Member, Now, Tip};
use crate::roster::Duty;
use crate::store::{Store, StoreError};
use crate::wire::{Control, Part};
use bytes::Bytes;
use giop::{Message, ReplyStatus, Version};
use knobs::{StateSource, Style, show_duration};
use std::collections::VecDeque;
use std::time::Duration;

/// Updates between two full checkpoints.
const MAX_UPDATES: u32 = 16;
/// A stateless service logs only connections, and drops them in batches of this size.
const STATELESS_ENTRIES: u64 = 4096;
const JOINER_SILENT: Duration = Duration::from_millis(300);
const MAX_HELD: Duration = Duration::from_secs(60);
/// In units of `fault_timeout`.
const GET_STATE_PATIENCE: u32 = 5;
const SET_STATE_PATIENCE: Duration = Duration::from_secs(600);

pub enum Chore {
    Get {
        base: Option<Index>,
    },
    /// With the checkpoints still to be loaded after this one.
    Set(Box<Checkpoint>, VecDeque<Checkpoint>),
    IsAlive,
}

#[derive(Default)]
pub struct Snapshots {
    /// When the leader last took a checkpoint or released a batch, and at which entry and request.
    last: Duration,
    last_index: Index,
    last_requests: u64,
    /// How long that took. The next waits at least as long, so that the service always gets half the time.
    pub took: Option<Duration>,
    pub state_size: u64,
    has_news: bool,
    /// The checkpoint that the server's next update would follow, and how many updates precede it.
    chain: Option<(Index, u32)>,
    lacks_updates: bool,
    failures: u32,
    /// Its own checkpoint is on its way through the stream.
    in_flight: bool,
    joiner_heard: Option<Duration>,
    parts: Option<(Member, Vec<u8>)>,
    unsaved: VecDeque<(Checkpoint, Bytes)>,
    /// The switch from a passive style whose last checkpoint is owed, and when it came.
    switch: Option<(Index, Duration)>,
    is_backup_at_switch: bool,
    checked_alive: Duration,
    lacks_is_alive: bool,
    last_request_id: u32,
}

impl Snapshots {
    pub fn restart(&mut self, now: Now) {
        (self.last, self.checked_alive) = (now.steady, now.steady);
        (self.chain, self.in_flight, self.parts, self.switch) = (None, false, None, None);
        self.unsaved.clear();
    }

    pub fn start_new_chain(&mut self) {
        self.chain = None;
    }

    /// The last checkpoint may be that of a replica that has gone wrong, so the next is due at once.
    pub fn distrust_last(&mut self) {
        (self.last, self.chain) = (Duration::ZERO, None);
    }

    pub fn hold_for_joiner(&mut self, now: Now) {
        self.joiner_heard = Some(now.steady);
    }

    pub fn awaits_switch(&self) -> bool {
        self.switch.is_some() && self.is_backup_at_switch
    }

    /// A replica that lags keeps two chains at most: the oldest, which it reaches first, and the newest, from which it
    /// goes on if it is left alone.
    fn queue(&mut self, checkpoint: Checkpoint, bytes: Bytes) {
        if checkpoint.base.is_none() {
            let updates = self.unsaved.iter().skip(1).take_while(|(queued, _)| queued.base.is_some()).count();
            self.unsaved.truncate(1 + updates);
        }
        self.unsaved.push_back((checkpoint, bytes));
    }

    pub fn due_in(&self, now: Now, interval: Duration) -> Duration {
        let left = interval.saturating_sub(now.since(self.last)).max(Duration::from_millis(5));
        if self.has_news { left } else { Duration::MAX }
    }
}

fn trouble(reply: Option<&Message>) -> String {
    match reply.map(Message::system_exception) {
        None => "the server dropped the connection".into(),
        Some(Some(exception)) => format!("it raised {}", exception.name().escape_debug()),
        Some(None) => "it raised an exception".into(),
    }
}

fn is_not_offered(reply: Option<&Message>) -> bool {
    let exception = reply.and_then(Message::system_exception);
    exception.is_some_and(|exception| matches!(exception.name(), "BAD_OPERATION" | "NO_IMPLEMENT"))
}

impl<S: Store> Replica<S> {
    /// Called at the position of a change of style.
    pub(super) fn switch_style(&mut self, from: Style) {
        let (ledger, tip) = (&self.history.ledger, self.history.tip);
        match (from.is_passive(), ledger.setting.style.is_passive()) {
            (false, true) => (self.executor.batch, self.snapshots.switch) = (Some(tip.index), None),
            (true, false) if ledger.policy.state == StateSource::Checkpointable && self.roster.leader().is_some() => {
                self.snapshots.switch = Some((tip.index, self.now.steady));
                self.snapshots.is_backup_at_switch = !self.is_leader();
                #[cfg(test)]
                if self.flaw == Some(super::Flaw::SwitchSkipsCheckpoint) && !self.is_leader() {
                    self.executor.drop_ahead();
                    (self.executor.applied, self.executor.ledger) = (tip, ledger.clone());
                    self.snapshots.switch = None;
                }
            }
            _ => {}
        }
    }

    pub(super) fn leader_changed(&mut self) {
        // No last checkpoint will come from a primary that has died, so backups replay from the one that they have.
        self.snapshots.switch = None;
        self.snapshots.start_new_chain();
        self.send_withheld();
        if self.is_leader() {
            self.publish(Control::Batch(self.executor.finished()));
        }
    }

    pub(super) fn take_batch(&mut self, index: Index) {
        let ledger = &self.history.ledger;
        let replays = ledger.policy.state == StateSource::Replay && ledger.setting.style != Style::ColdPassive;
        if replays || self.seat.duty == Duty::Joining {
            self.executor.batch = self.executor.batch.max(Some(index.min(self.history.tip.index)));
        }
    }

    /// Starts a call of MEAD's own if one is due. The ORB is between two requests.
    pub(super) fn begin_chore(&mut self) -> Result<bool, Exit> {
        let is_cold =
            self.history.ledger.setting.style == Style::ColdPassive && self.is_ready() && !self.is_executing();
        if self.executor.applied.index < self.history.checkpoint.index && !is_cold {
            self.load_checkpoint()?;
            return Ok(true);
        }
        // A checkpoint would hide a fatal request, and keep the state of a server that it has begun to shut down.
        let is_in_doubt = self.history.ledger.inquiries.trial().is_some() || self.may_be_ending();
        if self.is_leader() && !is_in_doubt && self.is_checkpoint_due() {
            self.take_checkpoint();
            return Ok(true);
        }
        let is_due = self.now.since(self.snapshots.checked_alive) >= self.fault_timeout();
        if is_due && !self.snapshots.lacks_is_alive && self.seat.duty == Duty::Ready && self.executor.runs.is_empty() {
            self.snapshots.checked_alive = self.now.steady;
            if let Some(key) = self.executor.objects.as_ref().and_then(|objects| objects.monitor.clone()) {
                self.call_own(&key, "is_alive", None, Chore::IsAlive);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_checkpoint_due(&mut self) -> bool {
        let (ledger, snapshots, executor) = (&self.history.ledger, &mut self.snapshots, &self.executor);
        let (applied, waited) = (executor.applied.index, self.now.since(snapshots.last));
        let is_needed = ledger.policy.state != StateSource::Replay || ledger.setting.style == Style::WarmPassive;
        snapshots.has_news = is_needed && applied > snapshots.last_index.max(self.history.checkpoint.index);
        if !snapshots.has_news || snapshots.in_flight {
            return false;
        }
        let requests = executor.ledger.requests.saturating_sub(snapshots.last_requests);
        let is_time = waited >= ledger.setting.checkpoint_interval * (1 << snapshots.failures.min(4))
            || snapshots.failures == 0 && ledger.setting.checkpoint_every.is_some_and(|every| requests >= every);
        let is_switch = snapshots.switch.is_some_and(|(at, _)| applied >= at);
        let is_held =
            snapshots.joiner_heard.is_some_and(|heard| self.now.since(heard) < JOINER_SILENT) && waited < MAX_HELD;
        match ledger.policy.state {
            StateSource::Replay => is_time,
            StateSource::None => {
                snapshots.has_news = false;
                !is_held && applied.since(self.history.checkpoint.index) >= STATELESS_ENTRIES
            }
            // A concurrent call that is under way has left the state half changed.
            StateSource::Checkpointable => {
                (is_switch || is_time && !is_held && waited >= snapshots.took.unwrap_or_default())
                    && executor.runs.iter().all(|run| run.index().is_none())
            }
        }
    }

    fn take_checkpoint(&mut self) {
        let (snapshots, executor, policy) = (&mut self.snapshots, &self.executor, &self.history.ledger.policy);
        (snapshots.last, snapshots.switch) = (self.now.steady, None);
        (snapshots.last_index, snapshots.last_requests) = (executor.applied.index, executor.ledger.requests);
        match (policy.state, executor.objects.as_ref().and_then(|objects| objects.checkpoint.clone())) {
            (StateSource::Replay, _) => self.publish(Control::Batch(self.executor.finished())),
            (StateSource::None, _) => self.send_checkpoint(None, Bytes::new()),
            (StateSource::Checkpointable, None) => self.checkpoint_failed("get_state", "no object is named".into()),
            (StateSource::Checkpointable, Some(key)) => {
                let may_update = |&(base, updates): &(Index, u32)| {
                    policy.incremental
                        && !snapshots.lacks_updates
                        && updates < MAX_UPDATES
                        && base == self.history.checkpoint.index
                };
                let base = snapshots.chain.filter(may_update).map(|(base, _)| base);
                self.call_own(&key, if base.is_some() { "get_update" } else { "get_state" }, None, Chore::Get { base });
            }
        }
    }

    fn call_own(&mut self, key: &[u8], operation: &str, argument: Option<&[u8]>, chore: Chore) {
        self.snapshots.last_request_id = self.snapshots.last_request_id.wrapping_add(2);
        let message = Message::request(Version::V1_2, self.snapshots.last_request_id, key, operation, argument);
        let moment = Moment { time: self.horizon().time, is_revised: true, is_loose: true, ..Moment::default() };
        self.begin(self.new_run(ConnId::CONTROL, Purpose::Chore(chore), message, moment));
    }

    fn send_checkpoint(&mut self, base: Option<Index>, state: Bytes) {
        let (tip, snapshots) = (self.executor.applied, &mut self.snapshots);
        let updates = snapshots.chain.filter(|_| base.is_some()).map_or(0, |(_, updates)| updates + 1);
        (snapshots.chain, snapshots.failures) = (Some((tip.index, updates)), 0);
        if !self.is_serving() {
            return;
        }
        self.snapshots.in_flight = true;
        let recent = if self.options.hosts.len() > 1 { self.history.recent(tip.index) } else { Vec::new() };
        let (ledger, replies) = (self.executor.ledger.clone(), self.executor.replies.clone());
        let (latest_time, peers) = (self.executor.latest_time, self.outcalls.peers().clone());
        for part in Part::split(Checkpoint { tip, base, ledger, replies, latest_time, peers, recent, state }.encode()) {
            self.act(Action::Publish(part));
        }
    }

    fn checkpoint_failed(&mut self, operation: &str, why: String) {
        (self.snapshots.chain, self.snapshots.last_index) = (None, Index(0));
        self.snapshots.failures += 1;
        self.announce(format!("{operation} failed: {why}; the older checkpoint and the log are kept"));
    }

    pub(super) fn take_part(&mut self, from: Member, Part { offset, total, bytes }: Part) {
        let snapshots = &mut self.snapshots;
        if from == self.view.me && offset + bytes.len() == total {
            (snapshots.in_flight, snapshots.took) = (false, Some(self.now.since(snapshots.last)));
        }
        if offset == 0 && self.roster.seat(from).is_some() {
            snapshots.parts = Some((from, Vec::new()));
        }
        let follows = |(sender, so_far): &&mut (Member, Vec<u8>)| *sender == from && so_far.len() == offset;
        let Some((_, so_far)) = snapshots.parts.as_mut().filter(follows) else { return };
        so_far.extend_from_slice(&bytes);
        let Some((_, whole)) = snapshots.parts.take_if(|(_, so_far)| so_far.len() >= total) else { return };
        let whole = Bytes::from(whole);
        match Checkpoint::decode(whole.clone()) {
            Ok(checkpoint) => snapshots.queue(checkpoint, whole),
            Err(error) => self.note(error.to_string()),
        }
    }

    /// Saving drops the log before the checkpoint, so it waits while the executor still needs that.
    pub(super) fn save_checkpoints(&mut self) -> Step {
        while let Some((checkpoint, _)) = self.snapshots.unsaved.front() {
            let (at, executor) = (checkpoint.tip.index, &self.executor);
            let in_request = executor.runs.iter().filter_map(Run::index).any(|index| index <= at);
            // A joiner that loaded each newer one would never end, if loading takes longer than the interval.
            let is_catching_up = self.seat.duty == Duty::Joining
                && executor.has_goal()
                && !self.pace.has_given_up()
                && self.roster.leader().is_some();
            if in_request || executor.applied.index < at && (is_catching_up || self.is_ready() && self.is_executing()) {
                break;
            }
            let Some((checkpoint, bytes)) = self.snapshots.unsaved.pop_front() else { break };
            let last = self.history.checkpoint.index;
            if at > last
                && checkpoint.base.is_none_or(|base| base == last)
                && self.history.contains(checkpoint.tip)? == Some(true)
            {
                if checkpoint.base.is_none() {
                    self.snapshots.state_size = checkpoint.state.len() as u64;
                }
                self.history.save_checkpoint(&checkpoint, bytes)?;
            }
            self.snapshots.switch.take_if(|(switch, _)| *switch <= at);
        }
        Ok(())
    }

    fn load_checkpoint(&mut self) -> Step {
        let applied = self.executor.applied;
        let chain = self.history.store.checkpoints_after(applied)?.into_iter().map(Checkpoint::decode);
        self.load_next(chain.collect::<Result<_, _>>().map_err(StoreError::from)?)
    }

    fn load_next(&mut self, mut chain: VecDeque<Checkpoint>) -> Step {
        let Some(checkpoint) = chain.pop_front() else {
            return Err(Exit::Refused("its log begins after a checkpoint that is missing".into()));
        };
        if checkpoint.ledger.policy.state == StateSource::None {
            return self.loaded(checkpoint, chain);
        }
        let Some(key) = self.executor.objects.as_ref().and_then(|objects| objects.checkpoint.clone()) else {
            return Err(Exit::Refused(
                "its history begins with a checkpoint, but the file names no checkpoint object".into(),
            ));
        };
        let (state, operation) =
            (checkpoint.state.clone(), if checkpoint.base.is_some() { "set_update" } else { "set_state" });
        self.call_own(&key, operation, Some(&state), Chore::Set(Box::new(checkpoint), chain));
        Ok(())
    }

    fn loaded(&mut self, checkpoint: Checkpoint, rest: VecDeque<Checkpoint>) -> Step {
        let executor = &mut self.executor;
        executor.drop_ahead();
        (executor.applied, executor.ledger, executor.replies) = (checkpoint.tip, checkpoint.ledger, checkpoint.replies);
        executor.latest_time = checkpoint.latest_time;
        self.load_peers(checkpoint.peers);
        self.snapshots.start_new_chain();
        self.hang_up_closed();
        let waiting: Vec<(_, (Member, Tip))> = self.executor.waiting.iter().map(|(id, to)| (*id, *to)).collect();
        for (id, (to, tip)) in waiting {
            self.send_kept(to, id, tip);
        }
        if rest.is_empty() { Ok(()) } else { self.load_next(rest) }
    }

    pub(super) fn end_chore(&mut self, chore: Chore, reply: Option<Message>) -> Step {
        let reply = reply.as_ref();
        let success = reply.filter(|reply| reply.reply_status() == Some(ReplyStatus::NoException));
        match chore {
            Chore::Get { base } => match success.map(Message::octets) {
                Some(Ok(state)) => self.send_checkpoint(base, state),
                Some(Err(error)) => {
                    self.checkpoint_failed("get_state", format!("its result is no sequence<octet>: {error}"))
                }
                None if base.is_some() => {
                    self.snapshots.lacks_updates = is_not_offered(reply);
                    self.snapshots.start_new_chain();
                    self.announce(format!("get_update failed: {}; taking a full checkpoint", trouble(reply)));
                    self.take_checkpoint();
                }
                None => self.checkpoint_failed("get_state", trouble(reply)),
            },
            Chore::Set(checkpoint, rest) if success.is_some() => return self.loaded(*checkpoint, rest),
            Chore::Set(checkpoint, _) => {
                let operation = if checkpoint.base.is_some() { "set_update" } else { "set_state" };
                return Err(Exit::Refused(format!("{operation} failed: {}", trouble(reply))));
            }
            Chore::IsAlive => match success.map(Message::boolean) {
                Some(Ok(true)) => {}
                Some(Ok(false)) => self.retire("its is_alive returned false".into()),
                _ => self.snapshots.lacks_is_alive = true,
            },
        }
        Ok(())
    }

    pub(super) fn mind_chores(&mut self) -> Step {
        let (fault_timeout, ledger) = (self.fault_timeout(), &self.history.ledger);
        let is_overdue =
            self.now.since(self.snapshots.last) > (ledger.setting.checkpoint_interval * 10).max(MAX_HELD / 6);
        if is_overdue
            && self.snapshots.has_news
            && ledger.policy.state == StateSource::Checkpointable
            && self.is_leader()
            && let Some(run) = self.executor.runs.iter().find(|run| !run.alone && run.index().is_some())
        {
            let operation = run.message.operation().escape_ascii();
            self.announce(format!(
                "no checkpoint can be taken while '{operation}' is under way; if it changes no state, list it under \
                 'read_only'"
            ));
        }
        // The primary may be unable to take its last checkpoint, and the log serves as well.
        self.snapshots.switch.take_if(|(_, since)| self.now.since(*since) >= fault_timeout);
        let runs = &mut self.executor.runs;
        let Some(place) = runs.iter().position(|run| run.conn == ConnId::CONTROL) else { return Ok(()) };
        let waited = self.now.since(runs[place].since);
        let patience = fault_timeout * GET_STATE_PATIENCE * (1 << self.snapshots.failures.min(4))
            + self.snapshots.took.unwrap_or_default() * 2;
        let silence = || format!("it has not returned after {}", show_duration(Duration::from_secs(waited.as_secs())));
        match runs[place].purpose {
            Purpose::Chore(Chore::Get { .. }) if waited >= patience => {
                runs.remove(place);
                self.hang_up(ConnId::CONTROL);
                self.snapshots.last = self.now.steady;
                self.checkpoint_failed("get_state", silence());
            }
            Purpose::Chore(Chore::IsAlive) if waited >= fault_timeout => {
                runs.remove(place);
                self.hang_up(ConnId::CONTROL);
                self.snapshots.checked_alive = self.now.steady;
                self.retire("its is_alive did not return".into());
            }
            Purpose::Chore(Chore::Set(..)) if waited >= SET_STATE_PATIENCE => {
                return Err(Exit::Refused(format!("set_state failed: {}", silence())));
            }
            _ => {}
        }
        Ok(())
    }
}
