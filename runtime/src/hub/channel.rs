//! One stream of GIOP between MEAD and a local party: the application, or a client over TCP.

use bytes::{Buf, Bytes};
use giop::Framer;
use group::Hint;
use group::descriptor::Kept;
use replicator_core::replica::Moment;
use socket2::Socket;
use std::collections::VecDeque;
use std::io::ErrorKind;

const MAX_DISTRUST: u32 = 1 << 16;

/// Names a channel within its hub, for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

/// Where the application's thread for a channel is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    Absent,
    /// It has just written, and by its habit it will read next. The number is the hub's tick at the time.
    Expected(u64),
    /// Asleep on the engine's bell.
    Waiting,
}

pub struct Channel {
    pub socket: Kept<Socket>,
    pub framer: Framer,
    pub hint: Hint,
    pub reader: Reader,
    /// Its threads block in `recv` and poll nothing, so bytes for it need not go through the socket.
    pub has_habit: bool,
    /// How many reads must pass before the habit is believed again, and how many it will be next time.
    pub distrust: (u32, u32),
    pub out: VecDeque<Bytes>,
    pub out_bytes: usize,
    /// Bytes written to the socket that the application is not known to have read. They come first.
    pub spilled: usize,
    /// The application reads through the hooks, so `spilled` is exact.
    pub sees_reads: bool,
    /// For each message not yet read to its end, the bytes that remain and what its reader is to see.
    pub moments: VecDeque<(usize, Option<Moment>)>,
    /// Bytes that the application says it wrote to the socket, less those read from it. They come first too.
    pub in_socket: isize,
    pub plain_writers: u32,
    /// Then no count can tell whether the socket is empty.
    pub has_unseen_writer: bool,
    pub is_paused: bool,
    pub is_blocked: bool,
    /// The other side has finished writing.
    pub at_end: bool,
    /// It has closed altogether, and the channel stays only until its requests are taken.
    pub is_gone: bool,
    /// It waits for the service, with no thread that would hear the bell.
    pub needs_pump: bool,
    /// False for TCP.
    pub is_pair: bool,
    /// The socket that the application's descriptor stood for before. A thread that was waiting in `select` or `poll`
    /// then still waits on that one, but looks at the descriptor afresh whenever that one is stirred.
    pub former: Option<Kept<Socket>>,
}

impl Channel {
    pub fn new(socket: Kept<Socket>, hint: Hint, limit: usize, is_pair: bool) -> Self {
        Self {
            socket,
            framer: Framer::new(limit),
            hint,
            reader: Reader::Absent,
            has_habit: false,
            distrust: (0, 1),
            out: VecDeque::new(),
            out_bytes: 0,
            spilled: 0,
            sees_reads: false,
            moments: VecDeque::new(),
            in_socket: 0,
            plain_writers: 0,
            has_unseen_writer: false,
            is_paused: false,
            is_blocked: false,
            at_end: false,
            is_gone: false,
            needs_pump: false,
            is_pair,
            former: None,
        }
    }

    /// Whether its next bytes may go past the socket.
    pub fn is_direct(&self) -> bool {
        self.has_habit && self.spilled == 0
    }

    /// The application did not come to read as it used to.
    pub fn break_habit(&mut self) {
        self.has_habit = false;
        self.distrust = (self.distrust.1, (self.distrust.1 * 4).min(MAX_DISTRUST));
    }

    /// A blocking read has begun.
    pub fn note_habit(&mut self) {
        match self.distrust {
            (0, _) if self.has_habit => self.distrust.1 = self.distrust.1.saturating_sub(1).max(1),
            (0, _) => self.has_habit = true,
            _ => self.distrust.0 -= 1,
        }
    }

    /// Moves waiting bytes into the socket, as far as it takes them. False if the other side is gone.
    pub fn spill(&mut self) -> bool {
        self.is_blocked = false;
        while let Some(front) = self.out.front() {
            match self.socket.send_with_flags(front, libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT) {
                Ok(written) => {
                    self.spilled = self.spilled.wrapping_add(written);
                    self.advance(written);
                    self.stir_former();
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.is_blocked = error.kind() == ErrorKind::WouldBlock;
                    return self.is_blocked;
                }
            }
        }
        true
    }

    pub fn stir_former(&self) {
        // It fails once the socket is shut, and wakes its waiters all the same.
        let _ = self.former.as_ref().map(|former| former.shutdown(std::net::Shutdown::Both));
    }

    pub fn advance(&mut self, count: usize) {
        self.out_bytes -= count;
        if self.out.pop_front_if(|front| front.len() == count).is_none()
            && let Some(front) = self.out.front_mut()
        {
            front.advance(count);
        }
    }

    /// The application has read `count` bytes. Returns the moment of the first message among them, and whether that
    /// has been read to its end.
    pub fn consume(&mut self, mut count: usize) -> Option<(Moment, bool)> {
        self.sees_reads = true;
        let moment = self.moments.front().and_then(|(length, moment)| moment.zip(Some(*length <= count)));
        while let Some((length, _)) = self.moments.pop_front_if(|(length, _)| *length <= count) {
            count -= length;
        }
        if let Some((length, _)) = self.moments.front_mut() {
            *length -= count;
        }
        moment
    }
}
