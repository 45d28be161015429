//! Why bytes were refused.

use std::fmt;

/// Why bytes are not the GIOP, or the reference, that they should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The stream does not begin with `GIOP`.
    #[error("not GIOP: the data looks like {0}")]
    NotGiop(Protocol),
    /// A version other than 1.0, 1.1 and 1.2.
    #[error("the GIOP {part} version is {value}; use GIOP 1.0, 1.1 or 1.2")]
    Version {
        /// `major` or `minor`.
        part: &'static str,
        /// The number found there.
        value: u8,
    },
    /// A number that stands for nothing.
    #[error("malformed GIOP: {value} is not a valid {what}")]
    Invalid {
        /// The field.
        what: &'static str,
        /// What it held.
        value: u32,
    },
    /// More bytes were announced than may be held.
    #[error("{size} bytes of unfinished GIOP messages exceed the limit of {limit}")]
    TooLarge {
        /// The bytes held and announced.
        size: u64,
        /// The most that may be held.
        limit: usize,
    },
    /// The data ends before the value that it should hold.
    #[error("malformed GIOP: the data ends in the middle of a value")]
    Truncated,
    /// A rule of the protocol is broken.
    #[error("malformed GIOP: {0}")]
    Malformed(&'static str),
    /// A result was asked of a message that carries none.
    #[error("expected a result but got {0}")]
    NoResult(String),
    /// Text that is neither an `IOR:` nor a `corbaloc:` reference.
    #[error("bad object reference {text:?}: {reason}")]
    Reference {
        /// The beginning of the text.
        text: String,
        /// What is wrong with it.
        reason: &'static str,
    },
}

/// What a peer seems to speak instead of GIOP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// TLS, as in SSLIOP.
    Tls,
    /// HTTP.
    Http,
    /// Compressed GIOP.
    Ziop,
    /// Something else, with its first wrong byte.
    Unknown(u8),
}

impl Protocol {
    /// Guesses from however few bytes have arrived.
    pub(crate) fn guess(start: &[u8], wrong: u8) -> Self {
        const METHODS: [&[u8]; 10] =
            [b"GET ", b"POST", b"PUT ", b"HEAD", b"DELE", b"OPTI", b"PATC", b"CONN", b"PRI ", b"HTTP"];
        let resembles = |magic: &[u8]| magic.iter().zip(start).all(|(a, b)| a == b);
        if resembles(b"\x16\x03") || resembles(b"\x15\x03") {
            Self::Tls
        } else if resembles(b"ZIOP") {
            Self::Ziop
        } else if METHODS.into_iter().any(resembles) {
            Self::Http
        } else {
            Self::Unknown(wrong)
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tls => f.write_str("TLS; use a plain IIOP endpoint"),
            Self::Http => f.write_str("HTTP; check the client's address and port"),
            Self::Ziop => f.write_str("ZIOP; turn the ORB's compression off"),
            Self::Unknown(byte) => write!(f, "another protocol (byte {byte:#04x}); check the address and port"),
        }
    }
}
