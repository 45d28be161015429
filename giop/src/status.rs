//! How a call or a locate request ended.

use std::fmt;

use crate::Error;
use crate::cdr::Reader;

/// What the body of a `Reply` holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReplyStatus {
    /// The result and the `out` parameters.
    NoException,
    /// An exception declared in IDL.
    UserException,
    /// A [`SystemException`].
    SystemException,
    /// A reference to call instead.
    LocationForward,
    /// A reference to call from now on.
    LocationForwardPerm,
    /// The form in which the target must be named.
    NeedsAddressingMode,
}

impl ReplyStatus {
    pub(crate) fn from_code(code: u32) -> Option<Self> {
        use ReplyStatus::*;
        [NoException, UserException, SystemException, LocationForward, LocationForwardPerm, NeedsAddressingMode]
            .get(code as usize)
            .copied()
    }
}

/// The answer in a `LocateReply`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LocateStatus {
    /// There is no such object.
    UnknownObject,
    /// The object takes requests on this connection.
    ObjectHere,
    /// The body is a reference to call instead.
    ObjectForward,
    /// The body is a reference to call from now on.
    ObjectForwardPerm,
    /// The body is a [`SystemException`].
    SystemException,
    /// The body says in which form the target must be named.
    NeedsAddressingMode,
}

impl LocateStatus {
    pub(crate) fn from_code(code: u32) -> Option<Self> {
        use LocateStatus::*;
        [UnknownObject, ObjectHere, ObjectForward, ObjectForwardPerm, SystemException, NeedsAddressingMode]
            .get(code as usize)
            .copied()
    }
}

/// Whether a call that raised a system exception took effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Completion {
    /// It ran to its end.
    Yes,
    /// It never began.
    No,
    /// Nobody knows.
    Maybe,
}

/// One of CORBA's standard exceptions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SystemException {
    /// The repository id, such as `IDL:omg.org/CORBA/TRANSIENT:1.0`.
    pub id: String,
    /// The ORB's code for the cause.
    pub minor: u32,
    /// Whether the call took effect.
    pub completed: Completion,
}

impl SystemException {
    /// The bare name, such as `TRANSIENT`.
    pub fn name(&self) -> &str {
        let scoped = self.id.strip_prefix("IDL:").unwrap_or(&self.id);
        let scoped = scoped.rsplit_once(':').map_or(scoped, |(name, _version)| name);
        scoped.rsplit_once('/').map_or(scoped, |(_scope, name)| name)
    }

    pub(crate) fn read(body: &mut Reader<'_>) -> Result<Self, Error> {
        let (id, minor) = (body.text()?, body.u32()?);
        let completed = match body.u32()? {
            0 => Completion::Yes,
            1 => Completion::No,
            2 => Completion::Maybe,
            value => return Err(Error::Invalid { what: "completion status", value }),
        };
        Ok(Self { id, minor, completed })
    }
}

impl fmt::Display for SystemException {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (minor {:#x}, completed: {:?})", self.name(), self.minor, self.completed)
    }
}
