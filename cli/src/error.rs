//! Why a command failed, and the exit status that says so.

use std::fmt::Display;
use std::process::ExitCode;

pub use runtime::Error;

pub type Result<T = ()> = std::result::Result<T, Error>;

pub fn exit_code(error: &Error) -> ExitCode {
    if error.is_usage() { ExitCode::from(2) } else { ExitCode::FAILURE }
}

pub fn wrong_file(error: knobs::ConfigError) -> Error {
    Error::Usage(error.to_string())
}

pub trait Context<T> {
    /// Fails with "cannot `action`: cause".
    fn cannot(self, action: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn cannot(self, action: impl Display) -> Result<T> {
        self.map_err(|cause| Error::Failed(format!("cannot {action}: {cause}")))
    }
}
