//! The `mead` command: supervisor, gateway, status and planning.

mod args;
mod commands;
mod error;
#[cfg(test)]
mod fixtures;
mod library;
mod output;
mod process;
mod repeats;
mod scratch;
mod services;
mod show;
mod signals;
mod supervisor;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static HEAP: runtime::Heap = runtime::Heap;

fn main() -> ExitCode {
    library::unload();
    let args = args::Args::parse();
    start_log();
    commands::dispatch(args).unwrap_or_else(|error| {
        output::error(&error.to_string());
        error::exit_code(&error)
    })
}

fn start_log() {
    let mut log = env_logger::Builder::from_env(env_logger::Env::new().filter_or("MEAD_LOG", "warn"));
    log.format(|out, record| match format!("mead: {}", record.args()) {
        line if repeats::is_news(&line) => writeln!(out, "{}", output::escape(&line)),
        _ => Ok(()),
    });
    log.init();
}
