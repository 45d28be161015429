//! Object references as text.

use std::borrow::Cow;

use crate::Error;
use crate::cdr::Reader;

pub(crate) const TAG_INTERNET_IOP: u32 = 0;
const DEFAULT_CORBALOC_PORT: u16 = 2809;

/// An object reference.
///
/// ```
/// let bank = giop::Ior::parse("corbaloc::127.0.0.1:7001/Bank")?;
/// assert_eq!(bank.object_key(), Some(&b"Bank"[..]));
/// assert_eq!(bank.profiles[0].port, 7001);
/// # Ok::<(), giop::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ior {
    /// The repository id of the object's interface; empty for a `corbaloc:` address.
    pub type_id: String,
    /// The ways to reach the object over TCP. Profiles of other protocols are left out.
    pub profiles: Vec<IiopProfile>,
}

/// Where an object listens, and its key there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IiopProfile {
    /// A name or an address, without brackets.
    pub host: String,
    /// The TCP port.
    pub port: u16,
    /// The highest version that the server speaks, as major and minor.
    pub version: (u8, u8),
    /// The server's name for the object.
    pub key: Vec<u8>,
}

impl Ior {
    /// Reads `IOR:` and hex digits, or `corbaloc:` and IIOP addresses. White space around either is ignored.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let parsed = match text.split_once(':') {
            Some((scheme, hex)) if scheme.eq_ignore_ascii_case("IOR") => Self::from_hex(hex),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("corbaloc") => Self::from_corbaloc(rest),
            _ => Err("it must begin with IOR: or corbaloc:"),
        };
        parsed.map_err(|reason| Error::Reference { text: text.chars().take(60).collect(), reason })
    }

    /// The key in the first IIOP profile. A nil reference has none.
    pub fn object_key(&self) -> Option<&[u8]> {
        self.profiles.first().map(|profile| profile.key.as_slice())
    }

    fn from_hex(hex: &str) -> Result<Self, &'static str> {
        let bytes: Option<Vec<u8>> = hex.as_bytes().chunks(2).map(hex_byte).collect();
        Self::decode(&bytes.ok_or("IOR: must be followed by pairs of hex digits")?)
            .map_err(|_| "it is cut short or damaged")
    }

    fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let mut input = Reader::encapsulation(bytes)?;
        let mut ior = Self { type_id: input.text()?, profiles: Vec::new() };
        for _ in 0..input.u32()? {
            let (tag, data) = (input.u32()?, input.octets()?);
            if tag == TAG_INTERNET_IOP {
                let ProfileBody { version, host, port, object_key } = ProfileBody::parse(&data)?;
                let host = String::from_utf8_lossy(&host).into_owned();
                ior.profiles.push(IiopProfile { host, port, version, key: object_key.into_owned() });
            }
        }
        Ok(ior)
    }

    fn from_corbaloc(text: &str) -> Result<Self, &'static str> {
        let (addresses, key) = text.split_once('/').ok_or("the address must be followed by / and the object key")?;
        let key = unescape(key).ok_or("% must be followed by two hex digits")?;
        let profiles = addresses.split(',').map(|address| corbaloc_profile(address, &key)).collect::<Result<_, _>>()?;
        Ok(Self { type_id: String::new(), profiles })
    }
}

fn corbaloc_profile(address: &str, key: &[u8]) -> Result<IiopProfile, &'static str> {
    let Some(("" | "iiop", address)) = address.split_once(':') else {
        return Err("each address must begin with : or iiop:");
    };
    let (version, address) = address.split_once('@').unwrap_or(("1.0", address));
    let version = version.split_once('.').and_then(|(major, minor)| major.parse().ok().zip(minor.parse().ok()));
    let (host, port) = match address.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']').ok_or("an IPv6 address lacks its ]")?,
        None => address.split_at(address.find(':').unwrap_or(address.len())),
    };
    let port = match port {
        "" => Some(DEFAULT_CORBALOC_PORT),
        _ => port.strip_prefix(':').and_then(|digits| digits.parse().ok()),
    };
    Ok(IiopProfile {
        host: if host.is_empty() { "localhost" } else { host }.to_owned(),
        port: port.ok_or("the port must be a number up to 65535")?,
        version: version.ok_or("the version must look like 1.2")?,
        key: key.to_vec(),
    })
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut pieces = text.as_bytes().split(|&byte| byte == b'%');
    let mut bytes = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, plain) = piece.split_at_checked(2)?;
        bytes.push(hex_byte(digits)?);
        bytes.extend_from_slice(plain);
    }
    Some(bytes)
}

fn hex_byte(digits: &[u8]) -> Option<u8> {
    let &[high, low] = digits else { return None };
    u8::try_from(char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?).ok()
}

/// The fields that every version of the IIOP profile has.
pub(crate) struct ProfileBody<'a> {
    pub version: (u8, u8),
    pub host: Cow<'a, [u8]>,
    pub port: u16,
    pub object_key: Cow<'a, [u8]>,
}

impl<'a> ProfileBody<'a> {
    pub fn parse(data: &'a [u8]) -> Result<Self, Error> {
        let mut input = Reader::encapsulation(data)?;
        let version = (input.u8()?, input.u8()?);
        Ok(Self { version, host: input.string()?, port: input.u16()?, object_key: input.octets()? })
    }
}
