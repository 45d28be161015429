//! GIOP 1.0 to 1.2 framing and headers, CDR and IORs, without I/O.
//!
//! A [`Framer`] cuts a byte stream into [`Message`]s, which stay verbatim: only their headers are read. A [`Digest`]
//! tells whether two replies say the same, although their padding differs. No input makes the crate panic, and nothing
//! is allocated on the word of a length field.
//!
//! ```
//! use giop::{Framer, Message, Version};
//!
//! let sent = Message::request(Version::V1_2, 7, "Bank", "get_state", None);
//! let mut framer = Framer::new(1 << 20);
//! framer.push(&sent.bytes()[..10]);
//! assert_eq!(framer.pop()?, None);
//! framer.push(&sent.bytes()[10..]);
//!
//! let request = framer.pop()?.expect("the message is whole");
//! assert_eq!(request.operation(), b"get_state");
//! let reply = Message::reply_to(&request, Some(b"state"));
//! assert_eq!(reply.request_id(), Some(7));
//! assert_eq!(reply.octets()?, &b"state"[..]);
//! # Ok::<(), giop::Error>(())
//! ```

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod build;
mod cdr;
pub mod context;
mod digest;
mod error;
mod frame;
mod framer;
mod header;
mod idl;
mod ior;
mod message;
mod rewrite;
mod status;
mod types;

pub use context::FtRequest;
pub use digest::Digest;
pub use error::{Error, Protocol};
pub use frame::{Kind, Version};
pub use framer::Framer;
pub use idl::{IdlError, ReadIdl};
pub use ior::{IiopProfile, Ior};
pub use message::Message;
pub use status::{Completion, LocateStatus, ReplyStatus, SystemException};
pub use types::Types;
