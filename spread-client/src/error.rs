//! How a connection fails.

use crate::message::MAX_GROUPS;

/// Why the daemon turned a connection down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The daemon has no room for another client.
    #[error("it has too many connections")]
    TooManyConnections,
    /// The daemon does not accept the private name.
    #[error("the private name is not allowed")]
    IllegalName,
    /// Another client has the private name, or had it a moment ago.
    #[error("the private name is in use; retry, or choose another")]
    NameInUse,
    /// The daemon does not accept this client's version.
    #[error("it does not accept this client's version")]
    Version,
    /// The daemon's access control does not admit this client.
    #[error("authentication failed")]
    Authentication,
    /// A code that this crate does not know.
    #[error("error code {0}")]
    Other(i8),
}

impl From<i8> for Refusal {
    fn from(code: i8) -> Self {
        match code {
            -3 => Self::TooManyConnections,
            -5 => Self::IllegalName,
            -6 => Self::NameInUse,
            -7 => Self::Version,
            -9 => Self::Authentication,
            _ => Self::Other(code),
        }
    }
}

/// Any failure. One that names a wrong argument leaves the connection usable.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The socket failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// The daemon ended the connection, which it does without saying why.
    #[error("the daemon closed the connection")]
    Closed,
    /// The daemon turned the connection down.
    #[error("the daemon refused the connection: {0}")]
    Refused(Refusal),
    /// The daemon offers only these authentication methods.
    #[error("the daemon asks for authentication by {0:?}, but only NULL and IP are supported")]
    Authentication(String),
    /// The daemon sent something that the protocol does not allow.
    #[error("the daemon sent {0}")]
    Protocol(String),
    /// The text is not an [`Address`](crate::Address).
    #[error("{0:?} is not a Spread address: write PORT@HOST, PORT or the absolute path of a socket")]
    Address(String),
    /// A private name or group name is too long or has a forbidden character.
    #[error("{name:?} is not a valid name: use 1 to {limit} ASCII characters from '$' to '~'")]
    Name {
        /// The name that was given.
        name: String,
        /// The most bytes that such a name may have.
        limit: usize,
    },
    /// The message was not sent, since it would abort the daemon or end the connection.
    #[error("a message of {size} bytes exceeds Spread's limit of {limit}: split it")]
    TooLarge {
        /// The bytes of data that were given.
        size: usize,
        /// The most that fit beside the destinations.
        limit: usize,
    },
    /// The message was not sent, since the daemon would drop it.
    #[error("a message can go to {MAX_GROUPS} groups, not {0}: send it in several")]
    TooManyGroups(usize),
}
