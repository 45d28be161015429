//! A plain GIOP 1.2 server inside the test, which writes down each call that a service makes to it.

use crate::wire::{Dialect, HEADER, LOCATE_REPLY, LOCATE_REQUEST, REPLY, REQUEST};
use crate::{Lab, wait_until};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

#[derive(Clone)]
pub enum Manner {
    /// Answers each call with its argument.
    Echo,
    /// Answers when the test says so.
    Hold,
    /// Sends every caller on to this `IOR:` string, as an implementation repository does. Oneways are lost.
    Forward(String),
}

struct Call {
    operation: String,
    argument: i64,
    id: u32,
    /// Does not keep the connection open.
    connection: std::sync::Weak<File>,
}

type Calls = Arc<Mutex<Vec<Call>>>;

pub struct Peer {
    /// The port or the path.
    pub address: String,
    listener: OwnedFd,
    calls: Calls,
}

impl Peer {
    pub fn new(lab: &Lab, manner: Manner) -> Self {
        Self::at(([127, 0, 0, 1], lab.port()).into(), manner)
    }

    pub fn at(address: SocketAddr, manner: Manner) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let handle = listener.try_clone().unwrap().into();
        Self::serve(address.port().to_string(), handle, manner, move || Ok(listener.accept()?.0.into()))
    }

    pub fn at_path(path: &Path, manner: Manner) -> Self {
        let listener = UnixListener::bind(path).unwrap();
        let handle = listener.try_clone().unwrap().into();
        Self::serve(crate::paths::text(path), handle, manner, move || Ok(listener.accept()?.0.into()))
    }

    fn serve(
        address: String,
        listener: OwnedFd,
        manner: Manner,
        accept: impl Fn() -> io::Result<OwnedFd> + Send + 'static,
    ) -> Self {
        let peer = Self { address, listener, calls: Calls::default() };
        let calls = peer.calls.clone();
        thread::spawn(move || {
            while let Ok(connection) = accept() {
                let (manner, calls) = (manner.clone(), calls.clone());
                thread::spawn(move || converse(&Arc::new(connection.into()), &manner, &calls));
            }
        });
        peer
    }

    pub fn corbaloc(&self) -> String {
        format!("corbaloc::1.2@127.0.0.1:{}/Counter", self.address)
    }

    pub fn operations(&self) -> Vec<String> {
        self.calls.lock().unwrap().iter().map(|call| call.operation.clone()).collect()
    }

    pub fn arguments(&self) -> Vec<i64> {
        self.calls.lock().unwrap().iter().map(|call| call.argument).collect()
    }

    #[track_caller]
    pub fn await_calls(&self, count: usize) {
        wait_until(&format!("{count} calls at the peer"), || self.operations().len() >= count);
    }

    /// Waits for the call with this index, and raises a user exception.
    #[track_caller]
    pub fn refuse(&self, index: usize) {
        const USER_EXCEPTION: u32 = 1;
        self.await_calls(index + 1);
        let call = &self.calls.lock().unwrap()[index];
        let connection = call.connection.upgrade().expect("the caller has hung up");
        send(&connection, REPLY, &[call.id, USER_EXCEPTION, 0, 12], b"IDL:Not:1.0\0").unwrap();
    }

    /// Waits for the call with this index, and answers it unless its caller has hung up.
    #[track_caller]
    pub fn answer(&self, index: usize, result: i64) {
        self.await_calls(index + 1);
        let call = &self.calls.lock().unwrap()[index];
        if let Some(connection) = call.connection.upgrade() {
            let _ = send(&connection, REPLY, &[call.id, 0, 0], &result.to_le_bytes());
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // This ends the thread that waits in `accept`.
        let _ = nix::sys::socket::shutdown(self.listener.as_raw_fd(), nix::sys::socket::Shutdown::Both);
    }
}

fn send(mut connection: &File, kind: u8, words: &[u32], rest: &[u8]) -> io::Result<()> {
    let body: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).chain(rest.iter().copied()).collect();
    connection.write_all(&[Dialect::USUAL.header(kind, body.len() as u32), body].concat())
}

/// The reference in an `IOR:` string of a little-endian ORB, as it stands in a message.
fn reference(ior: &str) -> Vec<u8> {
    let digits = ior.strip_prefix("IOR:01000000").expect("the reference is little-endian");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

struct Reader {
    dialect: Dialect,
    bytes: Vec<u8>,
    at: usize,
}

impl Reader {
    fn receive(mut connection: &File) -> io::Result<Self> {
        let mut bytes = vec![0; HEADER];
        connection.read_exact(&mut bytes)?;
        assert_eq!(bytes[..6], *b"GIOP\x01\x02");
        let mut message = Self { dialect: Dialect { minor: 2, little_endian: bytes[6] & 1 == 1 }, bytes, at: 8 };
        let size = HEADER + message.long() as usize;
        message.bytes.resize(size, 0);
        connection.read_exact(&mut message.bytes[HEADER..])?;
        Ok(message)
    }

    /// Big-endian. Past the end of the message it is zero.
    fn number<const N: usize>(&mut self) -> [u8; N] {
        self.at = self.at.next_multiple_of(N) + N;
        self.bytes.get(self.at - N..self.at).map_or([0; N], |bytes| self.dialect.ordered(bytes.try_into().unwrap()))
    }

    fn long(&mut self) -> u32 {
        u32::from_be_bytes(self.number())
    }

    fn octets(&mut self) -> &[u8] {
        let length = self.long() as usize;
        self.at += length;
        &self.bytes[self.at - length..self.at]
    }

    /// The operation and the argument of a request whose id has been read.
    fn call(&mut self) -> (String, i64) {
        let (_flags, _kind_of_target) = (self.long(), self.number::<2>());
        self.octets();
        let operation = String::from_utf8_lossy(self.octets()).trim_end_matches('\0').to_owned();
        for _context in 0..self.long() {
            self.long();
            self.octets();
        }
        (operation, i64::from_be_bytes(self.number()))
    }
}

fn converse(connection: &Arc<File>, manner: &Manner, calls: &Calls) -> io::Result<()> {
    const OBJECT_HERE: u32 = 1;
    const OBJECT_FORWARD: u32 = 2;
    const LOCATION_FORWARD: u32 = 3;
    loop {
        let mut message = Reader::receive(connection)?;
        let id = message.long();
        match (message.bytes[7], manner) {
            (LOCATE_REQUEST, Manner::Forward(ior)) => {
                send(connection, LOCATE_REPLY, &[id, OBJECT_FORWARD], &reference(ior))?
            }
            (LOCATE_REQUEST, _) => send(connection, LOCATE_REPLY, &[id, OBJECT_HERE], &[])?,
            (REQUEST, _) => {
                let (is_oneway, (operation, argument)) = (message.bytes[HEADER + 4] == 0, message.call());
                calls.lock().unwrap().push(Call { operation, argument, id, connection: Arc::downgrade(connection) });
                match manner {
                    _ if is_oneway => {}
                    Manner::Echo => send(connection, REPLY, &[id, 0, 0], &argument.to_le_bytes())?,
                    Manner::Forward(ior) => send(connection, REPLY, &[id, LOCATION_FORWARD, 0], &reference(ior))?,
                    Manner::Hold => {}
                }
            }
            _ => {}
        }
    }
}
