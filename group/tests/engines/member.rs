//! An engine with all that it has reported. It is served only when its descriptor says so, as in a real event loop.

use bytes::Bytes;
use group::{Engine, Event, Hint, MemberId, Options, View};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

/// No condition takes this long, even on a loaded machine.
pub const LIMIT: Duration = Duration::from_secs(30);

pub struct Member {
    pub engine: Box<dyn Engine>,
    pub events: Vec<Event>,
    pub view: Option<View>,
    /// The numbers of the records and direct messages, each of which was checked to be intact.
    pub records: Vec<(MemberId, u64)>,
    pub directs: Vec<(MemberId, u64)>,
}

fn filling(number: u64, length: usize) -> Vec<u8> {
    let block: Vec<u8> = (0..251).map(|index| (number * 31 + index) as u8).collect();
    let mut bytes = block.repeat(length / block.len() + 1);
    bytes.truncate(length);
    bytes
}

/// A head and a body from which any tear or mix-up shows.
pub fn message(number: u64, length: usize) -> (Vec<u8>, Bytes) {
    ([number, length as u64].map(u64::to_le_bytes).concat(), filling(number, length).into())
}

fn checked_number(bytes: &[u8]) -> u64 {
    let [number, length] = [0, 8].map(|at| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()));
    assert!(bytes.len() as u64 == length + 16 && bytes[16..] == filling(number, length as usize), "{number} is torn");
    number
}

impl Member {
    pub fn open(options: &Options) -> Self {
        let engine = group::open(options).unwrap();
        Self { engine, events: Vec::new(), view: None, records: Vec::new(), directs: Vec::new() }
    }

    pub fn id(&self) -> MemberId {
        self.view.as_ref().unwrap().me
    }

    pub fn members(&self) -> &[MemberId] {
        self.view.as_ref().map_or(&[], |view| &view.members)
    }

    pub fn publish(&mut self, number: u64, length: usize) {
        self.publish_hinted(number, length, None);
    }

    pub fn publish_hinted(&mut self, number: u64, length: usize, hint: Option<Hint>) {
        let (head, body) = message(number, length);
        self.engine.publish(&head, &body, hint);
        self.engine.flush();
    }

    pub fn send(&mut self, to: MemberId, number: u64, length: usize, hint: Option<Hint>) {
        let (head, body) = message(number, length);
        self.engine.send(to, &head, &body, hint);
        self.engine.flush();
    }

    /// Takes events until there is none, or many have been taken. True if there may be more.
    pub fn drain(&mut self) -> bool {
        for _ in 0..256 {
            let Some(mut event) = self.engine.poll() else { return false };
            match &mut event {
                Event::View(view) => {
                    assert!(view.members.is_sorted() && view.members.contains(&view.me));
                    self.view = Some(view.clone());
                }
                Event::Record { from, bytes } => self.records.push((*from, shrink(bytes))),
                Event::Direct { from, bytes } => self.directs.push((*from, shrink(bytes))),
                Event::Lost { .. } => self.view = None,
                Event::Ignored { .. } => {}
            }
            self.events.push(event);
        }
        true
    }

    pub fn is_readable(&self) -> bool {
        wait_readable(&[self], Duration::ZERO)[0]
    }

    pub fn numbers_from(&self, sender: MemberId) -> Vec<u64> {
        self.records.iter().filter(|(from, _)| *from == sender).map(|(_, number)| *number).collect()
    }

    pub fn losses(&self) -> Vec<&str> {
        self.events
            .iter()
            .filter_map(|event| if let Event::Lost { reason } = event { Some(&**reason) } else { None })
            .collect()
    }

    pub fn has_ignored(&self, why: &str) -> bool {
        self.events.iter().any(|event| matches!(event, Event::Ignored { reason } if reason.contains(why)))
    }

    /// Records and views in their order, in a form that is the same for all readers.
    pub fn stream(&self) -> Vec<Event> {
        let neutral = |event: &Event| match event {
            Event::View(view) => Some(Event::View(View { me: MemberId(0), ..view.clone() })),
            Event::Direct { .. } => None,
            other => Some(other.clone()),
        };
        self.events.iter().filter_map(neutral).collect()
    }
}

/// Checks a message, and keeps only its head.
fn shrink(bytes: &mut Bytes) -> u64 {
    let number = checked_number(bytes);
    *bytes = Bytes::copy_from_slice(&bytes[..16]);
    number
}

pub fn wait_readable(members: &[&Member], timeout: Duration) -> Vec<bool> {
    let entry = |member: &&Member| libc::pollfd {
        fd: member.engine.descriptor().as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    let mut entries: Vec<_> = members.iter().map(entry).collect();
    // SAFETY: the pointer and the length are the vector's.
    unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as _, timeout.as_millis() as i32) };
    entries.iter().map(|entry| entry.revents != 0).collect()
}

/// Serves the members until the condition holds.
#[track_caller]
pub fn until<const N: usize>(mut members: [&mut Member; N], mut condition: impl FnMut([&Member; N]) -> bool) {
    let (deadline, mut has_more) = (Instant::now() + LIMIT, [false; N]);
    loop {
        let seen = members.each_ref().map(|member| &**member);
        let is_met = condition(seen);
        if is_met && !has_more.contains(&true) {
            return;
        }
        let last_events = seen.map(|member| &member.events[member.events.len().saturating_sub(3)..]);
        assert!(Instant::now() < deadline, "the condition never held; the last events: {last_events:?}");
        let readable =
            wait_readable(&seen, if has_more.contains(&true) { Duration::ZERO } else { Duration::from_millis(20) });
        for (index, member) in members.iter_mut().enumerate() {
            if readable[index] || has_more[index] {
                member.engine.clear();
                has_more[index] = member.drain();
                member.engine.flush();
            }
        }
    }
}

/// Readers that joined later must have seen exactly the end of what the first one has.
#[track_caller]
pub fn assert_one_stream(readers: &[&Member]) {
    let whole = readers[0].stream();
    for reader in &readers[1..] {
        let own = reader.stream();
        let tails = [&whole, &own].map(|stream| &stream[stream.len().saturating_sub(8)..]);
        assert!(whole.ends_with(&own), "the streams differ; their ends: {tails:?}");
    }
}
