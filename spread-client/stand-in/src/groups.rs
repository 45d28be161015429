//! Who is connected and in which group. One lock around it gives the total order.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

pub type Name = Vec<u8>;

pub const LITTLE_ENDIAN: u32 = 0x8000_0080;
const CAUSED_BY_JOIN: u32 = 0x100;
const CAUSED_BY_LEAVE: u32 = 0x200;
const CAUSED_BY_DISCONNECT: u32 = 0x400;
const REGULAR_VIEW: u32 = 0x1000;
const QUEUE_LIMIT: usize = 1000;

struct Client {
    socket: TcpStream,
    queue: SyncSender<Arc<[u8]>>,
    wants_views: bool,
}

#[derive(Default)]
struct Group {
    members: BTreeSet<Name>,
    views: u32,
}

#[derive(Default)]
pub struct Groups {
    clients: BTreeMap<Name, Client>,
    groups: BTreeMap<Name, Group>,
    ended: bool,
}

fn padded(name: &[u8]) -> Vec<u8> {
    let mut field = name.to_vec();
    field.resize(32, 0);
    field
}

fn membership(kind: u32, group: &[u8], members: &BTreeSet<Name>, data: &[u8]) -> Arc<[u8]> {
    let mut frame = (kind | LITTLE_ENDIAN).to_le_bytes().to_vec();
    frame.extend(padded(group));
    frame.extend([members.len() as u32, LITTLE_ENDIAN, data.len() as u32].map(u32::to_le_bytes).concat());
    frame.extend(members.iter().flat_map(|member| padded(member)));
    frame.extend(data);
    frame.into()
}

impl Groups {
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    pub fn end(&mut self) {
        self.ended = true;
        for client in std::mem::take(&mut self.clients).values() {
            let _ = client.socket.shutdown(Shutdown::Both);
        }
    }

    /// False if the name is taken.
    pub fn connect(&mut self, name: &Name, socket: &TcpStream, wants_views: bool) -> std::io::Result<bool> {
        if self.ended {
            return Err(std::io::ErrorKind::ConnectionAborted.into());
        }
        if self.clients.contains_key(name) {
            return Ok(false);
        }
        let (queue, queued) = sync_channel::<Arc<[u8]>>(QUEUE_LIMIT);
        let mut writer = socket.try_clone()?;
        std::thread::spawn(move || queued.iter().try_for_each(|frame| writer.write_all(&frame)));
        self.clients.insert(name.clone(), Client { socket: socket.try_clone()?, queue, wants_views });
        Ok(true)
    }

    pub fn disconnect(&mut self, name: &Name) {
        self.clients.remove(name);
        for group in self.groups.keys().cloned().collect::<Vec<_>>() {
            self.remove(name, &group, CAUSED_BY_DISCONNECT);
        }
    }

    pub fn join(&mut self, name: &Name, group: &Name) {
        if self.groups.entry(group.clone()).or_default().members.insert(name.clone()) {
            self.announce(name, group, CAUSED_BY_JOIN);
        }
    }

    pub fn leave(&mut self, name: &Name, group: &Name) {
        if self.remove(name, group, CAUSED_BY_LEAVE) {
            self.deliver(name, &membership(CAUSED_BY_LEAVE, group, &BTreeSet::new(), &[]), true);
        }
    }

    pub fn multicast(&self, destinations: &[Name], except: Option<&Name>, frame: Arc<[u8]>) {
        let mut receivers = BTreeSet::new();
        for destination in destinations {
            match self.groups.get(destination) {
                _ if destination.starts_with(b"#") => receivers.extend([destination]),
                Some(group) => receivers.extend(&group.members),
                None => {}
            }
        }
        receivers.into_iter().filter(|&name| Some(name) != except).for_each(|name| self.deliver(name, &frame, false));
    }

    fn remove(&mut self, name: &Name, group: &Name, cause: u32) -> bool {
        let was_member = self.groups.get_mut(group).is_some_and(|group| group.members.remove(name));
        if was_member {
            self.announce(name, group, cause);
            self.groups.retain(|_, group| !group.members.is_empty());
        }
        was_member
    }

    fn announce(&mut self, changed: &Name, name: &Name, cause: u32) {
        self.groups.entry(name.clone()).and_modify(|group| group.views += 1);
        let group = &self.groups[name];
        // The view's id, then one set at offset 0 with one member.
        let mut data = [1, 1, group.views, 1, 0, 1].map(u32::to_le_bytes).concat();
        data.extend(padded(changed));
        let frame = membership(REGULAR_VIEW | cause, name, &group.members, &data);
        group.members.iter().for_each(|member| self.deliver(member, &frame, true));
    }

    fn deliver(&self, name: &Name, frame: &Arc<[u8]>, is_view: bool) {
        let Some(client) = self.clients.get(name).filter(|client| client.wants_views || !is_view) else { return };
        if client.queue.try_send(frame.clone()).is_err() {
            // Its session then meets the end of its input, and disconnects it.
            let _ = client.socket.shutdown(Shutdown::Both);
        }
    }
}
