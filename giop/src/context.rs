//! Service contexts: data that travels beside a request or a reply.

use crate::Error;
use crate::cdr::{Reader, Writer};

/// The character sets that a client chose. It comes with a connection's first request only.
pub const CODE_SETS: u32 = 1;
/// The client offers to take requests on this connection.
pub const BI_DIR_IIOP: u32 = 5;
/// Where a Java ORB's peer can look up value types. It comes with a connection's first request only.
pub const SENDING_CONTEXT_RUN_TIME: u32 = 6;
/// An [`FtRequest`].
pub const FT_REQUEST: u32 = 13;

/// FT-CORBA's name for a request, which stays the same when a client retries over another connection.
///
/// ```
/// let name = giop::FtRequest { client_id: b"teller-1".to_vec(), retention_id: 9, expires: 1 << 57 };
/// assert_eq!(giop::FtRequest::decode(&name.encode()), Ok(name));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FtRequest {
    /// Names the client.
    pub client_id: Vec<u8>,
    /// Names the request among that client's.
    pub retention_id: i32,
    /// When the client stops retrying, as a `TimeBase::TimeT`: units of 100 ns since 15 October 1582.
    pub expires: u64,
}

impl FtRequest {
    /// Reads the data of an [`FT_REQUEST`] context.
    pub fn decode(data: &[u8]) -> Result<Self, Error> {
        let mut input = Reader::encapsulation(data)?;
        let client_id = input.string()?.into_owned();
        Ok(Self { client_id, retention_id: input.u32()?.cast_signed(), expires: input.u64()? })
    }

    /// The data for an [`FT_REQUEST`] context.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer { bytes: vec![1], little_endian: true };
        out.string(&self.client_id).u32(self.retention_id.cast_unsigned()).u64(self.expires);
        out.bytes
    }
}
