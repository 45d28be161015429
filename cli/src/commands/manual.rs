//! Manual pages and shell completions, made from the definition of the command line.

use std::path::Path;

use clap::CommandFactory;

use crate::args::Args;
use crate::error::{Context, Result};
use crate::output;

pub fn completions(shell: clap_complete::Shell) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "mead", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())
}

pub fn pages(folder: &Path) -> Result {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Args::command(), folder))
        .cannot(format_args!("write manual pages to {}", folder.display()))
}
