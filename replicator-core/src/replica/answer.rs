//! Sending and keeping replies, and comparing them with those that clients saw.

use super::oneway::word_for;
use super::replies::Kept;
use super::run::{Awaited, Purpose, Run};
use super::{Action, Exit, Replica, Step};
use crate::effect::{Effect, EffectKind, UNCHECKED};
use crate::ids::{CallId, ConnId, Member, Tip};
use crate::roster::Duty;
use crate::store::Store;
use crate::wire::{Outcome, Reply, Seen};
use giop::{Digest, Message};
use knobs::{Durability, Style};
use std::time::Duration;

/// With fewer replicas up, a reply still needs two that agree.
const MIN_VOTERS: usize = 3;
/// A second copy of a reply this large slows the caller more than it can help, unless the leader's fails to come.
const LARGE_REPLY: usize = 64 << 10;
/// Longer than a caller takes to report what its client has seen.
const WITHHELD_FOR: Duration = Duration::from_millis(50);

impl<S: Store> Replica<S> {
    pub(super) fn conclude(&mut self, run: Run, reply: Option<Message>) {
        let Purpose::Call { id, index, ordinal, awaited } = run.purpose else { return };
        let operation = run.message.operation();
        // The client of a oneway is not told that it was turned away, so a replay must not leave it out.
        let is_unheard = awaited == Awaited::Nothing && reply.as_ref().is_some_and(Message::is_rejection);
        let is_checked =
            !self.history.ledger.policy.unchecked.matches(operation) && awaited != Awaited::Word && !is_unheard;
        let digest_of = if run.moment.is_revised { Digest::with_tail } else { Digest::of };
        let digest =
            reply.as_ref().filter(|_| is_checked).map(|reply| digest_of(reply, operation, &self.options.types));
        let is_rejection = awaited == Awaited::Reply && reply.as_ref().is_some_and(Message::is_rejection);
        let outcome = match (reply, awaited) {
            (None, _) => Outcome::Dropped,
            (Some(reply), Awaited::Reply) => Outcome::Answer(reply.into_bytes()),
            (reply, Awaited::Word) => Outcome::Answer(word_for(&run.message, reply).into_bytes()),
            (Some(_), Awaited::Nothing) => Outcome::Done,
        };
        let operation = String::from_utf8_lossy(operation).into_owned();
        if self.history.ledger.setting.style == Style::Voting && !digest.is_some_and(Digest::is_typed) {
            self.notes.untyped(&operation, &self.options.types);
        }
        if !run.has_given_word {
            let digest = digest.map_or(0, Digest::to_bits);
            self.keep(
                id,
                index.is_some(),
                Kept { outcome, digest, ordinal, operation, index: index.unwrap_or_default(), is_rejection },
            );
        }
        if self.executor.ledger.connections.contains_key(&id.conn) {
            return;
        }
        self.executor.replies.kept.remove(&id);
        self.hang_up_if_unused(id.conn);
    }

    pub(super) fn keep(&mut self, id: CallId, logged: bool, kept: Kept) {
        let waiting = self.executor.waiting.remove(&id);
        let is_large = matches!(&kept.outcome, Outcome::Answer(bytes) if bytes.len() >= LARGE_REPLY);
        match waiting {
            Some((to, tip)) if logged && (is_large && self.may_doze() || self.is_state_in_doubt()) => {
                self.withhold(to, id, tip);
            }
            Some((to, tip)) => self.reply(to, id, tip, kept.to_send()),
            None => {}
        }
        // A read-only request can simply run again.
        if logged || self.is_stateless() && waiting.is_some() {
            self.executor.replies.kept.insert(id, kept);
        }
    }

    fn withhold(&mut self, to: Member, id: CallId, tip: Tip) {
        self.executor.waiting.insert(id, (to, tip));
        self.executor.withheld.push_back((self.now.steady, id));
    }

    /// Sends the withheld replies that callers still wait for, once they can no longer count on the leader's.
    pub(super) fn send_withheld(&mut self) {
        if self.is_state_in_doubt() {
            return;
        }
        let (now, has_leader) = (self.now, self.may_doze());
        while let Some((_, id)) =
            self.executor.withheld.pop_front_if(|(since, _)| !has_leader || now.since(*since) >= WITHHELD_FOR)
        {
            if let Some((to, tip)) = self.executor.waiting.remove(&id) {
                self.send_kept(to, id, tip);
            }
        }
    }

    pub(super) fn send_kept(&mut self, to: Member, id: CallId, tip: Tip) -> bool {
        let Some(kept) = self.executor.replies.kept.get(&id) else { return false };
        if self.is_state_in_doubt() {
            self.withhold(to, id, tip);
        } else {
            self.executor.waiting.remove(&id);
            self.reply(to, id, tip, kept.to_send());
        }
        true
    }

    fn reply(&mut self, to: Member, id: CallId, tip: Tip, (digest, is_rejection, outcome): (u64, bool, Outcome)) {
        let setting = &self.history.ledger.setting;
        let is_vote = setting.style == Style::Voting;
        #[cfg(test)]
        let is_vote = is_vote && self.flaw != Some(super::Flaw::FirstVoteWins);
        let voters = match self.roster.ready().count() {
            ready if is_vote => ready.max(MIN_VOTERS),
            // It may come from a server that is shutting down, while the others run the request.
            ready if setting.style == Style::Active && is_rejection => ready,
            _ => 1,
        } as u8;
        let packet = Reply { held: self.held(id, tip), voters, digest, outcome }.encode();
        self.executor.reply_bytes.update(|bytes| bytes + (packet.head.len() + packet.body.len()) as u64);
        self.actions.push_back((tip.index, Action::Send { to, packet, call: Some(id) }));
    }

    /// Checks its own replies against those that the client saw, and forgets them.
    pub(super) fn compare(&mut self, conn: ConnId, seen: &[Seen]) -> Step {
        for seen in seen {
            if self.ending.is_spoilt() {
                break;
            }
            let id = CallId { conn, number: seen.number };
            let Some(kept) = self.executor.replies.kept.remove(&id) else { continue };
            let was_dropped = kept.outcome == Outcome::Dropped && self.skipped(id).is_none();
            if kept.digest != seen.digest && (kept.digest != 0 || was_dropped) && seen.digest != 0 {
                self.face_difference(id, &kept, Digest::from_bits(seen.digest))?;
            } else if seen.digest != 0 && kept.digest != 0 && !kept.is_rejection {
                self.executor.confirmed = self.executor.confirmed.max(kept.index);
            }
        }
        Ok(())
    }

    /// Whether it is too late to leave a request out, as when its caller was cut off before it could report.
    fn is_built_upon(&self, kept: &Kept) -> bool {
        let confirmed = self.executor.confirmed;
        kept.index <= self.history.checkpoint.index
            || confirmed > kept.index && !self.history.ledger.inquiries.is_in_doubt(confirmed)
    }

    fn face_difference(&mut self, id: CallId, kept: &Kept, original: Digest) -> Step {
        let (own, was_dropped) = (Digest::from_bits(kept.digest), kept.outcome == Outcome::Dropped);
        let (is_joining, ledger) = (self.seat.duty == Duty::Joining, &self.history.ledger);
        // The client of a oneway is not told that it was turned away, so it must run all the same.
        if !was_dropped && own.agrees_strictly(original) || kept.outcome == Outcome::Done && original.is_rejection() {
            return Ok(());
        }
        if original.is_rejection() && !own.is_rejection() && !was_dropped {
            if self.is_built_upon(kept) {
                self.announce(format!(
                    "a call of '{}' has run although a server that was shutting down told its client otherwise; later \
                     replies depend on it, so it stays",
                    kept.operation.escape_debug()
                ));
                return Ok(());
            }
            let can_rebuild = ledger.policy.durability != Durability::Memory || self.roster.seats.len() > 1;
            if self.is_me(self.roster.acting()) && can_rebuild && !ledger.skipped.contains_key(&id) {
                return self.undo_rejected(id, original);
            } else if can_rebuild
                && (ledger.skipped.contains_key(&id)
                    || self.roster.leader().is_none()
                    || is_joining && self.may_exit_follow()
                    || ledger.inquiries.is_in_doubt(kept.index))
            {
                return Err(Exit::Rebuild("it has run a call that its client was told had not run".into()));
            }
        } else if ledger.inquiries.is_in_doubt(kept.index) {
            let operation = kept.operation.escape_debug();
            self.announce(format!(
                "a reply to '{operation}' came from a server that was shutting down, and a replay gives another"
            ));
            return Ok(());
        }
        let which = match &*kept.operation {
            "" => format!("the LocateRequest after request {}", kept.ordinal),
            operation => format!("request {} ('{}')", kept.ordinal, operation.escape_debug()),
        };
        if is_joining {
            return Err(Exit::Refused(format!(
                "its reply to {which} differed from the original{}",
                why_it_differs(kept)
            )));
        }
        if was_dropped || !own.agrees(original) {
            self.retire(format!("its reply to {which} differed from the one that the client saw"));
        } else {
            let operation = kept.operation.escape_debug();
            self.announce(format!("replicas give different replies to '{operation}'; 'idl' would tell whose is wrong"));
        }
        // It counts for as long as this replica stays.
        self.report_effect(Effect::new(EffectKind::Difference, kept.operation.clone()));
        Ok(())
    }
}

fn why_it_differs(kept: &Kept) -> String {
    let reply = match &kept.outcome {
        Outcome::Answer(bytes) => Message::parse(bytes.clone()).ok(),
        Outcome::Dropped => return ": this server dropped the connection, so it cannot join".into(),
        _ => None,
    };
    if reply.is_some_and(|reply| reply.is_unknown_object()) {
        return ": this server says that the object does not exist, so it cannot join. If its object keys differ from \
                one start to the next, give it persistent object keys"
            .into();
    }
    format!(
        ", so the server is not deterministic and cannot join. If object references differ, give the server \
         persistent object keys. {UNCHECKED}"
    )
}
