//! Making a replica's outgoing calls for real, over TCP, on a thread for each connection that the ORB has opened.

use super::Holder;
use crate::clock;
use bytes::Bytes;
use giop::{Completion, Framer, Kind, Message};
use group::descriptor::Kept;
use replicator_core::replica::Line;
use replicator_core::wire::{Contexts, Target};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

const CONNECT: Duration = Duration::from_secs(10);
/// How often a thread that waits for a reply looks whether anyone still wants it.
const LOOK_UP: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(20);
/// A server may close a connection just as a request is on its way, but not again and again.
const MAX_REFUSALS: u32 = 3;

/// Its thread ends when this is dropped and the calls at hand are made.
pub struct Dialer {
    calls: Sender<(u64, Message, Duration)>,
    _is_wanted: Arc<()>,
}

struct Wire {
    address: SocketAddr,
    limit: usize,
    contexts: Contexts,
    /// Gone once the ORB has closed its connection.
    is_wanted: Weak<()>,
    open: Option<(Kept<TcpStream>, Framer)>,
}

enum Failure {
    /// The server has not acted on the request.
    NotMade,
    Unknown,
    /// Its reply cannot be read, and would be the same again.
    Garbled(giop::Error),
}

fn unknown_outcome(request: &Message) -> Bytes {
    Message::exception_for(request, "COMM_FAILURE", Completion::Maybe).into_bytes()
}

impl Wire {
    /// For as long as `patience`, the call is made again whatever became of it: the other side drops repeats.
    fn call(&mut self, request: &Message, patience: Duration) -> Result<Bytes, giop::Error> {
        self.contexts.learn(request);
        let (start, mut refusals, mut may_have_run) = (clock::steady(), 0, false);
        loop {
            match self.attempt(request) {
                Ok(reply) => return Ok(reply),
                Err(Failure::Garbled(error)) => {
                    self.open = None;
                    return Err(error);
                }
                Err(Failure::NotMade) => refusals += 1,
                Err(Failure::Unknown) => may_have_run = true,
            }
            self.open = None;
            if clock::steady() - start < patience {
                std::thread::sleep(RETRY);
            } else if may_have_run {
                return Ok(unknown_outcome(request));
            } else if refusals >= MAX_REFUSALS {
                return Ok(Message::exception_for(request, "TRANSIENT", Completion::No).into_bytes());
            }
        }
    }

    fn connect(&self) -> io::Result<(Kept<TcpStream>, Framer)> {
        let stream = TcpStream::connect_timeout(&self.address, CONNECT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(LOOK_UP))?;
        socket2::SockRef::from(&stream).set_keepalive(true)?;
        Ok((Kept::new(stream), Framer::new(self.limit)))
    }

    fn attempt(&mut self, request: &Message) -> Result<Bytes, Failure> {
        // An idle connection has nothing to read, unless the server has closed it.
        let is_quiet = |(stream, _): &(Kept<TcpStream>, Framer)| {
            let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
            let peeked =
                socket2::SockRef::from(&**stream).recv_with_flags(&mut [std::mem::MaybeUninit::uninit()], flags);
            peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        };
        let open =
            self.open.take().filter(is_quiet).map_or_else(|| self.connect(), Ok).map_err(|_| Failure::NotMade)?;
        let (stream, framer) = self.open.insert(open);
        stream.write_all(self.contexts.restore(request.clone()).bytes()).map_err(|_| Failure::NotMade)?;
        let mut buffer = vec![0; 16 << 10];
        while request.expects_reply() {
            match framer.pop().map_err(Failure::Garbled)? {
                Some(reply) if reply.kind() == Kind::Reply && reply.request_id() == request.request_id() => {
                    return Ok(reply.into_bytes());
                }
                Some(message) if message.kind() == Kind::CloseConnection => return Err(Failure::NotMade),
                Some(_) => {}
                None => match stream.read(&mut buffer) {
                    Ok(count @ 1..) => framer.push(&buffer[..count]),
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) if error.kind() == ErrorKind::WouldBlock && self.is_wanted.strong_count() > 0 => {}
                    _ => return Err(Failure::Unknown),
                },
            }
        }
        Ok(Bytes::new())
    }
}

impl Holder {
    pub(super) fn dial(&mut self, line: Line, ticket: u64, target: Target, request: Message) {
        let (address, patience) = match target {
            Target::Service(address) if request.context(giop::context::FT_REQUEST).is_some() => {
                (address, self.place.service.policy.recovery_timeout)
            }
            Target::Service(address) | Target::Plain(address) => (address, Duration::ZERO),
            Target::Client(_) => return,
        };
        let dialer = match self.dialers.remove(&line.0) {
            Some(dialer) => Ok(dialer),
            None => self.start_dialer(address),
        };
        let unmade = Message::exception_for(&request, "NO_RESOURCES", Completion::No).into_bytes();
        match dialer.ok().filter(|dialer| dialer.calls.send((ticket, request, patience)).is_ok()) {
            Some(dialer) if self.purposes.contains_key(&crate::hub::Key(line.0)) => {
                drop(self.dialers.insert(line.0, dialer))
            }
            Some(_) => {}
            None => self.replica.dialed(ticket, unmade),
        }
    }

    fn start_dialer(&self, address: SocketAddr) -> io::Result<Dialer> {
        let ((sender, calls), is_wanted) = (channel(), Arc::new(()));
        let limit = self.place.service.limits.max_message as usize;
        let (hub, mut wire) = (
            self.hub.clone(),
            Wire { address, limit, contexts: Contexts::default(), open: None, is_wanted: Arc::downgrade(&is_wanted) },
        );
        group::thread::spawn("dial", 512 << 10, move || {
            for (ticket, request, patience) in calls {
                let reply = wire.call(&request, patience);
                let Some(hub) = hub.upgrade() else { continue };
                hub.drive(|holder, _| {
                    let reply = reply.unwrap_or_else(|error| {
                        let (operation, why) = (request.operation().escape_ascii(), crate::hub::explain(&error));
                        holder.replica.announce(format!("the reply to '{operation}' from {address} is lost: {why}"));
                        unknown_outcome(&request)
                    });
                    holder.replica.dialed(ticket, reply);
                });
            }
        })?;
        Ok(Dialer { calls: sender, _is_wanted: is_wanted })
    }
}
