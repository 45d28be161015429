//! `mead run`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::error::{Context, Error, Result};
use crate::supervisor::diagnosis;
use crate::{library, output, services};

/// Becomes the program, so that its signals and exit status are the caller's.
pub fn run(file: Option<&Path>, service: Option<&str>, words: &[OsString]) -> Result {
    let config = services::load(file)?;
    let (program, arguments) = words.split_first().ok_or_else(|| Error::Usage("name a program to run".to_owned()))?;
    let mut command = Command::new(program);
    if let Some(name) = service {
        command.env("MEAD_SERVICE", &config.service(name).map_err(Error::Usage)?.name);
    }
    library::preload(&mut command, &library::path()?, &config.path);
    if let Some(fault) = program.to_str().and_then(diagnosis::of_program) {
        output::warn(&format!("the process is not replicated: {fault}"));
    }
    Err(command.args(arguments).exec()).cannot(format_args!("run {}", program.display()))
}
