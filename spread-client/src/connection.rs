//! A session with a daemon.

use crate::{Address, ByteOrder, Error, Message, Multicast, Options, Request, Socket, Version, handshake, wire};
use std::io::{ErrorKind, Read, Write};

/// The least room that a read is given.
const READ_SIZE: usize = 64 * 1024;

/// A session with a daemon. Dropping it has the same effect on others as [`disconnect`](Self::disconnect).
///
/// On a blocking socket each request is written before its method returns. On a non-blocking one, what does not fit
/// is kept: while [`unsent`](Self::unsent) is not zero, call [`flush`](Self::flush) when the socket is writable.
///
/// ```
/// use spread_client::{Connection, Multicast, Options, Service};
///
/// # let daemon = spread_stand_in::Daemon::start()?;
/// # let address = daemon.address().parse()?;
/// let mut client = Connection::connect(&address, &Options::default())?;
/// client.stream().set_nonblocking(true)?;
/// assert_eq!(client.try_receive()?, None);
///
/// let myself = client.private_group().to_owned();
/// client.multicast(&Multicast::new(Service::Fifo, &[&myself], b"note"))?;
/// while client.try_receive()?.is_none() {
///     // An event loop would wait on `client.stream()` here.
///     client.flush()?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Connection<S = Socket> {
    stream: S,
    private_group: String,
    version: Version,
    byte_order: ByteOrder,
    output: Vec<u8>,
    /// The bytes that have been read and not decoded are `input[start..end]`.
    input: Vec<u8>,
    start: usize,
    end: usize,
}

impl Connection {
    /// Connects and shakes hands. The connection is a blocking one at first.
    pub fn connect(address: &Address, options: &Options) -> Result<Self, Error> {
        let socket = Socket::connect(address, options.timeout)?;
        socket.set_read_timeout(Some(options.timeout))?;
        let connection = Self::over(socket, options)?;
        connection.stream.set_read_timeout(None)?;
        Ok(connection)
    }
}

impl<S: Read + Write> Connection<S> {
    /// Shakes hands over a blocking stream that leads to a daemon.
    pub fn over(mut stream: S, options: &Options) -> Result<Self, Error> {
        let (version, private_group) = handshake::run(&mut stream, options)?;
        let byte_order = options.byte_order;
        Ok(Self { stream, private_group, version, byte_order, output: Vec::new(), input: Vec::new(), start: 0, end: 0 })
    }

    /// The name by which this client appears in views and gets private messages: `#name#daemon`.
    pub fn private_group(&self) -> &str {
        &self.private_group
    }

    /// The version that the daemon announced.
    pub fn daemon_version(&self) -> Version {
        self.version
    }

    /// The stream, to wait on it or to change its mode.
    pub fn stream(&self) -> &S {
        &self.stream
    }

    /// Joins a group. A view says when that has taken effect; a second join does nothing.
    pub fn join(&mut self, group: &str) -> Result<(), Error> {
        self.request(&Request::Join(group))
    }

    /// Leaves a group. [`Message::Left`] says when that has taken effect.
    pub fn leave(&mut self, group: &str) -> Result<(), Error> {
        self.request(&Request::Leave(group))
    }

    /// Sends a message. Nothing acknowledges it, and an unknown destination is no error.
    pub fn multicast(&mut self, message: &Multicast) -> Result<(), Error> {
        self.request(&Request::Multicast(*message))
    }

    /// Ends the session. On a non-blocking socket, what is still unsent then is lost.
    pub fn disconnect(mut self) -> Result<(), Error> {
        self.request(&Request::Disconnect)
    }

    /// Sends any request.
    pub fn request(&mut self, request: &Request) -> Result<(), Error> {
        wire::encode(request, &self.private_group, self.byte_order, &mut self.output)?;
        self.flush()
    }

    /// The bytes of requests that a non-blocking socket has not taken yet.
    pub fn unsent(&self) -> usize {
        self.output.len()
    }

    /// Writes as much of the unsent requests as the socket takes.
    pub fn flush(&mut self) -> Result<(), Error> {
        while !self.output.is_empty() {
            match self.stream.write(&self.output) {
                Ok(0) => return Err(Error::Closed),
                Ok(written) => drop(self.output.drain(..written)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(closed_or(error)),
            }
        }
        Ok(())
    }

    /// Waits for the next message. If the socket does not wait, or not that long, the error is `WouldBlock`.
    pub fn receive(&mut self) -> Result<Message, Error> {
        self.try_receive()?.ok_or_else(|| Error::Io(ErrorKind::WouldBlock.into()))
    }

    /// The next message, or `None` if a non-blocking socket has no whole one. Call it until then before waiting.
    pub fn try_receive(&mut self) -> Result<Option<Message>, Error> {
        loop {
            let message = self.next_buffered()?;
            if message.is_some() || !self.read_once()? {
                return Ok(message);
            }
        }
    }

    /// The next message among the bytes that have been read already.
    pub fn next_buffered(&mut self) -> Result<Option<Message>, Error> {
        let Some((message, used)) = wire::decode(&self.input[self.start..self.end])? else { return Ok(None) };
        self.start += used;
        Ok(Some(message))
    }

    /// Reads from the socket once, and says whether it had anything. With [`next_buffered`](Self::next_buffered), it
    /// spares an event loop the read that only finds the socket empty.
    pub fn read_once(&mut self) -> Result<bool, Error> {
        self.input.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.input.len() < self.end + READ_SIZE {
            self.input.resize(self.end + 2 * READ_SIZE, 0);
        }
        loop {
            match self.stream.read(&mut self.input[self.end..]) {
                Ok(0) => return Err(Error::Closed),
                Ok(length) => {
                    self.end += length;
                    return Ok(true);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(closed_or(error)),
            }
        }
    }
}

fn closed_or(error: std::io::Error) -> Error {
    if matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) {
        Error::Closed
    } else {
        error.into()
    }
}
