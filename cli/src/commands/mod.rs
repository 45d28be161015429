//! One module for each command, or for a few that belong together.

mod check;
mod events;
mod init;
mod live;
mod manual;
mod plan;
mod profile;
mod replace;
mod run;
mod status;
mod steer;
mod stored;
mod top;
mod up;

use std::process::ExitCode;

use crate::args::{Action, Args};
use crate::error::Result;
use crate::{library, output, services};

pub fn dispatch(Args { config, action }: Args) -> Result<ExitCode> {
    let file = config.as_deref();
    let load = || services::load(file);
    let place = |name: &str| services::place(&load()?, name);
    let places = |names: &[String]| services::places(&load()?, names);
    match action {
        Action::Status { selection, json, prometheus } => {
            return status::status(&places(&selection.services)?, json, prometheus);
        }
        Action::Check(args) => match args.live {
            Some(service) => return live::check(&load()?, &service, args.network, &args.client),
            None => check::check(&load()?),
        },
        Action::Init(args) => init::init(file, &args),
        Action::Up(selection) => up::up(&load()?, &selection.services),
        Action::Gateway(selection) => up::gateway(&places(&selection.services)?),
        Action::Run { service, command } => run::run(file, service.as_deref(), &command),
        Action::Top(selection) => top::top(&places(&selection.services)?),
        Action::Events { selection, follow, json } => events::events(&places(&selection.services)?, follow, json),
        Action::Set { service, assignments, wait } => steer::set(&place(&service)?, assignments, wait.timeout),
        Action::Apply(selection) => steer::apply(&places(&selection.services)?),
        Action::Plan { service, json, svg } => plan::plan(&load()?, &service, json, svg.as_deref()),
        Action::Profile(args) => profile::profile(&services::find(file)?, &args),
        Action::Restart { service, wait } => replace::restart(&place(&service)?, wait.timeout),
        Action::Drain { host, wait } => replace::drain(&places(&[])?, &host, wait.timeout),
        Action::Undrain { host } => replace::undrain(&places(&[])?, &host),
        Action::Recover { service, force } => stored::recover(&place(&service)?, force),
        Action::Reset { service, yes } => stored::reset(&place(&service)?, yes),
        Action::LibPath => output::print(&library::path()?.to_string_lossy()),
        Action::Completions { shell } => manual::completions(shell),
        Action::Manual { folder } => manual::pages(&folder),
    }?;
    Ok(ExitCode::SUCCESS)
}
