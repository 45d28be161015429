//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand, ValueEnum};
use knobs::{MAX_REPLICAS, Style, parse_duration};

#[derive(Parser)]
#[command(
    name = "mead",
    version,
    about,
    after_help = "\
Example:
  mead init -- ./legacy_server    # write mead.toml
  mead up                         # start the replicas and keep them up

Exit status: 0 for success, 1 for failure, 2 for a wrong call or file."
)]
pub struct Args {
    /// The file to read [default: $MEAD_CONFIG, then ./mead.toml, then /etc/mead/mead.toml]
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Subcommand)]
pub enum Action {
    /// Run a server once, see which port it opens, and write a mead.toml
    #[command(after_help = "Example:\n  mead init -- omniNames -start 7002 -datadir {replica_dir}")]
    Init(Init),
    /// Validate the file and explain what it will do
    #[command(after_help = "Example:\n  mead check\n  mead check --live bank -- ./bank_client deposit savings 10")]
    Check(Check),
    /// Start this host's replicas and gateway and keep them up, until SIGINT or SIGTERM
    #[command(after_help = "Example:\n  mead up bank")]
    Up(Selection),
    /// Run one process with the library loaded
    #[command(after_help = "Example:\n  mead run --service bank -- ./bank_server\n  mead run -- ./bank_client")]
    Run {
        /// Make it a replica of this service from its first instruction
        #[arg(long, short)]
        service: Option<String>,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Show the state of each service; exit with 1 unless all are serving
    #[command(after_help = "Example:\n  mead status bank --json")]
    Status {
        #[command(flatten)]
        selection: Selection,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Print the Prometheus text format
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
    },
    /// Show the status live, with charts
    #[command(after_help = "Example:\n  mead top bank")]
    Top(Selection),
    /// List joins, faults, switches and contract changes
    #[command(after_help = "Example:\n  mead events --follow")]
    Events {
        #[command(flatten)]
        selection: Selection,
        /// Keep printing events as they happen
        #[arg(long, short)]
        follow: bool,
        /// Print one JSON object on each line
        #[arg(long)]
        json: bool,
    },
    /// Turn low-level knobs now, and return once they are in force
    #[command(after_help = "Example:\n  mead set bank style=warm-passive replicas=2\n  mead set bank style=auto")]
    Set {
        /// The service to change
        service: String,
        /// style, replicas, checkpoint.interval, checkpoint.every, fault_timeout or monitor_interval;
        /// the value "auto" hands a key back to the file and its policy
        #[arg(required = true, value_name = "KEY=VALUE")]
        assignments: Vec<String>,
        #[command(flatten)]
        wait: WaitArgs,
    },
    /// Put the file's present policies in force without a restart
    #[command(after_help = "Example:\n  mead apply")]
    Apply(Selection),
    /// Show what the knobs would choose for each number of clients, and why
    #[command(after_help = "Example:\n  mead plan bank --svg bank.svg")]
    Plan {
        /// The service to plan for
        service: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Also draw latency against bandwidth, with the feasible region
        #[arg(long, value_name = "FILE")]
        svg: Option<PathBuf>,
    },
    /// Measure a scratch copy of a service under each setting, and write its profile
    #[command(after_help = "Example:\n  mead profile bank --clients 1,4,16 -- ./bank_client load account{client}")]
    Profile(Profile),
    /// Hold the TCP port for clients without the library
    #[command(after_help = "Example:\n  mead gateway bank")]
    Gateway(Selection),
    /// Replace the replicas one by one; if a new one cannot join, the old ones stay
    #[command(after_help = "Example:\n  mead restart bank")]
    Restart {
        /// The service to restart
        service: String,
        #[command(flatten)]
        wait: WaitArgs,
    },
    /// Move every service's replicas off a host
    #[command(after_help = "Example:\n  mead drain b")]
    Drain {
        /// One of the engine's hosts
        host: String,
        #[command(flatten)]
        wait: WaitArgs,
    },
    /// Allow replicas back on a drained host
    #[command(after_help = "Example:\n  mead undrain b")]
    Undrain {
        /// One of the engine's hosts
        host: String,
    },
    /// Serve without a majority of the hosts, at the risk of losing calls
    #[command(after_help = "Example:\n  mead recover bank --force")]
    Recover {
        /// The service that has no quorum
        service: String,
        /// Go on; without this, only say what may be lost
        #[arg(long)]
        force: bool,
    },
    /// Forget a stopped service's stored state
    #[command(after_help = "Example:\n  mead reset bank --yes")]
    Reset {
        /// The service to forget
        service: String,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Print the path of libmead.so
    #[command(after_help = "Example:\n  LD_PRELOAD=$(mead lib-path) ./legacy_server")]
    LibPath,
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(mead completions bash)")]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true, after_help = "Example:\n  mead manual /usr/local/share/man/man1")]
    Manual {
        /// The folder to write to
        folder: PathBuf,
    },
}

#[derive(clap::Args)]
pub struct Selection {
    /// Only these services [default: all in the file]
    #[arg(value_name = "SERVICE")]
    pub services: Vec<String>,
}

#[derive(clap::Args)]
pub struct WaitArgs {
    /// Stop waiting for replicas to start or leave after this time; the change goes on
    #[arg(long, value_name = "TIME", default_value = "10min", value_parser = parse_duration)]
    pub timeout: Duration,
}

#[derive(clap::Args)]
pub struct Init {
    /// The name of the service [default: the program's]
    #[arg(long, short)]
    pub service: Option<String>,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
    /// How long the server may take to open its port
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = parse_duration)]
    pub timeout: Duration,
    /// The server and its arguments; {replica_dir} stands for an empty folder
    #[arg(required = true, trailing_var_arg = true)]
    pub command: Vec<String>,
}

#[derive(clap::Args)]
pub struct Check {
    /// Run scratch replicas of this service against a client, and report what stands in the way of replication
    #[arg(long, value_name = "SERVICE", requires = "client")]
    pub live: Option<String>,
    /// The network in which the scratch replicas run
    #[arg(long, value_enum, default_value_t, requires = "live")]
    pub network: Network,
    /// A client that exercises the server and then exits
    #[arg(last = true, requires = "live")]
    pub client: Vec<String>,
}

#[derive(clap::Args)]
pub struct Profile {
    /// The service to measure
    pub service: String,
    /// How many copies of the client to run at once
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "1,2,4")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub clients: Vec<u32>,
    /// The styles to measure [default: all that can work]
    #[arg(long, value_name = "STYLE,...", value_delimiter = ',')]
    pub styles: Vec<Style>,
    /// The numbers of replicas to measure [default: from 1 to the file's, and at least to 3]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_REPLICAS)))]
    pub replicas: Vec<u32>,
    /// How long to measure each row
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub duration: Duration,
    /// Run the client without the library, through the gateway
    #[arg(long)]
    pub gateway: bool,
    /// The network in which the scratch copy runs
    #[arg(long, value_enum, default_value_t)]
    pub network: Network,
    /// Where to write [default: the scalability knob's profile, or SERVICE.csv beside the file]
    #[arg(long, short, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The client, which is run again whenever it exits; {client} stands for the number of each copy
    #[arg(last = true, required = true)]
    pub client: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Network {
    /// Private if the service is in use or has been, else the host's
    #[default]
    Auto,
    /// A namespace from which nothing else can be reached
    Private,
    /// The host's; refused while the service runs
    Host,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_an_example_that_parses() {
        for command in Args::command().get_subcommands() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains(&format!("mead {}", command.get_name())), "{}", command.get_name());
            for example in help.lines().map(str::trim).filter(|line| line.starts_with("mead ")) {
                assert!(Args::try_parse_from(example.split(' ')).is_ok(), "{example}");
            }
        }
    }
}
