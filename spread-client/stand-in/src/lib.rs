//! A single-host imitation of the Spread daemon, for tests only.
//!
//! It shares no code with the client, and `spread-client/tests/stand_in.rs` holds it to conversations recorded with
//! real daemons. It has their traps too: a slow reader is cut off, and a slightly oversized message ends it.

mod groups;
mod session;

use groups::Groups;
use std::io;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// A daemon named `d1` on a loopback port. Dropping it is like killing a real one.
pub struct Daemon {
    port: u16,
    groups: Arc<Mutex<Groups>>,
    listener: Option<JoinHandle<()>>,
}

impl Daemon {
    pub fn start() -> io::Result<Self> {
        Self::start_on(0)
    }

    pub fn start_on(port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        let port = listener.local_addr()?.port();
        let groups = Arc::new(Mutex::new(Groups::default()));
        let shared = groups.clone();
        let listener = std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !shared.lock().unwrap().has_ended()) {
                let shared = shared.clone();
                std::thread::spawn(move || session::serve(socket, &shared));
            }
        });
        Ok(Self { port, groups, listener: Some(listener) })
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// In Spread's notation, `PORT@127.0.0.1`.
    pub fn address(&self) -> String {
        format!("{}@127.0.0.1", self.port)
    }

    /// Whether a client sent what makes a real daemon abort.
    pub fn has_aborted(&self) -> bool {
        self.groups.lock().unwrap().has_ended()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.groups.lock().unwrap().end();
        // One more connection makes the listener notice.
        if let Some(listener) = self.listener.take().filter(|listener| !listener.is_finished()) {
            let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
            let _ = listener.join();
        }
    }
}
