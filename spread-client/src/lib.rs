#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod connection;
mod error;
mod handshake;
mod message;
mod socket;
pub mod wire;

pub use connection::Connection;
pub use error::{Error, Refusal};
pub use handshake::{Options, Version};
pub use message::{ByteOrder, Cause, Data, Message, Multicast, Request, Service, View, ViewId};
pub use socket::{Address, Socket};
