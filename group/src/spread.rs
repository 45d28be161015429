//! The link to a Spread daemon.
//!
//! A MEAD group is two Spread groups, which share one order: every member joins the first, whose views are the
//! engine's, and only readers join the second, to which records go.

use crate::daemon::link::{Arrival, Change, Daemon, Link, Room, random};
use crate::descriptor::Kept;
use crate::frame::Route;
use crate::{Delivery, Error, MemberId, MemberKind, Options, ViewCause};
use spread_client::{Address, Connection, Message, Multicast, Service, Socket};
use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};

#[derive(Clone)]
pub struct Spread {
    address: Address,
    member_kind: MemberKind,
    delivery: Delivery,
    everyone: String,
    readers: String,
}

fn digest(name: &str) -> u64 {
    let mut bytes = [0; 8];
    bytes.copy_from_slice(&blake3::hash(name.as_bytes()).as_bytes()[..8]);
    u64::from_le_bytes(bytes)
}

fn member_id(private_group: &str) -> MemberId {
    MemberId(digest(private_group))
}

impl Spread {
    pub fn new(options: &Options, address: &str, delivery: Delivery) -> Result<Self, Error> {
        // Spread's names are short and of few characters; what fits of the group's is for the operator's eyes.
        let readable: String = options.group.chars().filter(char::is_ascii_alphanumeric).take(7).collect();
        let everyone = format!("mead.{readable}.{:016x}", digest(&options.group));
        let address = address.parse().map_err(Error::Address)?;
        Ok(Self { address, member_kind: options.member_kind, delivery, readers: format!("{everyone}.r"), everyone })
    }

    fn join(&self, name: String) -> Result<Connection<Stream>, spread_client::Error> {
        let options = spread_client::Options::named(name);
        let socket = Kept::new(Socket::connect(&self.address, options.timeout)?);
        socket.set_read_timeout(Some(options.timeout))?;
        let mut connection = Connection::over(Stream(socket), &options)?;
        // In this order, so that a reader gets every record that follows its first view.
        if self.member_kind == MemberKind::Reader {
            connection.join(&self.readers)?;
        }
        connection.join(&self.everyone)?;
        connection.stream().0.set_nonblocking(true)?;
        Ok(connection)
    }
}

impl Daemon for Spread {
    const THREAD: &str = "spread";
    const SENDS_ON_ANY_THREAD: bool = true;
    const QUEUE: Option<u64> = Some(1000);

    fn name(&self) -> String {
        format!("the Spread daemon at {}", self.address)
    }

    fn relaxes_order(&self) -> bool {
        matches!(self.delivery, Delivery::Fifo | Delivery::Reliable)
    }

    fn connect(&self) -> Result<Box<dyn Link>, String> {
        // A fresh name each time: the last one stays taken for a while.
        let bits = random()?;
        let name = (0..10).map(|digit| char::from(b'0' + (bits >> (6 * digit) & 63) as u8)).collect();
        let connection = self.join(name).map_err(|error| format!("cannot connect: {error}"))?;
        Ok(Box::new(SpreadLink { connection, settings: self.clone(), names: BTreeMap::new(), is_mid_frame: false }))
    }
}

struct Stream(Kept<Socket>);

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

struct SpreadLink {
    connection: Connection<Stream>,
    settings: Spread,
    /// The members' private groups.
    names: BTreeMap<MemberId, String>,
    is_mid_frame: bool,
}

impl SpreadLink {
    fn change(&mut self, view: spread_client::View) -> Change {
        let (arrived, cause) = match &view.cause {
            spread_client::Cause::Join(member) => (vec![member_id(member)], ViewCause::Process),
            spread_client::Cause::Leave(_) | spread_client::Cause::Disconnect(_) => (Vec::new(), ViewCause::Process),
            spread_client::Cause::Network { sets, own } => {
                let others = view.members.iter().filter(|member| !sets[*own].contains(member));
                (others.map(|member| member_id(member)).collect(), ViewCause::Network)
            }
        };
        self.names = view.members.into_iter().map(|name| (member_id(&name), name)).collect();
        let me = member_id(self.connection.private_group());
        Change { me, members: self.names.keys().copied().collect(), arrived, cause }
    }
}

impl Link for SpreadLink {
    fn descriptor(&self) -> RawFd {
        self.connection.stream().0.as_raw_fd()
    }

    fn receive(&mut self, arrivals: &mut Vec<Arrival>) -> Result<(), String> {
        self.connection.read_once().map_err(|error| error.to_string())?;
        while let Some(message) = self.connection.next_buffered().map_err(|error| error.to_string())? {
            match message {
                Message::Data(data) => {
                    arrivals.push(Arrival::Frame { from: member_id(&data.sender), bytes: data.data.into() });
                }
                Message::View(view) if view.group == self.settings.everyone => {
                    arrivals.push(Arrival::Change(self.change(view)));
                }
                Message::Rejected { groups, .. } => return Err(format!("its access policy forbids using {groups:?}")),
                Message::View(_) | Message::Transition { .. } | Message::Left { .. } => {}
            }
        }
        self.is_mid_frame = arrivals.is_empty();
        Ok(())
    }

    fn is_mid_frame(&self) -> bool {
        self.is_mid_frame
    }

    fn flush(&mut self) -> Result<Room, String> {
        self.connection.flush().map_err(|error| error.to_string())?;
        Ok(if self.connection.unsent() == 0 { Room::Now } else { Room::WhenWritable })
    }

    fn send(&mut self, route: Route, frame: Vec<u8>) -> Result<(), String> {
        let Spread { delivery, everyone, readers, .. } = &self.settings;
        let ordered = if *delivery == Delivery::Safe { Service::Safe } else { Service::Agreed };
        let (service, group) = match route {
            Route::Everyone => (ordered, everyone),
            Route::Readers => (ordered, readers),
            Route::ReadersUnordered if *delivery == Delivery::Fifo => (Service::Fifo, readers),
            Route::ReadersUnordered => (Service::Reliable, readers),
            // Agreed, so that it cannot overtake the view in which its sender appears.
            Route::Direct(to) => match self.names.get(&to) {
                Some(name) => (Service::Agreed, name),
                None => return Ok(()),
            },
        };
        self.connection.multicast(&Multicast::new(service, &[group], &frame)).map_err(|error| error.to_string())
    }
}
