//! An encoder that shares no code with the crate, and the recordings of real ORBs.

use std::path::PathBuf;

use giop::{Framer, IdlError, Message, Types, Version};
use proptest::test_runner::{Config, RngSeed};

pub const VERSIONS: [Version; 3] = [Version::V1_0, Version::V1_1, Version::V1_2];
pub const RECORDINGS: [&str; 4] = ["omniorb-1.0", "omniorb-1.1", "omniorb-1.2", "combat"];

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x6d65_6164), failure_persistence: None, ..Config::default() }
}

pub fn recording(file: &str) -> Vec<u8> {
    std::fs::read(PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "tests", "recordings", file])).unwrap()
}

pub fn specimen_types() -> Types {
    types(&String::from_utf8(recording("specimen.idl")).unwrap())
}

pub fn drain(framer: &mut Framer) -> Vec<Message> {
    std::iter::from_fn(|| framer.pop().unwrap()).collect()
}

pub fn split(stream: &[u8]) -> Vec<Message> {
    let mut framer = Framer::new(1 << 20);
    framer.push(stream);
    let messages = drain(&mut framer);
    assert_eq!(framer.buffered(), 0);
    messages
}

/// Each request of a recording that was answered, with its answer.
pub fn calls(name: &str) -> Vec<(Message, Message)> {
    let requests = split(&recording(&format!("{name}.client"))).into_iter().filter(Message::expects_reply);
    requests.zip(split(&recording(&format!("{name}.server")))).collect()
}

/// Parses the first of these files, which may include the others.
pub fn parse_files(files: &[(&str, &str)]) -> Result<Types, IdlError> {
    Types::parse(&[files[0].0], &mut |name, _| {
        let (path, text) = files.iter().find(|(path, _)| *path == name).ok_or("no such file")?;
        Ok((path.to_string(), text.to_string()))
    })
}

pub fn types(idl: &str) -> Types {
    parse_files(&[("test.idl", idl)]).unwrap()
}

/// The choices that a sender has, none of which changes what a message means.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub version: Version,
    pub little_endian: bool,
    pub padding: u8,
    /// The length of a fragment: a multiple of 8, from 24.
    pub fragment: usize,
}

impl Style {
    pub const PLAIN: Self = Self { version: Version::V1_2, little_endian: true, padding: 0, fragment: usize::MAX };

    pub fn all() -> impl Iterator<Item = Self> {
        let sizes = [usize::MAX, 24, 32, 40, 64];
        let choices = VERSIONS.into_iter().flat_map(move |version| sizes.map(|fragment| (version, fragment)));
        choices.filter(|&(version, fragment)| version > Version::V1_0 || fragment == usize::MAX).flat_map(
            |(version, fragment)| {
                [true, false].map(|little_endian| Self { version, little_endian, padding: 0xAA, fragment })
            },
        )
    }

    /// A request up to its body.
    pub fn request(self, id: u32, flags: u8, key: &[u8], operation: &str, contexts: &[(u32, &[u8])]) -> Wire {
        let wire = Wire::message(self, 0, id);
        if self.version == Version::V1_2 {
            let wire = wire.u32(id).raw(&[flags, 0, 0, 0]).u16(0).octets(key).string(operation);
            wire.contexts(contexts).align(8)
        } else {
            wire.contexts(contexts).u32(id).raw(&[flags & 1, 0, 0, 0]).octets(key).string(operation).octets(b"me")
        }
    }

    /// A reply up to its body.
    pub fn reply(self, id: u32, status: u32, contexts: &[(u32, &[u8])]) -> Wire {
        let wire = Wire::message(self, 1, id);
        if self.version == Version::V1_2 {
            wire.u32(id).u32(status).contexts(contexts).align(8)
        } else {
            wire.contexts(contexts).u32(id).u32(status)
        }
    }

    pub fn result(self) -> Wire {
        self.reply(1, 0, &[])
    }

    pub fn encapsulation(self) -> Wire {
        Wire { style: Self { fragment: usize::MAX, ..self }, id: 0, parts: vec![vec![self.little_endian.into()]] }
    }
}

pub struct Wire {
    style: Style,
    id: u32,
    parts: Vec<Vec<u8>>,
}

impl Wire {
    pub fn message(style: Style, kind: u8, id: u32) -> Self {
        Self { style, id, parts: Vec::new() }.begin_part(kind)
    }

    fn begin_part(mut self, kind: u8) -> Self {
        let Style { version, little_endian, .. } = self.style;
        self.parts.push([*b"GIOP", [1, version.minor(), little_endian.into(), kind], [0; 4]].concat());
        let id = self.id;
        if kind == 7 && version == Version::V1_2 { self.u32(id) } else { self }
    }

    fn last(&mut self) -> &mut Vec<u8> {
        self.parts.last_mut().unwrap()
    }

    pub fn align(mut self, to: usize) -> Self {
        let (len, padding) = (self.last().len().next_multiple_of(to), self.style.padding);
        self.last().resize(len, padding);
        self
    }

    fn number(mut self, value: u64, width: usize) -> Self {
        self = self.align(width);
        if self.last().len() == self.style.fragment {
            self = self.begin_part(7).align(width);
        }
        let mut bytes = value.to_le_bytes()[..width].to_vec();
        if !self.style.little_endian {
            bytes.reverse();
        }
        self.last().extend(bytes);
        self
    }

    pub fn u8(self, value: u8) -> Self {
        self.number(value.into(), 1)
    }

    pub fn u16(self, value: u16) -> Self {
        self.number(value.into(), 2)
    }

    pub fn u32(self, value: u32) -> Self {
        self.number(value.into(), 4)
    }

    pub fn u64(self, value: u64) -> Self {
        self.number(value, 8)
    }

    pub fn raw(self, bytes: &[u8]) -> Self {
        bytes.iter().fold(self, |wire, &byte| wire.u8(byte))
    }

    pub fn octets(self, bytes: &[u8]) -> Self {
        self.u32(bytes.len() as u32).raw(bytes)
    }

    pub fn string(self, text: &str) -> Self {
        self.octets(format!("{text}\0").as_bytes())
    }

    pub fn nest(self, mut encapsulation: Self) -> Self {
        self.octets(encapsulation.last())
    }

    fn contexts(self, contexts: &[(u32, &[u8])]) -> Self {
        contexts.iter().fold(self.u32(contexts.len() as u32), |wire, (id, data)| wire.u32(*id).octets(data))
    }

    pub fn hex(mut self) -> String {
        self.last().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn parts(mut self) -> Vec<Vec<u8>> {
        let count = self.parts.len();
        for (index, part) in self.parts.iter_mut().enumerate() {
            let size = part.len() as u32 - 12;
            part[8..12].copy_from_slice(&if self.style.little_endian {
                size.to_le_bytes()
            } else {
                size.to_be_bytes()
            });
            part[6] |= if index + 1 < count { 2 } else { 0 };
        }
        self.parts
    }

    pub fn bytes(self) -> Vec<u8> {
        self.parts().concat()
    }

    pub fn finish(self) -> Message {
        Message::parse(self.bytes().into()).unwrap()
    }
}
