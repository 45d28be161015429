//! The `mead` command: supervisor, gateway, status and planning.

mod args;
mod commands;
mod error;
#[cfg(test)]
mod fixtures;
mod library;
mod output;
mod process;
mod scratch;
mod services;
mod show;
mod signals;
mod supervisor;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    library::unload();
    let args = args::Args::parse();
    env_logger::init_from_env(env_logger::Env::new().filter_or("MEAD_LOG", "warn"));
    commands::dispatch(args).unwrap_or_else(|error| {
        output::error(&error.to_string());
        error.exit_code()
    })
}
