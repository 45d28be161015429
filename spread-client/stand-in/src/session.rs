//! One client's connection: the handshake, then its requests.

use crate::groups::{Groups, LITTLE_ENDIAN, Name};
use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Mutex;

const SELF_DISCARD: u32 = 0x40;
const JOIN: u32 = 0x1_0000;
const LEAVE: u32 = 0x2_0000;
/// Bytes of names and data that are delivered, and up to which more than that makes the daemon abort.
const DELIVERED: usize = 143_152;
const FATAL: usize = 143_952;

pub fn serve(socket: TcpStream, groups: &Mutex<Groups>) {
    if let Ok(name) = greet(&socket, groups) {
        let _ = converse(&socket, &name, groups);
        groups.lock().unwrap().disconnect(&name);
    }
    let _ = socket.shutdown(Shutdown::Both);
}

fn refuse<T>(mut socket: &TcpStream, code: i8) -> io::Result<T> {
    socket.write_all(&[code as u8])?;
    Err(io::ErrorKind::ConnectionRefused.into())
}

/// Like the real daemon, it takes each step in a single read.
fn greet(mut socket: &TcpStream, groups: &Mutex<Groups>) -> io::Result<Name> {
    socket.set_nodelay(true)?;
    let mut hello = [0; 256];
    let length = socket.read(&mut hello)?;
    let [major, minor, _, flags, announced, ref name @ ..] = hello[..length] else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    if (major, minor) < (3, 1) {
        return refuse(socket, -7);
    }
    if name.len() != usize::from(announced) || name.len() > 10 || !name.iter().all(|byte| (0x24..0x7f).contains(byte)) {
        return refuse(socket, -5);
    }
    let chosen = format!("r{}", socket.peer_addr()?.port());
    let name = [&b"#"[..], if name.is_empty() { chosen.as_bytes() } else { name }, b"#d1"].concat();
    if !groups.lock().unwrap().connect(&name, socket, flags & 1 != 0)? {
        return refuse(socket, -6);
    }
    authenticate(socket, &name).inspect_err(|_| groups.lock().unwrap().disconnect(&name))?;
    Ok(name)
}

fn authenticate(mut socket: &TcpStream, name: &Name) -> io::Result<()> {
    socket.write_all(b"\x05NULL ")?;
    let mut methods = [0; 90];
    if socket.read(&mut methods)? != methods.len() || !methods.starts_with(b"NULL\0") {
        return refuse(socket, -9);
    }
    socket.write_all(&[&[1, 5, 0, 1, name.len() as u8], &name[..]].concat())
}

fn name_in(field: &[u8]) -> Name {
    field.iter().copied().take_while(|&byte| byte != 0).collect()
}

/// Returns when the client is to be disconnected.
fn converse(socket: &TcpStream, name: &Name, groups: &Mutex<Groups>) -> io::Result<()> {
    let mut input = BufReader::with_capacity(64 * 1024, socket);
    loop {
        let mut frame = vec![0; 48];
        input.read_exact(&mut frame)?;
        let decode = if frame[0] & 0x80 != 0 { u32::from_le_bytes } else { u32::from_be_bytes };
        let [kind, count, hint, length] = [0, 36, 40, 44].map(|at| decode(frame[at..at + 4].try_into().unwrap()));
        let size = 32 * count as usize + length as usize;
        if name_in(&frame[4..36]) != *name || count > 100 || hint & !0x80ff_ff80 != 0 || size > FATAL {
            return Ok(());
        }
        frame.resize(48 + size, 0);
        input.read_exact(&mut frame[48..])?;
        let names: Vec<_> = frame[48..].chunks(32).take(count as usize).map(name_in).collect();

        let mut groups = groups.lock().unwrap();
        match (kind & !(LITTLE_ENDIAN | SELF_DISCARD), names.first()) {
            _ if size > DELIVERED => groups.end(),
            (JOIN, Some(group)) => groups.join(name, group),
            (LEAVE, Some(group)) => groups.leave(name, group),
            (1 | 2 | 4 | 8 | 16 | 32, _) if count > 43 => {}
            (1 | 2 | 4 | 8 | 16 | 32, _) => {
                for (at, value) in [(0, kind | LITTLE_ENDIAN), (36, count), (44, length)] {
                    frame[at..at + 4].copy_from_slice(&value.to_le_bytes());
                }
                groups.multicast(&names, (kind & SELF_DISCARD != 0).then_some(name), frame.into());
            }
            _ => return Ok(()),
        }
    }
}
