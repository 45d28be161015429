//! From a byte stream to whole messages.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use crate::cdr::Reader;
use crate::frame::{self, Frame, HEADER_LEN};
use crate::header::Header;
use crate::{Error, Kind, Message};

/// Each unfinished message costs more than its bytes, so their number is bounded too.
const MAX_INTERLEAVED: usize = 4096;
/// A header and the request id that may be needed to tell where the part belongs.
const PREFIX_LEN: usize = HEADER_LEN + 4;

/// Cuts one direction of a connection into messages, each with all its fragments.
///
/// Bytes are copied straight into the message that they belong to, and memory grows only as they arrive. An idle
/// framer holds none. Messages come out in the order in which they were completed.
///
/// ```
/// let mut framer = giop::Framer::new(1 << 20);
/// framer.push(b"GET / HTTP/1.1\r\n");
/// assert_eq!(framer.pop(), Err(giop::Error::NotGiop(giop::Protocol::Http)));
/// ```
#[derive(Debug)]
pub struct Framer {
    limit: usize,
    /// The start of the next part, until there is enough to tell where it belongs.
    prefix: [u8; PREFIX_LEN],
    prefix_len: usize,
    current: Option<Part>,
    /// Messages that await a fragment, by request id; GIOP 1.1 has one at most, under `None`.
    waiting: BTreeMap<Option<u32>, Vec<u8>>,
    waiting_bytes: usize,
    /// The oldest whole message is kept apart, which spares the usual case a queue.
    next: Option<Message>,
    later: VecDeque<Message>,
    whole_bytes: usize,
    error: Option<Error>,
}

/// The part that is arriving.
#[derive(Debug)]
struct Part {
    frame: Frame,
    id: Option<u32>,
    /// The message so far, earlier parts included.
    message: Vec<u8>,
    missing: usize,
}

impl Framer {
    /// A framer that holds at most `limit` bytes of unfinished messages, and so takes none that is longer.
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            prefix: [0; PREFIX_LEN],
            prefix_len: 0,
            current: None,
            waiting: BTreeMap::new(),
            waiting_bytes: 0,
            next: None,
            later: VecDeque::new(),
            whole_bytes: 0,
            error: None,
        }
    }

    /// Takes the next bytes of the stream. After an error they are dropped.
    pub fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() && self.error.is_none() {
            if let Err(error) = self.advance(&mut bytes) {
                (self.prefix_len, self.current, self.waiting, self.waiting_bytes) = (0, None, BTreeMap::new(), 0);
                self.error = Some(error);
            }
        }
    }

    /// The next whole message. An error comes after the messages that preceded it, and then for ever.
    ///
    /// A `CancelRequest` comes out even if it dropped an unfinished request, which never does.
    pub fn pop(&mut self) -> Result<Option<Message>, Error> {
        let Some(message) = mem::replace(&mut self.next, self.later.pop_front()) else {
            return self.error.clone().map_or(Ok(None), Err);
        };
        if self.later.is_empty() {
            self.later = VecDeque::new();
        }
        self.whole_bytes -= message.bytes().len();
        Ok(Some(message))
    }

    /// The bytes that were pushed and have not come out yet.
    pub fn buffered(&self) -> usize {
        let current = self.current.as_ref().map_or(0, |part| part.message.len());
        self.prefix_len + current + self.waiting_bytes + self.whole_bytes
    }

    fn advance(&mut self, input: &mut &[u8]) -> Result<(), Error> {
        let mut part = match self.current.take() {
            Some(part) => part,
            None => match self.read_prefix(input)? {
                Some(frame) => self.begin(frame, input.len())?,
                None => return Ok(()),
            },
        };
        part.append(take(input, part.missing));
        if part.missing > 0 {
            self.current = Some(part);
        } else if part.frame.more_fragments {
            self.waiting_bytes += part.message.len();
            self.waiting.insert(part.id, part.message);
        } else {
            self.deliver(Message::parse(part.message.into())?);
        }
        Ok(())
    }

    fn read_prefix(&mut self, input: &mut &[u8]) -> Result<Option<Frame>, Error> {
        self.fill_prefix(input, HEADER_LEN);
        let Some(frame) = Frame::peek(&self.prefix[..self.prefix_len])? else { return Ok(None) };
        let size = self.waiting_bytes as u64 + HEADER_LEN as u64 + u64::from(frame.size);
        // A cancellation must get through when the request that it drops has used up the limit.
        if size > self.limit as u64 && (frame.kind, frame.size) != (Kind::CancelRequest, 4) {
            return Err(Error::TooLarge { size, limit: self.limit });
        }
        Ok((!frame.has_fragment_id() || self.fill_prefix(input, PREFIX_LEN)).then_some(frame))
    }

    /// Whether the prefix has reached `len`.
    fn fill_prefix(&mut self, input: &mut &[u8], len: usize) -> bool {
        let bytes = take(input, len.saturating_sub(self.prefix_len));
        self.prefix[self.prefix_len..][..bytes.len()].copy_from_slice(bytes);
        self.prefix_len += bytes.len();
        self.prefix_len >= len
    }

    fn begin(&mut self, frame: Frame, at_hand: usize) -> Result<Part, Error> {
        let id = frame.fragment_id(&self.prefix);
        let message = if frame.kind == Kind::Fragment {
            self.stop_waiting(id).ok_or(Error::Malformed("a fragment continues no message"))?
        } else if frame.more_fragments && self.waiting.contains_key(&id) {
            return Err(Error::Malformed("a fragmented message begins before the one that it follows has ended"));
        } else if frame.more_fragments && self.waiting.len() >= MAX_INTERLEAVED {
            return Err(Error::Malformed("more than 4096 fragmented messages are interleaved"));
        } else {
            Vec::with_capacity(frame.len().min(self.prefix_len + at_hand))
        };
        let mut part = Part { frame, id, message, missing: frame.len() };
        part.append(&self.prefix[..mem::take(&mut self.prefix_len)]);
        Ok(part)
    }

    fn stop_waiting(&mut self, id: Option<u32>) -> Option<Vec<u8>> {
        let message = self.waiting.remove(&id)?;
        self.waiting_bytes -= message.len();
        if self.waiting.is_empty() {
            // An emptied map keeps its root node.
            self.waiting = BTreeMap::new();
        }
        Some(message)
    }

    fn deliver(&mut self, message: Message) {
        if message.kind() == Kind::CancelRequest {
            let id = message.request_id();
            for key in [id, None] {
                if self.waiting.get(&key).is_some_and(|start| is_cancelled_by(start, id)) {
                    self.stop_waiting(key);
                }
            }
        }
        self.whole_bytes += message.bytes().len();
        match self.next {
            None => self.next = Some(message),
            Some(_) => self.later.push_back(message),
        }
    }
}

impl Part {
    fn append(&mut self, bytes: &[u8]) {
        let len = self.message.len();
        if self.message.capacity() - len < bytes.len() {
            // Doubling keeps the work linear; the last part tells exactly how much is still to come.
            let most = if self.frame.more_fragments { usize::MAX } else { self.missing };
            self.message.reserve_exact(len.max(bytes.len()).min(most));
        }
        self.message.extend_from_slice(bytes);
        self.missing -= bytes.len();
    }
}

fn take<'a>(input: &mut &'a [u8], most: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(most.min(input.len()));
    *input = rest;
    taken
}

/// Whether `start` begins a request with this id, or one whose id has not arrived.
///
/// Only the first part is read, so that a stream of cancellations cannot make the framer walk every fragment again.
fn is_cancelled_by(start: &[u8], id: Option<u32>) -> bool {
    let Ok(Some(frame)) = Frame::peek(start) else { return false };
    let first = start.get(..frame.len()).unwrap_or(start);
    let mut header = Header::default();
    // The header may well be incomplete; only its id matters.
    let _ = header.read(&mut Reader::message(first, frame), frame);
    let at = header.layout.request_id as usize;
    matches!(frame.kind, Kind::Request | Kind::LocateRequest)
        && (at == 0 || frame::u32_at(first, at, frame.little_endian) == id)
}
