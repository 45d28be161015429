//! Measures an engine alone: a caller publishes 100 bytes, and readers answer it directly.
//!
//! ```text
//! round_trip ENGINE answer                           be a reader until killed
//! round_trip ENGINE call READERS ANSWERS [ROUNDS]    once READERS have answered, time ROUNDS calls up to the
//!                                                    first ANSWERS answers of each
//! round_trip ENGINE network MEMBERS COMMAND...       once the view has MEMBERS, run COMMAND, which is to cut off
//!                                                    one of their hosts, and time the Network view from its end
//! ```
//!
//! ENGINE is `local:DIR`, `corosync`, or `safe:`, `agreed:`, `fifo:` or `reliable:` and a Spread address. With
//! `MEAD_BENCH_KEY` set, frames are signed. Results are one line of `name=value` pairs.

use bytes::Bytes;
use group::{Bell, Delivery, Engine, Event, Hint, Kind, MemberKind, Options, View, ViewCause};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const USAGE: &str = "usage: round_trip ENGINE answer | call READERS ANSWERS [ROUNDS] | network MEMBERS COMMAND...";
const CHANNEL: u64 = 1;
const PADDING: Bytes = Bytes::from_static(&[0; 96]);
/// How long a thread sleeps on the bell before it looks for events that ring only the descriptor.
const NAP: Duration = Duration::from_millis(20);
const LIMIT: Duration = Duration::from_secs(60);

struct Member {
    engine: Box<dyn Engine>,
    bell: Arc<dyn Bell>,
}

impl Member {
    fn join(engine: &str, member_kind: MemberKind) -> Result<Self> {
        let spread = |address: &str, delivery| Kind::Spread { address: address.into(), delivery };
        let kind = match engine.split_once(':') {
            None if engine == "corosync" => Kind::Corosync,
            Some(("local", dir)) => Kind::Local { dir: dir.into(), mode: 0o600 },
            Some(("safe", address)) => spread(address, Delivery::Safe),
            Some(("agreed", address)) => spread(address, Delivery::Agreed),
            Some(("fifo", address)) => spread(address, Delivery::Fifo),
            Some(("reliable", address)) => spread(address, Delivery::Reliable),
            _ => return Err(format!("{engine:?} is no engine: use local:DIR, corosync or agreed:ADDRESS").into()),
        };
        let key = std::env::var("MEAD_BENCH_KEY").ok().map(String::into_bytes);
        let engine = group::open(&Options { group: "round-trip".into(), member_kind, kind, key })?;
        Ok(Self { bell: engine.bell().ok_or("the engine has no bell")?, engine })
    }

    fn poll(&mut self) -> Result<Option<Event>> {
        match self.engine.poll() {
            Some(Event::Lost { reason } | Event::Ignored { reason }) => Err(reason.into()),
            event => Ok(event),
        }
    }

    /// Waits as MEAD's fast path does. `None` after a while with nothing.
    fn next(&mut self, serial: u32) -> Result<Option<Event>> {
        self.bell.reserve(Hint { channel: CHANNEL, serial });
        let event = self.poll()?;
        if event.is_none() {
            self.bell.wait(CHANNEL, Some(NAP));
        }
        self.bell.release(CHANNEL);
        event.map_or_else(|| self.poll(), |event| Ok(Some(event)))
    }

    fn wait_for_view(&mut self, is_wanted: impl Fn(&View) -> bool) -> Result<()> {
        loop {
            self.engine.clear();
            while let Some(event) = self.poll()? {
                if matches!(event, Event::View(view) if is_wanted(&view)) {
                    return Ok(());
                }
            }
            let mut entry = libc::pollfd { fd: self.engine.descriptor().as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: there is one entry.
            if unsafe { libc::poll(&mut entry, 1, LIMIT.as_millis() as i32) } == 0 {
                return Err("the view did not come".into());
            }
        }
    }

    /// `None` if the answers did not come within the limit.
    fn call(&mut self, serial: u32, mut answers: usize, limit: Duration) -> Result<Option<Duration>> {
        let start = Instant::now();
        self.engine.publish(&serial.to_le_bytes(), &PADDING, Some(Hint { channel: CHANNEL, serial }));
        self.engine.flush();
        while answers > 0 {
            match self.next(serial)? {
                Some(Event::Direct { bytes, .. }) if bytes.starts_with(&serial.to_le_bytes()) => answers -= 1,
                None if start.elapsed() > limit => return Ok(None),
                None => self.engine.flush(),
                _ => {}
            }
        }
        Ok(Some(start.elapsed()))
    }
}

fn answer(mut reader: Member) -> Result<()> {
    loop {
        if let Some(Event::Record { from, bytes }) = reader.next(0)? {
            let serial = u32::from_le_bytes(*bytes.first_chunk().ok_or("a call is too short")?);
            reader.engine.send(from, &[], &bytes, Some(Hint { channel: CHANNEL, serial }));
        }
        reader.engine.flush();
    }
}

fn call(mut caller: Member, readers: usize, answers: usize, rounds: u32) -> Result<()> {
    if answers > readers || rounds == 0 {
        return Err("ANSWERS may not exceed READERS, and ROUNDS must be at least 1".into());
    }
    caller.wait_for_view(|_| true)?;
    let (start, mut serial) = (Instant::now(), 0);
    while caller.call(serial, readers, 10 * NAP)?.is_none() {
        if start.elapsed() > LIMIT {
            return Err(format!("fewer than {readers} readers answer").into());
        }
        serial += 1;
    }
    let warm_up = rounds / 10;
    let timed = |round| caller.call(serial + round, answers, LIMIT)?.ok_or("a call was not answered".into());
    let mut times = (1..=warm_up + rounds).map(timed).collect::<Result<Vec<_>>>()?.split_off(warm_up as usize);
    times.sort();
    let [median, p99] = [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6);
    println!("median_us={median:.1} p99_us={p99:.1} rounds={rounds}");
    Ok(())
}

fn network(mut reader: Member, members: usize, program: &str, arguments: &[&str]) -> Result<()> {
    reader.wait_for_view(|view| view.members.len() >= members)?;
    if !std::process::Command::new(program).args(arguments).status()?.success() {
        return Err(format!("{program} failed").into());
    }
    let start = Instant::now();
    reader.wait_for_view(|view| view.cause == ViewCause::Network)?;
    println!("network_view_ms={:.1}", start.elapsed().as_secs_f64() * 1e3);
    Ok(())
}

fn run(arguments: &[&str]) -> Result<()> {
    match *arguments {
        [engine, "answer"] => answer(Member::join(engine, MemberKind::Reader)?),
        [engine, "call", readers, answers] => run(&[engine, "call", readers, answers, "2000"]),
        [engine, "call", readers, answers, rounds] => {
            call(Member::join(engine, MemberKind::Caller)?, readers.parse()?, answers.parse()?, rounds.parse()?)
        }
        [engine, "network", members, program, ref rest @ ..] => {
            network(Member::join(engine, MemberKind::Reader)?, members.parse()?, program, rest)
        }
        _ => Err(USAGE.into()),
    }
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let Err(error) = run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        eprintln!("round_trip: {error}");
        std::process::exit(1);
    }
}
