//! What real programs do to an interposer, one small C program for each hazard.
//!
//! A program checks its own results. It runs without MEAD first, which shows that they are those of a TCP socket.

mod identity;
mod library;
mod run;
mod servers;
mod sockets;
