//! `mead init`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use knobs::{Config, show_duration};

use crate::args::Init;
use crate::error::{Context, Error, Result};
use crate::process::show_exit;
use crate::signals::Signals;
use crate::supervisor::{OutputTail, ProcessTree, diagnosis, expand};
use crate::{output, scratch, show};

/// After its first port, the time for a server to open others.
const SETTLE: Duration = Duration::from_millis(300);

pub fn init(file: Option<&Path>, args: &Init) -> Result {
    let named =
        file.map(Path::to_owned).or(std::env::var_os("MEAD_CONFIG").filter(|it| !it.is_empty()).map(PathBuf::from));
    let path = std::path::absolute(named.unwrap_or_else(|| "mead.toml".into())).cannot("find the present folder")?;
    if path.exists() && !args.force {
        return Err(Error::Usage(format!(
            "{} exists; use --force to replace it, or --config to name another",
            path.display()
        )));
    }
    let (home, mut words) = (path.parent().unwrap_or(&path), args.command.clone());
    if !home.is_dir() {
        return Err(Error::Usage(format!("the folder {} does not exist; create it first", home.display())));
    }
    let program = diagnosis::require("server", &words[0])?;
    if let Some(fault) = diagnosis::of_program(&words[0]) {
        output::warn(&format!("the server cannot be replicated: {fault}"));
    }
    // In the file, the program's path is relative to the file.
    if words[0].contains('/') && !std::env::current_dir().is_ok_and(|here| here == home) {
        words[0] = std::path::absolute(&program).cannot("find the server")?.to_string_lossy().into_owned();
    }
    let name = args.service.clone().unwrap_or_else(|| name_of(&program));
    let folder = scratch::private_folder(&std::env::temp_dir())?;
    let draft = folder.path().join("mead.toml");
    // Finds a name that the file cannot hold before the server is run for nothing.
    output::write_file(&draft, render(&name, &words, &[([127, 0, 0, 1], 1).into()]).as_bytes())?;
    Config::load(&draft).map_err(|error| Error::Usage(error.message))?;

    let listeners = observe(&words, home, folder.path(), args.timeout)?;
    output::write_file(&path, render(&name, &words, &listeners).as_bytes())?;
    output::print(&format!(
        "{name} listens on {}. Wrote {}. Next:\n  \
         `mead check --live {name} -- CLIENT...` tries whether it can be replicated\n  \
         `mead up` starts three replicas and keeps them up",
        listeners[0],
        path.display()
    ))
}

fn name_of(program: &Path) -> String {
    let stem = program.file_stem().unwrap_or_default().to_string_lossy();
    let safe = stem.chars().map(|it| if it.is_ascii_alphanumeric() || it == '-' { it } else { '_' });
    let name: String = safe.skip_while(|it| !it.is_alphanumeric()).take(64).collect();
    if name.is_empty() { "server".to_owned() } else { name }
}

fn mentions(words: &[String], port: u16) -> bool {
    words.iter().flat_map(|word| word.split(|it: char| !it.is_ascii_digit())).any(|digits| digits.parse() == Ok(port))
}

/// Runs the server until it listens, and returns its addresses, the likeliest first.
fn observe(words: &[String], home: &Path, folder: &Path, timeout: Duration) -> Result<Vec<SocketAddr>> {
    let (signals, replica_dir) = (Signals::catch()?, folder.join("replica"));
    let expanded = expand(words, &replica_dir, 1);
    let start = || {
        std::fs::create_dir(&replica_dir)?;
        let (tail, mut command) = (OutputTail::create(&folder.join("output"))?, Command::new(&expanded[0]));
        command
            .args(&expanded[1..])
            .current_dir(home)
            .stdin(Stdio::null())
            .stdout(tail.writer()?)
            .stderr(tail.writer()?);
        ProcessTree::spawn(&mut command, &replica_dir).map(|process_tree| (process_tree, tail))
    };
    let (mut process_tree, mut tail) = start().cannot(format_args!("run {}", words[0]))?;
    let (began, mut first_seen) = (Instant::now(), None);
    let outcome = loop {
        signals.sleep(Duration::from_millis(25), &[]);
        let listeners: Vec<_> = process_tree.members().iter().flat_map(|process| process.listeners()).collect();
        let is_gone = process_tree.is_gone();
        tail.read(is_gone);
        if signals.should_stop() {
            break Err("interrupted".to_owned());
        } else if is_gone {
            break Err(format!("the server {} and holds no port{}", show_exit(process_tree.exit()), tail.quote()));
        } else if listeners.is_empty() && began.elapsed() > timeout {
            let time = show_duration(timeout);
            break Err(format!(
                "the server opened no TCP port within {time}; --timeout gives it longer{}",
                tail.quote()
            ));
        } else if !listeners.is_empty() && first_seen.get_or_insert_with(Instant::now).elapsed() > SETTLE {
            break Ok(listeners);
        }
    };
    process_tree.terminate();
    process_tree.wait_or_kill(Instant::now() + Duration::from_secs(2));
    let mut listeners = outcome.map_err(Error::Failed)?;
    listeners.sort_by_key(|it| (!mentions(words, it.port()), it.is_ipv6()));
    listeners.dedup();
    Ok(listeners)
}

fn quote(text: &str) -> String {
    // A string of JSON is one of TOML, once DEL is escaped.
    output::escape_json(&serde_json::Value::from(text).to_string())
}

fn render(name: &str, words: &[String], listeners: &[SocketAddr]) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it));
    let key = if is_bare { name.to_owned() } else { quote(name) };
    let first = listeners[0];
    let is_covered = |it: &SocketAddr| *it != first && first.ip().is_unspecified();
    let (own, others): (Vec<&SocketAddr>, Vec<_>) = listeners.iter().partition(|it| it.port() == first.port());
    let own: Vec<String> = own.into_iter().filter(|it| !is_covered(it)).map(|it| quote(&it.to_string())).collect();
    let endpoint = if let [only] = &own[..] { only.clone() } else { format!("[{}]", own.join(", ")) };
    let mut remarks = String::new();
    if !mentions(words, first.port()) {
        remarks +=
            "# If the server picked this port at random, choose any: `mead up` gives it the one that stands here.\n";
    }
    if !others.is_empty() {
        remarks += &format!("# The server also listens on {}, which MEAD leaves alone.\n", show::list(others));
    }
    let command = show::list(words.iter().map(|word| quote(word)));
    format!(
        r#"# `mead check` explains this file, and `mead up` starts what it describes.

[service.{key}]
# The address by which clients know the service.
{remarks}endpoint = {endpoint}

# Replicas must not share the files that they write. Put {{replica_dir}}, a folder that is
# empty at each start, wherever the command names a place for data.
command = [{command}]

# active, semi-active, voting, warm-passive or cold-passive; `mead set` changes it while running.
style = "active"
replicas = 3

# How a new replica gets its state: replay (executes the log again), checkpointable
# (the server has get_state and set_state) or none (the server keeps no state).
state = "replay"

# What an answered call survives: memory (all replicas but one), disk (every process) or fsync (power loss).
durability = "disk"

# Operations that change nothing need not be logged, which keeps replay short.
# read_only = ["_get_*"]

# With the IDL, replies are compared by value.
# idl = ["server.idl"]
"#
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_arguments_and_several_addresses_survive_the_file() {
        let words = ["server", "a \"b\" \\ \n\u{7f} é", "{replica_dir}"].map(str::to_owned);
        let listeners = ["127.0.0.1:7001", "[::1]:7001", "127.0.0.1:80"].map(|it| it.parse().unwrap());
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, render("bank.é", &words, &listeners)).unwrap();
        let service = Config::load(file.path()).unwrap().services.remove(0);
        assert_eq!(service.command.unwrap(), words);
        assert_eq!(show::list(service.endpoints), "127.0.0.1:7001, [::1]:7001");
    }
}
