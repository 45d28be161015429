//! The real connection behind one of the ORB's: any number of calls under way on it, and the peer's calls back.

use super::super::Holder;
use super::connection::{Break, Connection};
use crate::hub::{Hub, explain};
use crate::{Client, Place, clock};
use giop::{Completion, Kind, Message, context};
use group::descriptor::Kept;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use replicator_core::wire::{Answer, Contexts, Target};
use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc::{Receiver, TryRecvError};
use std::sync::{Arc, Weak};
use std::time::Duration;

const RETRY: Duration = Duration::from_millis(20);
/// A server may close a connection just as a request is on its way, but not again and again.
const MAX_REFUSALS: u32 = 3;

pub struct Call {
    ticket: u64,
    request: Message,
    contexts: Contexts,
    /// Until then it is made again whatever became of it, because the other side drops repeats.
    repeatable_until: Duration,
    refusals: u32,
    may_have_run: bool,
}

impl Call {
    pub fn new(ticket: u64, request: Message, contexts: Contexts, patience: Duration) -> Self {
        Self {
            ticket,
            request,
            contexts,
            repeatable_until: clock::steady() + patience,
            refusals: 0,
            may_have_run: false,
        }
    }

    fn failure(&self) -> Answer {
        let (name, completed) =
            if self.may_have_run { ("COMM_FAILURE", Completion::Maybe) } else { ("TRANSIENT", Completion::No) };
        Answer { is_broken: true, ..Message::exception_for(&self.request, name, completed).into_bytes().into() }
    }
}

pub struct Wire {
    hub: Weak<Hub<Holder>>,
    place: Arc<Place>,
    target: Target,
    peer: Option<Connection>,
    /// The size of the contexts that the peer has been given on this connection.
    given: usize,
    code_sets: Option<Vec<u8>>,
    unsent: VecDeque<Call>,
    /// The one that is partly written.
    sending: Option<Call>,
    sent: Vec<Call>,
    /// A connection to its own service, through which the peer's requests reach every replica in order.
    service: Option<(Connection, Client)>,
    buffer: Vec<u8>,
}

impl Wire {
    pub fn new(hub: Weak<Hub<Holder>>, place: Arc<Place>, target: Target) -> Self {
        let (peer, given, code_sets, unsent, sending, sent, service) = Default::default();
        Self { hub, place, target, peer, given, code_sets, unsent, sending, sent, service, buffer: vec![0; 16 << 10] }
    }

    pub fn run(mut self, calls: &Receiver<Call>, bell: &Kept<OwnedFd>) {
        loop {
            let _ = nix::unistd::read(&**bell, &mut [0; 8]);
            let is_wanted = loop {
                match calls.try_recv() {
                    Ok(call) => self.unsent.push_back(call),
                    Err(why) => break why == TryRecvError::Empty,
                }
            };
            // First, since that shows whether the peer has closed a connection that was idle.
            while let Err((trouble, is_orderly)) = self.receive().and_then(|()| self.send().map_err(|it| (it, false))) {
                self.recover(trouble, is_orderly);
            }
            let is_oneway = |call: &Call| !call.request.expects_reply() || call.repeatable_until > clock::steady();
            if !is_wanted && self.sending.is_none() && !self.unsent.iter().any(is_oneway)
                || self.hub.strong_count() == 0
            {
                return;
            }
            let connections = self.peer.iter().chain(self.service.iter().map(|(connection, _)| connection));
            let mut watched: Vec<_> = connections.map(Connection::interest).collect();
            watched.push(PollFd::new(bell.as_fd(), PollFlags::POLLIN));
            // An interruption only makes for an early look.
            let _ = poll(&mut watched, PollTimeout::NONE);
        }
    }

    fn limit(&self) -> usize {
        self.place.service.limits.max_message as usize
    }

    fn tell(&self, call: &Call, answer: Answer) {
        self.hub.upgrade().and_then(|hub| hub.drive(|holder, _| holder.replica.dialed(call.ticket, answer)));
    }

    fn announce(&self, text: String) {
        self.hub.upgrade().and_then(|hub| hub.drive(|holder, _| holder.replica.announce(text)));
    }

    /// With the trouble comes whether the peer has promised that it has acted on no request that it has not answered.
    fn receive(&mut self) -> Result<(), (Break, bool)> {
        while let Some(peer) = &mut self.peer
            && let Some(message) = peer.receive(&mut self.buffer).map_err(|trouble| (trouble, false))?
        {
            match message.kind() {
                Kind::Reply | Kind::LocateReply => {
                    if let Some(place) = self.sent.iter().position(|it| it.request.request_id() == message.request_id())
                    {
                        let call = self.sent.remove(place);
                        self.tell(&call, message.into_bytes().into());
                    }
                }
                Kind::Request | Kind::LocateRequest => self.pass_to_service(message),
                Kind::CloseConnection => return Err((Break::Closed, true)),
                Kind::MessageError => return Err((Break::Closed, false)),
                Kind::CancelRequest | Kind::Fragment => {}
            }
        }
        while let Some(((service, _), peer)) = self.service.as_mut().zip(self.peer.as_mut()) {
            match service.flush().and_then(|()| service.receive(&mut self.buffer)) {
                Ok(Some(reply)) if matches!(reply.kind(), Kind::Reply | Kind::LocateReply) => peer.queue(reply),
                Ok(Some(_)) => {}
                Ok(None) => break,
                // The peer would otherwise wait for its replies for ever.
                Err(_) => return Err((Break::Closed, false)),
            }
        }
        Ok(())
    }

    fn pass_to_service(&mut self, mut request: Message) {
        if self.service.is_none() {
            match self.connect_to_service() {
                Ok(service) => self.service = Some(service),
                Err(error) => self.announce(format!("a call back from {} cannot be served: {error}", self.target)),
            }
        }
        let Some((service, _)) = &mut self.service else {
            let refusal = Message::exception_for(&request, "TRANSIENT", Completion::No);
            return self
                .peer
                .iter_mut()
                .filter(|_| request.expects_reply())
                .for_each(|peer| peer.queue(refusal.clone()));
        };
        // The peer uses the code sets that this side chose for the connection.
        if let (Some(code_sets), None) = (&self.code_sets, request.context(context::CODE_SETS)) {
            request = request.with_context(context::CODE_SETS, code_sets);
        }
        service.queue(request);
    }

    fn connect_to_service(&self) -> Result<(Connection, Client), crate::Error> {
        let own = SocketAddr::from((Ipv4Addr::LOCALHOST, self.place.service.endpoints[0].port));
        let peer = if let Target::Plain(address) | Target::Service(address) = self.target { address } else { own };
        let client = Client::start(&self.place)?;
        let (socket, end) = client.connect(peer, own)?;
        socket.go_plain();
        Ok((Connection::new(end.into(), self.limit())?, client))
    }

    fn send(&mut self) -> Result<(), Break> {
        loop {
            if let Some(peer) = &mut self.peer {
                peer.flush()?;
                if !peer.is_flushed() {
                    return Ok(());
                }
            }
            match self.sending.take() {
                Some(call) if call.request.expects_reply() => self.sent.push(call),
                Some(call) => self.tell(&call, Answer::default()),
                None => {}
            }
            let Some(call) = self.unsent.pop_front() else { return Ok(()) };
            let mut request = call.request.clone();
            if request.kind() == Kind::Request && call.contexts.size() > self.given {
                (request, self.given) = (call.contexts.restore(request), call.contexts.size());
                self.code_sets = request.context(context::CODE_SETS).map(<[u8]>::to_vec);
            }
            self.sending = Some(call);
            let peer = self.peer.take().map_or_else(|| Connection::open(&self.target, self.limit()), Ok);
            self.peer.insert(peer.map_err(|_| Break::Closed)?).queue(request);
        }
    }

    /// The connection is gone. Each call that was on it is made again if that is safe, and fails if not.
    fn recover(&mut self, trouble: Break, is_orderly: bool) {
        (self.peer, self.service, self.given) = (None, None, 0);
        let mut calls = std::mem::take(&mut self.sent);
        calls.iter_mut().for_each(|call| call.may_have_run |= !is_orderly);
        if let (Break::Garbled(error), Some(call)) = (&trouble, calls.first()) {
            let operation = call.request.operation().escape_ascii();
            self.announce(format!("the reply to '{operation}' from {} is lost: {}", self.target, explain(error)));
            // It would be the same again.
            calls.iter_mut().for_each(|call| call.repeatable_until = Duration::ZERO);
        }
        calls.extend(self.sending.take());
        let is_patient = |call: &Call| clock::steady() < call.repeatable_until && self.hub.strong_count() > 0;
        if calls.iter().any(is_patient) {
            std::thread::sleep(RETRY);
        }
        let mut again = Vec::new();
        for mut call in calls {
            call.refusals += 1;
            if is_patient(&call) || !call.may_have_run && call.refusals < MAX_REFUSALS {
                again.push(call);
            } else {
                self.tell(&call, call.failure());
            }
        }
        again.into_iter().rev().for_each(|call| self.unsent.push_front(call));
    }
}
