//! `mead status`.

use std::process::ExitCode;

use replicator_core::report::{Report, State};
use runtime::Place;
use serde::Serialize;

use crate::error::Result;
use crate::{output, services, show};

#[derive(Serialize)]
struct Status<'a> {
    services: &'a [Report],
}

pub fn status(places: &[Place], json: bool, prometheus: bool) -> Result<ExitCode> {
    let reports = places.iter().map(Place::status).collect::<Result<Vec<_>>>()?;
    if json {
        output::print_json(&Status { services: &reports })?;
    } else if prometheus {
        output::print(&show::prometheus::render(&reports))?;
    } else {
        let texts: Vec<String> = reports.iter().map(|report| show::text::render(report, services::now())).collect();
        output::print(&texts.join("\n\n"))?;
    }
    Ok(if reports.iter().all(|report| report.state == State::Serving) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
