//! Members in processes of their own. The test binary turns into one before its `main`, on its only thread.

use crate::member::{Member, message, until, wait_readable};
use group::{Delivery, Kind, MemberId, MemberKind, Options};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{ChildStdout, Command, Stdio};
use std::time::Duration;

const VARIABLE: &str = "MEAD_TEST_MEMBER";

pub struct Child {
    process: std::process::Child,
    output: BufReader<ChildStdout>,
}

impl Child {
    pub fn spawn(role: &str, options: &Options) -> Self {
        let kind = match &options.kind {
            Kind::Local { dir, .. } => dir.display().to_string(),
            Kind::Spread { address, .. } => address.clone(),
            Kind::Corosync => String::new(),
        };
        let key = String::from_utf8(options.key.clone().unwrap_or_default()).unwrap();
        let mut process = Command::new(std::env::current_exe().unwrap())
            .env(VARIABLE, format!("{role}\n{:?}\n{}\n{kind}\n{key}", options.member_kind, options.group))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(process.stdout.take().unwrap());
        Self { process, output }
    }

    /// Waits until it has joined.
    pub fn id(&mut self) -> MemberId {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        MemberId(line.trim().parse().unwrap())
    }

    pub fn pid(&self) -> libc::pid_t {
        self.process.id() as libc::pid_t
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the child has not been reaped, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.pid(), signal) }, 0);
    }

    /// Returns once all of its threads have stopped.
    pub fn stop(&self) {
        self.signal(libc::SIGSTOP);
        // SAFETY: no status is asked for.
        assert_eq!(unsafe { libc::waitpid(self.pid(), std::ptr::null_mut(), libc::WUNTRACED) }, self.pid());
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = before_main;

extern "C" fn before_main() {
    let Ok(text) = std::env::var(VARIABLE) else { return };
    let [role, member_kind, group, kind, key] = text.split('\n').collect::<Vec<_>>()[..] else {
        panic!("bad {VARIABLE}")
    };
    let kind = match kind {
        "" => Kind::Corosync,
        address if address.contains('@') => Kind::Spread { address: address.into(), delivery: Delivery::Agreed },
        dir => Kind::Local { dir: dir.into(), mode: 0o600 },
    };
    let member_kind = if member_kind == "Reader" { MemberKind::Reader } else { MemberKind::Caller };
    play(role, &Options { group: group.into(), member_kind, kind, key: (!key.is_empty()).then(|| key.into()) });
    std::process::exit(0);
}

fn join(options: &Options) -> Member {
    let mut member = Member::open(options);
    until([&mut member], |[member]| member.view.is_some());
    println!("{}", member.id().0);
    member
}

/// The test holds the other end of standard input, so a child does not outlive it.
fn is_orphan(timeout_ms: i32) -> bool {
    // SAFETY: there is one entry.
    unsafe { libc::poll(&mut libc::pollfd { fd: 0, events: libc::POLLIN, revents: 0 }, 1, timeout_ms) > 0 }
}

/// Stops for the tracer before and after `work`.
fn traced<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the calls take no pointer.
    unsafe {
        assert_eq!(libc::ptrace(libc::PTRACE_TRACEME, 0, 0, 0), 0);
        libc::raise(libc::SIGUSR1);
        let outcome = work();
        libc::raise(libc::SIGUSR1);
        outcome
    }
}

fn play(role: &str, options: &Options) {
    match role {
        "serve" | "flood" => {
            let (mut member, mut next) = (join(options), 0);
            while !is_orphan(0) {
                member.engine.clear();
                let has_more = member.drain();
                member.engine.flush();
                // Each membership numbers its records from zero.
                if !member.losses().is_empty() {
                    next = 0;
                }
                member.events.clear();
                if role == "flood" && member.view.is_some() && member.engine.backlog() == 0 {
                    member.publish(next, [100, 3000, 0, 70_000, 17][next as usize % 5]);
                    next += 1;
                } else if !has_more {
                    wait_readable(&[&member], Duration::from_millis(200));
                }
            }
        }
        "exec" => {
            let _member = join(options);
            panic!("{}", Command::new("cat").exec());
        }
        "fork and exit" => {
            let _member = join(options);
            // SAFETY: the child only polls and exits.
            unsafe {
                if libc::fork() == 0 {
                    is_orphan(-1);
                }
                libc::_exit(0);
            }
        }
        "step through join" => drop(traced(|| group::open(options))),
        "step through publish" => {
            let mut member = join(options);
            let (me, (head, body)) = (member.id(), message(1, 100));
            let reader = *member.members().iter().find(|&&other| other != me).unwrap();
            member.send(reader, 0, 100, None);
            member.publish(0, 100);
            traced(|| {
                member.engine.publish(&head, &body, None);
                member.engine.send(reader, &head, &body, None);
                member.engine.flush();
            });
        }
        _ => panic!("no role {role}"),
    }
}
