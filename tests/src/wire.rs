//! A bare GIOP client, for messages that no ORB would send on demand. It shares no code with the product.
//!
//! The operations that it calls take one `long long` or nothing, and return one or nothing.

use crate::PATIENCE;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

pub const REQUEST: u8 = 0;
pub const REPLY: u8 = 1;
pub const CANCEL_REQUEST: u8 = 2;
pub const LOCATE_REQUEST: u8 = 3;
pub const LOCATE_REPLY: u8 = 4;
pub const CLOSE_CONNECTION: u8 = 5;
pub const FRAGMENT: u8 = 7;
pub(crate) const HEADER: usize = 12;
const MORE_FRAGMENTS: u8 = 2;

/// A minor version of GIOP 1, and a byte order.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub minor: u8,
    pub little_endian: bool,
}

impl Dialect {
    pub const USUAL: Self = Self { minor: 2, little_endian: true };

    pub(crate) fn ordered<const N: usize>(self, mut big_endian: [u8; N]) -> [u8; N] {
        if self.little_endian {
            big_endian.reverse();
        }
        big_endian
    }

    pub fn header(self, kind: u8, length: u32) -> Vec<u8> {
        [b"GIOP", &[1, self.minor, self.little_endian.into(), kind], &self.ordered(length.to_be_bytes())[..]].concat()
    }

    fn message(self, kind: u8, fill: impl FnOnce(&mut Writer)) -> Vec<u8> {
        let mut out = Writer { dialect: self, bytes: vec![0; HEADER] };
        fill(&mut out);
        [&self.header(kind, (out.bytes.len() - HEADER) as u32), &out.bytes[HEADER..]].concat()
    }

    pub fn cancel(self, id: u32) -> Vec<u8> {
        self.message(CANCEL_REQUEST, |out| _ = out.long(id))
    }

    pub fn locate(self, id: u32, key: &[u8]) -> Vec<u8> {
        self.message(LOCATE_REQUEST, |out| {
            _ = out.long(id).raw(if self.minor == 2 { &[0, 0] } else { &[] }).octets(key)
        })
    }
}

struct Writer {
    dialect: Dialect,
    bytes: Vec<u8>,
}

impl Writer {
    fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    fn align(&mut self, to: usize) -> &mut Self {
        self.bytes.resize(self.bytes.len().next_multiple_of(to), 0);
        self
    }

    fn long(&mut self, value: u32) -> &mut Self {
        let bytes = self.dialect.ordered(value.to_be_bytes());
        self.align(4).raw(&bytes)
    }

    fn long_long(&mut self, value: i64) -> &mut Self {
        let bytes = self.dialect.ordered(value.to_be_bytes());
        self.align(8).raw(&bytes)
    }

    fn octets(&mut self, bytes: &[u8]) -> &mut Self {
        self.long(bytes.len() as u32).raw(bytes)
    }

    fn string(&mut self, text: &str) -> &mut Self {
        self.octets(&[text.as_bytes(), &[0]].concat())
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub dialect: Dialect,
    pub id: u32,
    pub key: Vec<u8>,
    pub operation: String,
    pub argument: Option<i64>,
    pub is_oneway: bool,
    /// Asks for an empty reply before the servant runs. Needs GIOP 1.2.
    pub is_sync_with_server: bool,
    /// How many zero bytes follow the argument.
    pub ballast: usize,
    /// Further service contexts, by id.
    pub contexts: Vec<(u32, Vec<u8>)>,
    /// FT-CORBA's request context: a client id and a retention id.
    pub retry: Option<(&'static str, u32)>,
}

impl Request {
    fn put_contexts(&self, out: &mut Writer) {
        out.long(u32::from(self.retry.is_some()) + self.contexts.len() as u32);
        self.contexts.iter().for_each(|(id, data)| _ = out.long(*id).octets(data));
        if let Some((client, retention)) = self.retry {
            // An hour from now, in units of 100 ns since October 1582.
            let seconds = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + 12_219_292_800 + 3600;
            let mut context = Writer { dialect: self.dialect, bytes: vec![self.dialect.little_endian.into()] };
            context.string(client).long(retention).long_long(seconds * 10_000_000);
            out.long(13).octets(&context.bytes);
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.dialect.message(REQUEST, |out| {
            if self.dialect.minor == 2 {
                let flags = if self.is_sync_with_server {
                    1
                } else if self.is_oneway {
                    0
                } else {
                    3
                };
                out.long(self.id).raw(&[flags, 0, 0, 0, 0, 0]);
                self.put_contexts(out.octets(&self.key).string(&self.operation));
            } else {
                self.put_contexts(out);
                out.long(self.id).raw(&[(!self.is_oneway).into()]).octets(&self.key).string(&self.operation).long(0);
            }
            self.argument.map(|argument| out.long_long(argument));
            out.raw(&vec![0; self.ballast]);
        })
    }

    /// The request as two messages, the second of which carries the argument.
    pub fn fragments(&self) -> [Vec<u8>; 2] {
        let whole = self.bytes();
        let (head, argument) = whole[HEADER..].split_at(whole.len() - HEADER - 8);
        let mut first = [&self.dialect.header(REQUEST, head.len() as u32), head].concat();
        first[6] |= MORE_FRAGMENTS;
        // Each fragment has its own alignment, and from 1.2 on begins with the id where 1.1 has padding.
        [first, self.dialect.message(FRAGMENT, |out| _ = out.long(self.id).raw(argument))]
    }
}

#[derive(Debug)]
pub struct Reply {
    pub kind: u8,
    pub id: u32,
    pub status: u32,
    pub body: Vec<u8>,
    dialect: Dialect,
}

impl Reply {
    fn parse(dialect: Dialect, bytes: &[u8]) -> Self {
        let long = |at: usize| u32::from_be_bytes(dialect.ordered(bytes[at..at + 4].try_into().unwrap()));
        let after_contexts = |at: usize| {
            (0..long(at)).fold(at + 4, |at, _| at.next_multiple_of(4) + 8 + long(at.next_multiple_of(4) + 4) as usize)
        };
        let (id_at, body_at) = match (bytes[7], dialect.minor) {
            (REPLY, 2) => (HEADER, after_contexts(HEADER + 8).next_multiple_of(8)),
            (REPLY, _) => (after_contexts(HEADER).next_multiple_of(4), after_contexts(HEADER).next_multiple_of(4) + 8),
            (LOCATE_REPLY, _) => (HEADER, HEADER + 8),
            (kind, _) => return Self { kind, id: 0, status: 0, body: Vec::new(), dialect },
        };
        let body = bytes.get(body_at..).unwrap_or_default().to_vec();
        Self { kind: bytes[7], id: long(id_at), status: long(id_at + 4), body, dialect }
    }

    /// The number that was returned, or the name of the system exception.
    pub fn result(&self) -> Result<i64, String> {
        let text = String::from_utf8_lossy(&self.body);
        match (self.kind, self.status, self.body.last_chunk()) {
            (REPLY, 0, Some(last)) => Ok(i64::from_be_bytes(self.dialect.ordered(*last))),
            (REPLY, 2, _) => Err(text.split(['/', ':']).nth(3).unwrap_or(&text).to_owned()),
            _ => Err(format!("{self:?}")),
        }
    }
}

pub struct Wire {
    pub stream: TcpStream,
    pub dialect: Dialect,
    key: Vec<u8>,
    last_id: u32,
}

impl Wire {
    #[track_caller]
    pub fn connect(address: SocketAddr, key: &str) -> Self {
        Self::try_connect(address, key).unwrap()
    }

    pub fn try_connect(address: SocketAddr, key: &str) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream, dialect: Dialect::USUAL, key: key.into(), last_id: 0 })
    }

    /// A request with the next id, not yet sent.
    pub fn request(&mut self, operation: &str, argument: Option<i64>) -> Request {
        self.last_id += 2;
        let (dialect, id, key, operation) = (self.dialect, self.last_id, self.key.clone(), operation.to_owned());
        let (is_oneway, is_sync_with_server, ballast, contexts) = (false, false, 0, Vec::new());
        Request {
            dialect,
            id,
            key,
            operation,
            argument,
            is_oneway,
            is_sync_with_server,
            ballast,
            contexts,
            retry: None,
        }
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    /// Sends a request and returns its id, without waiting for the reply.
    #[track_caller]
    pub fn send(&mut self, operation: &str, argument: Option<i64>) -> u32 {
        let request = self.request(operation, argument);
        self.write(&request.bytes());
        request.id
    }

    /// Fragments are not joined.
    pub fn try_receive(&mut self) -> io::Result<Reply> {
        let mut bytes = vec![0; HEADER];
        self.stream.read_exact(&mut bytes)?;
        assert_eq!(&bytes[..4], b"GIOP");
        let dialect = Dialect { minor: bytes[5], little_endian: bytes[6] & 1 == 1 };
        bytes.resize(HEADER + u32::from_be_bytes(dialect.ordered(bytes[8..].try_into().unwrap())) as usize, 0);
        self.stream.read_exact(&mut bytes[HEADER..])?;
        Ok(Reply::parse(dialect, &bytes))
    }

    #[track_caller]
    pub fn receive(&mut self) -> Reply {
        self.try_receive().expect("a reply arrives")
    }

    /// A system exception or a broken connection is an error.
    #[track_caller]
    pub fn exchange(&mut self, request: &Request) -> Result<i64, String> {
        let reply = self.stream.write_all(&request.bytes()).and_then(|()| self.try_receive());
        let reply = reply.map_err(|error| {
            assert_ne!(error.kind(), ErrorKind::WouldBlock, "'{}' got no answer in {PATIENCE:?}", request.operation);
            error.to_string()
        })?;
        assert!(reply.kind != REPLY || reply.id == request.id, "{reply:?} does not answer {request:?}");
        reply.result()
    }

    #[track_caller]
    pub fn try_call(&mut self, operation: &str, argument: Option<i64>) -> Result<i64, String> {
        let request = self.request(operation, argument);
        self.exchange(&request)
    }

    #[track_caller]
    pub fn call(&mut self, operation: &str, argument: i64) -> i64 {
        self.try_call(operation, Some(argument)).unwrap()
    }

    #[track_caller]
    pub fn get(&mut self, operation: &str) -> i64 {
        self.try_call(operation, None).unwrap()
    }

    /// Calls an operation that returns a sequence of octets, which must be text.
    #[track_caller]
    pub fn get_text(&mut self, operation: &str) -> String {
        self.send(operation, None);
        let reply = self.receive();
        assert_eq!((reply.kind, reply.status), (REPLY, 0), "'{operation}' failed: {:?}", reply.result());
        String::from_utf8_lossy(&reply.body[4..]).into_owned()
    }

    /// Reads until the peer closes or resets the connection.
    #[track_caller]
    pub fn await_close(&mut self) {
        if let Err(error) = io::copy(&mut self.stream, &mut io::sink()) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "the connection was not closed");
        }
    }
}
