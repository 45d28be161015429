//! Oneways: when one has run, and what a client that waits for word of one is told.
//!
//! A oneway is rewritten to ask for a reply, which marks its end. Some ORBs go by their IDL and send none. Then the
//! sign is that the thread which has read the request waits for the next.

use super::replies::Kept;
use super::run::{Progress, Run};
use super::{Replica, Step};
use crate::ids::Cause;
use crate::store::Store;
use crate::wire::Outcome;
use giop::Message;
use std::collections::BTreeMap;
use std::time::Duration;

/// A thread may also wait for requests in the middle of one, as while it makes a call.
const IN_CASE_NESTED: Duration = Duration::from_millis(50);
/// The thread that has read the request may have handed it to another.
const IN_CASE_HANDED_OVER: Duration = Duration::from_secs(1);
/// Time for the ORB to forward or reject a request, which a client that syncs with the server must be told.
const TO_REJECT: Duration = Duration::from_millis(20);
const MAX_OPERATIONS: usize = 1024;

/// What the ORB has been seen to do.
#[derive(Default)]
pub struct Habits {
    /// The thread that has read a request has also replied to it.
    runs_where_it_reads: bool,
    /// For each oneway operation, whether it was answered.
    answers: BTreeMap<Vec<u8>, bool>,
}

impl Habits {
    pub fn learn(&mut self, operation: &[u8], is_answered: bool) {
        if self.answers.get(operation) != Some(&is_answered) && self.answers.len() < MAX_OPERATIONS {
            self.answers.insert(operation.to_vec(), is_answered);
        }
    }

    /// For how long the reader of a oneway must have waited for more before the oneway counts as done.
    fn patience(&self, run: &Run) -> Duration {
        match (self.answers.get(run.message.operation()), self.runs_where_it_reads) {
            (Some(true), _) => Duration::MAX,
            (Some(false), true) if !run.has_called => Duration::ZERO,
            (_, true) => IN_CASE_NESTED,
            // An ORB with a pool that answers some oneways answers them all.
            (None, false) if self.answers.values().any(|is_answered| *is_answered) => Duration::MAX,
            (None, false) => IN_CASE_HANDED_OVER,
            (Some(false), false) => IN_CASE_NESTED,
        }
    }
}

/// What the client of a oneway that syncs with the server is told, given the reply to the operation if there is one.
pub fn word_for(request: &Message, reply: Option<Message>) -> Message {
    reply
        .filter(|reply| reply.is_redirection() || reply.is_rejection())
        .unwrap_or_else(|| Message::reply_to(request, None))
}

impl<S: Store> Replica<S> {
    /// A reply has come from the thread that had read its request.
    pub fn reader_replied(&mut self) {
        self.executor.habits.runs_where_it_reads = true;
    }

    /// The thread that has read a oneway has begun or ceased to wait for further requests.
    pub fn reader_waits(&mut self, cause: Cause, is_waiting: bool) {
        if let Some(run) = self.executor.runs.iter_mut().find(|run| run.moment.cause == Some(cause)) {
            run.idle_since = is_waiting.then(|| run.idle_since.unwrap_or(self.now.steady));
        }
        self.guarded(Self::mind_oneways);
    }

    pub(super) fn mind_oneways(&mut self) -> Step {
        let is_done = |this: &Self, run: &Run| {
            matches!(run.progress, Progress::Running)
                && run.idle_since.is_some_and(|since| this.now.since(since) >= this.executor.habits.patience(run))
                && !this.outcalls.has_pending(run.moment.cause)
        };
        while let Some(place) = self.executor.runs.iter().position(|run| is_done(self, run)) {
            self.executor.runs[place].progress = Progress::Unanswered;
            self.finish(place)?;
        }
        let (now, may_answer) = (self.now, !self.is_ending());
        let is_due = |run: &&mut Run| {
            may_answer
                && run.owes_word()
                && matches!(run.progress, Progress::Running)
                && now.since(run.since) >= TO_REJECT
        };
        while let Some(run) = self.executor.runs.iter_mut().find(is_due) {
            run.has_given_word = true;
            let outcome = Outcome::Answer(word_for(&run.message, None).into_bytes());
            if let (Some(id), is_logged) = (run.call(), run.index().is_some()) {
                self.keep(id, is_logged, Kept::unchecked(outcome));
            }
        }
        Ok(())
    }
}
