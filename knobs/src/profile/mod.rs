//! What a service measured under each setting and number of clients.

mod numbers;
mod sheet;

use std::fmt::Write;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{ConfigError, Style, text};

const COLUMNS: [&str; 5] = ["clients", "style", "replicas", "latency_us", "bandwidth_mb_s"];

/// One setting under one load.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProfileRow {
    pub clients: u32,
    pub style: Style,
    pub replicas: u32,
    /// The mean round trip, in microseconds.
    pub latency_us: f64,
    /// In 10^6 bytes a second.
    pub bandwidth_mb_s: f64,
}

/// The rows of a profile, in any order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Profile {
    pub rows: Vec<ProfileRow>,
}

impl Profile {
    /// Reads a CSV file as `mead profile` writes it or a spreadsheet saves it.
    pub fn load(path: &Path) -> Result<Profile, ConfigError> {
        sheet::read(path, &text::read(path)?)
    }

    /// The text of the CSV file.
    pub fn to_csv(&self) -> String {
        self.rows.iter().fold(COLUMNS.join(",") + "\n", |mut csv, row| {
            let ProfileRow { clients, style, replicas, latency_us, bandwidth_mb_s } = row;
            // Writing to a string cannot fail.
            let _ = writeln!(csv, "{clients},{style},{replicas},{latency_us},{bandwidth_mb_s}");
            csv
        })
    }

    /// The numbers of clients that were measured, rising.
    pub fn client_counts(&self) -> Vec<u32> {
        let mut counts: Vec<u32> = self.rows.iter().map(|row| row.clients).collect();
        counts.sort_unstable();
        counts.dedup();
        counts
    }

    /// One row for each setting that is known at this number of clients.
    ///
    /// Between two measured counts the rows are interpolated; outside them they are those of the
    /// nearest count.
    pub fn at(&self, clients: u32) -> Vec<ProfileRow> {
        let counts = self.rows.iter().map(|row| row.clients);
        let upper = counts.clone().filter(|count| *count >= clients).min().or(counts.max());
        let rows = self.rows.iter().filter(|row| Some(row.clients) == upper);
        let mut rows: Vec<ProfileRow> = rows.map(|row| self.towards(row, clients)).collect();
        rows.sort_by_key(|row| (row.style, row.replicas));
        rows
    }

    /// A setting that was measured only with more clients keeps that row, which errs on the safe side.
    fn towards(&self, high: &ProfileRow, clients: u32) -> ProfileRow {
        let same_setting = self.rows.iter().filter(|row| (row.style, row.replicas) == (high.style, high.replicas));
        let low = same_setting.filter(|row| row.clients < clients).max_by_key(|row| row.clients);
        let Some(low) = low.filter(|_| clients < high.clients) else { return *high };
        let share = f64::from(clients - low.clients) / f64::from(high.clients - low.clients);
        let between = |from: f64, to: f64| from + (to - from) * share;
        ProfileRow {
            clients,
            latency_us: between(low.latency_us, high.latency_us),
            bandwidth_mb_s: between(low.bandwidth_mb_s, high.bandwidth_mb_s),
            ..*high
        }
    }
}
