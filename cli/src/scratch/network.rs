//! Keeps a scratch copy and the live service apart, although both have the same endpoint.
//!
//! The endpoint cannot be changed, since server and client may have it in files of their own. In a network namespace,
//! the client cannot reach the live service, live clients cannot reach the copy, and the copy cannot register itself
//! with a live name service.

use std::io;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};
use replicator_core::report::State;
use runtime::Place;

use crate::args::Network;
use crate::error::{Error, Result};
use crate::output;

/// Moves this process, which must have no other thread yet, to the network in which the copy of `live` is to run.
///
/// Returns whether that is a private one.
pub fn enter(live: &Place, wish: Network) -> Result<bool> {
    let name = &live.service.name;
    let is_taken = |it: &knobs::Endpoint| {
        TcpListener::bind((it.host.as_str(), it.port)).is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
    };
    let runs = live.check_namesake().is_ok() && (live.is_supervised() || live.status()?.state != State::Down);
    let is_live = runs || live.service.endpoints.iter().any(is_taken);
    // A service that is down here may still have clients that are trying to reach it, or replicas on other hosts.
    let may_be_live = live.data_dir.exists() || live.spans_hosts();
    match wish {
        Network::Host if is_live => {
            Err(Error::Failed(format!("{name} is running or its port is taken; stop that, or use --network private")))
        }
        Network::Host => Ok(false),
        Network::Auto if !is_live && !may_be_live => Ok(false),
        Network::Auto | Network::Private => {
            isolate(live).map_err(|error| {
                Error::Failed(format!(
                    "cannot make a private network for the copy of {name}: {error}; \
                     run as root, or stop the service and use --network host"
                ))
            })?;
            output::note(&format!("the copy runs in a private network, apart from {name} and everything else"));
            Ok(true)
        }
    }
}

fn isolate(live: &Place) -> io::Result<()> {
    if unshare(CloneFlags::CLONE_NEWNET).is_err() {
        let (user, group) = (geteuid(), getegid());
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET)?;
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        std::fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    }
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    configure(&socket, "lo", libc::SIOCSIFFLAGS, libc::__c_anonymous_ifr_ifru { ifru_flags: libc::IFF_UP as i16 })?;
    // The server may ask for, and publish, the addresses that it has outside.
    let addresses = live.addresses().into_iter().filter_map(|it| match it.ip() {
        std::net::IpAddr::V4(address) if !address.is_loopback() && !address.is_unspecified() => Some(address),
        _ => None,
    });
    for (index, address) in addresses.enumerate() {
        let mut ifru_addr = libc::sockaddr { sa_family: libc::AF_INET as libc::sa_family_t, sa_data: [0; 14] };
        ifru_addr.sa_data[2..6].copy_from_slice(&address.octets().map(|byte| byte as libc::c_char));
        configure(&socket, &format!("lo:{index}"), libc::SIOCSIFADDR, libc::__c_anonymous_ifr_ifru { ifru_addr })?;
    }
    Ok(())
}

fn configure(
    socket: &UdpSocket,
    interface: &str,
    what: libc::c_ulong,
    value: libc::__c_anonymous_ifr_ifru,
) -> io::Result<()> {
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: value };
    request.ifr_name.iter_mut().zip(interface.bytes()).for_each(|(slot, byte)| *slot = byte as libc::c_char);
    // SAFETY: both requests that come here read one `ifreq`, which outlives the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), what as _, &raw const request) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
