//! The address by which clients know a service.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

/// A host, which is not resolved here, and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    /// A name or an address. An IPv6 address is kept without its brackets.
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// Whether a connection to one could be meant for the other.
    pub fn overlaps(&self, other: &Endpoint) -> bool {
        let is_any = |host: &str| host.parse::<IpAddr>().is_ok_and(|address| address.is_unspecified());
        self.port == other.port
            && (self.host.eq_ignore_ascii_case(&other.host) || is_any(&self.host) || is_any(&other.host))
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = |why: &str| format!("{text:?} {why}; write HOST:PORT, as in \"127.0.0.1:7001\" or \"[::1]:7001\"");
        // The form of omniORB's -ORBendPoint, which people copy.
        let address = text.trim().trim_start_matches("giop:tcp:");
        let (host, port) = address.rsplit_once(':').ok_or_else(|| wrong("lacks a host or a port"))?;
        let port =
            port.trim().parse().ok().filter(|port| *port != 0).ok_or_else(|| wrong("has no port from 1 to 65535"))?;
        let host = host.trim();
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let valid = match bracketed {
            Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
            None if host.chars().all(|c| c.is_ascii_digit() || c == '.') => host.parse::<Ipv4Addr>().is_ok(),
            None => host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
        };
        if !valid {
            return Err(wrong("has no valid host"));
        }
        Ok(Self { host: bracketed.unwrap_or(host).to_owned(), port })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        f.pad(&if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") })
    }
}
