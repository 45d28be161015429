//! The thread that passes effects on to the replica.

use super::survey::Survey;
use super::{Effects, KINDS, LINE};
use runtime::{Effect, EffectKind, Server};
use std::collections::BTreeSet;
use std::io::Read;
use std::net::ToSocketAddrs;
use std::time::{Duration, Instant};

const SURVEY_EVERY: Duration = Duration::from_secs(1);
/// One that was accepted is passed on again after this time, since the operator may have thought better of it.
const REMEMBERED_FOR: Duration = Duration::from_secs(10);

pub fn run(effects: &Effects, server: &Server) {
    let (mut survey, mut known, mut line) = (Survey::default(), BTreeSet::new(), [0; LINE]);
    let (mut surveyed, mut forgotten) = (Instant::now(), Instant::now());
    // Without it, the survey is only made and the mailbox only emptied when something else is reported.
    let _ = effects.thread.set_read_timeout(Some(SURVEY_EVERY));
    while !server.shared().has_left() {
        let length = (&*effects.thread).read(&mut line).unwrap_or(0);
        let own = (length >= 2).then(|| (KINDS[usize::from(line[0])], line[1..length].to_vec()));
        for (kind, name) in own.into_iter().chain(effects.mailbox.take_all().map(|name| (EffectKind::Program, name))) {
            if known.insert((kind, name.clone())) {
                report(effects, server, kind, String::from_utf8_lossy(&name).into());
            }
        }
        if surveyed.elapsed() >= SURVEY_EVERY {
            surveyed = Instant::now();
            survey.look(effects);
        }
        if forgotten.elapsed() >= REMEMBERED_FOR {
            (forgotten, known) = (Instant::now(), BTreeSet::new());
        }
    }
}

fn report(effects: &Effects, server: &Server, kind: EffectKind, name: String) {
    let listed = server.place().service.policy.repeatable.iter();
    let aliases = listed.filter(|alias| *alias != name && is_alias(alias, &name)).map(str::to_owned);
    let names = std::iter::once(name.clone()).chain(aliases).collect();
    // A replica that was started by hand has not said which folder is its own.
    let may_be_own = kind == EffectKind::Write && effects.own_folder.is_none() && !name.starts_with("/dev/");
    if server.report(Effect { kind, names, may_be_own }) && kind == EffectKind::Send {
        server.announce(format!("the connection to {name} is not GIOP, so each replica uses it for itself"));
    }
}

/// Operators know a link or a host's name, where the kernel knows the file or the address behind it.
fn is_alias(alias: &str, name: &str) -> bool {
    match name.parse() {
        Ok(address) if alias.ends_with(&name[name.rfind(':').unwrap_or(0)..]) && !alias.contains(['*', '?']) => {
            alias.to_socket_addrs().is_ok_and(|mut found| found.any(|it| it == address))
        }
        Ok(_) => false,
        Err(_) => std::fs::canonicalize(alias).is_ok_and(|path| std::fs::canonicalize(name).is_ok_and(|it| it == path)),
    }
}
