//! The four steps that open a connection.

use crate::{ByteOrder, Error, wire};
use std::fmt;
use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

const CLIENT_VERSION: [u8; 3] = [5, 0, 1];
const MAX_PRIVATE_NAME: usize = 10;
/// The methods that need nothing more from a client.
const METHODS: [&str; 2] = ["NULL", "IP"];

/// How to connect.
#[derive(Clone, Debug)]
pub struct Options {
    /// The private name: up to 10 characters from `$` to `~`, unique on the daemon. If empty, the daemon picks one.
    pub name: String,
    /// Whether to receive views, transitions and notices of leaving.
    pub membership: bool,
    /// The order in which to write. Receivers are told, so it should be that of any integers in the data.
    pub byte_order: ByteOrder,
    /// How long [`Connection::connect`](crate::Connection::connect) waits at each step.
    pub timeout: Duration,
}

impl Options {
    /// The defaults, with a private name.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self { name: String::new(), membership: true, byte_order: ByteOrder::NATIVE, timeout: Duration::from_secs(5) }
    }
}

/// A daemon's version: major, minor and patch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u8, pub u8, pub u8);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.{}.{}", self.0, self.1, self.2)
    }
}

fn read(stream: &mut impl Read, length: u8) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; length.into()];
    stream.read_exact(&mut bytes).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => Error::Closed,
        ErrorKind::WouldBlock => Error::Io(ErrorKind::TimedOut.into()),
        _ => Error::Io(error),
    })?;
    Ok(bytes)
}

/// A byte in whose place the daemon may send a refusal.
fn answer(stream: &mut impl Read) -> Result<u8, Error> {
    let code = read(stream, 1)?[0] as i8;
    u8::try_from(code).map_err(|_| Error::Refused(code.into()))
}

/// Gives the daemon's version and the private group. Each step is one write, since the daemon reads only once.
pub(crate) fn run(stream: &mut (impl Read + Write), options: &Options) -> Result<(Version, String), Error> {
    if !options.name.is_empty() {
        wire::check_name(&options.name, MAX_PRIVATE_NAME, false)?;
    }
    let flags_and_length = [options.membership.into(), options.name.len() as u8];
    stream.write_all(&[&CLIENT_VERSION[..], &flags_and_length, options.name.as_bytes()].concat())?;

    let length = answer(stream)?;
    let offer = String::from_utf8_lossy(&read(stream, length)?).trim_end().to_owned();
    let method = METHODS.into_iter().find(|&method| offer.split(' ').any(|offered| offered == method));
    let mut choice = method.ok_or(Error::Authentication(offer))?.as_bytes().to_vec();
    choice.resize(90, 0);
    stream.write_all(&choice)?;

    match answer(stream)? {
        1 => {}
        other => return Err(Error::Protocol(format!("{other} where it should accept or refuse the connection"))),
    }
    let welcome = read(stream, 4)?;
    let version = Version(welcome[0], welcome[1], welcome[2]);
    if version.0 < 4 {
        return Err(Error::Protocol(format!("version {version}, but 4 or later is needed")));
    }
    let private_group = String::from_utf8_lossy(&read(stream, welcome[3])?).into_owned();
    wire::check_name(&private_group, 31, true)
        .map_err(|_| Error::Protocol(format!("the impossible private group {private_group:?}")))?;
    Ok((version, private_group))
}
