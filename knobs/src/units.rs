//! Quantities as people write them, and as MEAD shows them.

use std::time::Duration;

use bytesize::ByteSize;

/// Long enough for any time between failures, short enough that adding it to a clock is safe.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);

/// Lower case without spaces. Digits with a space between them stay apart, and are refused later.
fn compact(text: &str) -> String {
    let mut out = String::new();
    for part in text.split_whitespace() {
        if out.ends_with(|c: char| c.is_ascii_digit()) && part.starts_with(|c: char| c.is_ascii_digit()) {
            out.push(',');
        }
        out.push_str(part);
    }
    if out.starts_with('.') {
        out.insert(0, '0');
    }
    out.to_lowercase()
}

/// The compact form of a number with a unit, or the reason why it is ambiguous.
fn with_unit(text: &str, example: &str) -> Result<String, String> {
    let compact = compact(text);
    if compact.contains(',') {
        Err(format!("{text:?} is ambiguous; write decimals with a point and do not group digits, as in \"{example}\""))
    } else if compact.starts_with('-') {
        Err(format!("{text:?} is negative; write a value such as \"{example}\""))
    } else if compact.parse::<f64>().is_ok_and(f64::is_finite) {
        Err(format!("{compact} has no unit; write it with one, as in \"{example}\""))
    } else {
        Ok(compact)
    }
}

fn nanos_in(unit: &str) -> Option<f64> {
    Some(match unit {
        "ns" | "nsec" | "nanosecond" | "nanoseconds" => 1.0,
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" | "microsecond" | "microseconds" => 1e3,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1e6,
        "s" | "sec" | "secs" | "second" | "seconds" => 1e9,
        "m" | "min" | "mins" | "minute" | "minutes" => 60e9,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600e9,
        "d" | "day" | "days" => 86_400e9,
        "w" | "week" | "weeks" => 7.0 * 86_400e9,
        "y" | "year" | "years" => 365.25 * 86_400e9,
        _ => return None,
    })
}

/// Sums the terms of `1h30min`. `humantime` is not used because it refuses values such as `1.001h`.
fn total_nanos(compact: &str) -> Option<f64> {
    let is_digit = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut total) = (compact, 0.0);
    loop {
        let (number, after) = rest.split_at(rest.find(|c| !is_digit(c))?);
        let (unit, after) = after.split_at(after.find(is_digit).unwrap_or(after.len()));
        total += number.parse::<f64>().ok()? * nanos_in(unit)?;
        if after.is_empty() {
            return Some(total);
        }
        rest = after;
    }
}

/// Reads `7ms`, `7 ms`, `7000µs`, `1.5s` or `1h 30min`. A number without a unit is refused.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let compact = with_unit(text, "500ms")?;
    match total_nanos(&compact).map(|nanos| Duration::from_nanos(nanos.round() as u64)) {
        Some(duration) if duration <= MAX_DURATION => Ok(duration),
        Some(_) => Err(format!("{text:?} is too long; the most is 100 years")),
        None => Err(format!("{text:?} is not a time; write a number and one of us, ms, s, min, h, d, as in \"500ms\"")),
    }
}

/// Reads `256MiB` or `1.5 GB` as bytes. MB is 10^6 bytes and MiB is 2^20.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let compact = with_unit(text, "256MiB")?;
    let compact = compact.replace("bytes", "b").replace("byte", "b");
    match compact.parse::<ByteSize>() {
        Ok(size) if size.as_u64() < 1 << 60 => Ok(size.as_u64()),
        Ok(_) => Err(format!("{text:?} is too large; the most is 1000 PB")),
        Err(_) => Err(format!(
            "{text:?} is not a size; write a number and one of B, kB, MB, GB, KiB, MiB, GiB, as in \"256MiB\""
        )),
    }
}

/// Reads `3MB/s` or `24 Mbit/s` as bytes a second.
pub fn parse_bandwidth(text: &str) -> Result<f64, String> {
    let compact = with_unit(text, "3MB/s")?;
    let wrong =
        || format!("{text:?} is not a bandwidth; write bytes or bits a second, as in \"3MB/s\" or \"24Mbit/s\"");
    let amount = ["/s", "/sec", "/second", "ps"].iter().find_map(|per| compact.strip_suffix(per)).ok_or_else(wrong)?;
    if let Some(bits) = amount.strip_suffix("bit").or_else(|| amount.strip_suffix("bits")) {
        return Ok(parse_size(&format!("{bits}b")).map_err(|_| wrong())? as f64 / 8.0);
    }
    // People mean bits by "Mb/s" about as often as they mean bytes.
    if !amount.contains("byte") && ["Kb", "Mb", "Gb", "bps"].iter().any(|unit| text.contains(unit)) {
        return Err(format!("{text:?} could be bits or bytes; write \"MB/s\" or \"Mbit/s\""));
    }
    Ok(parse_size(amount).map_err(|_| wrong())? as f64)
}

/// Reads `99.9%` or `0.999` as a share of one. A bare number above 1 is refused.
pub(crate) fn parse_share(text: &str) -> Result<f64, String> {
    let compact = compact(text);
    let number = |digits: &str| digits.parse::<f64>().ok().filter(|n| n.is_finite() && *n >= 0.0);
    match (compact.strip_suffix('%').and_then(number), number(&compact)) {
        (Some(percent), _) => Ok(percent / 100.0),
        (_, Some(share)) if share <= 1.0 => Ok(share),
        (_, Some(_)) => Err(format!("{compact} has no unit; if it is a percentage, write \"{compact}%\"")),
        _ => Err(format!("{text:?} is not a share; write it as in \"99.9%\" or 0.999")),
    }
}

/// `value` with at most `decimals` decimals and no trailing zeros.
pub(crate) fn show_number(value: f64, decimals: usize) -> String {
    let text = format!("{value:.decimals$}");
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

/// Shows a time in one unit, such as `1.246ms`, in a form that [`parse_duration`] reads.
pub fn show_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let (scale, unit) = match seconds {
        0.0 => (1.0, "s"),
        ..1e-3 => (1e-6, "us"),
        ..1.0 => (1e-3, "ms"),
        ..120.0 => (1.0, "s"),
        ..7200.0 => (60.0, "min"),
        ..259_200.0 => (3600.0, "h"),
        _ => (86_400.0, "d"),
    };
    format!("{}{unit}", show_number(seconds / scale, 3))
}

fn show_bytes(bytes: f64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    match units.into_iter().find(|(scale, _)| bytes >= *scale) {
        Some((scale, unit)) => format!("{}{unit}", show_number(bytes / scale, 3)),
        None => format!("{bytes:.0}B"),
    }
}

/// Shows a size, in binary units where it is a whole number of them: `256MiB`, `1.5MB`.
pub fn show_size(bytes: u64) -> String {
    let whole = |shift: u32| bytes.trailing_zeros() >= shift && (1..10_000).contains(&(bytes >> shift));
    match [(30, "GiB"), (20, "MiB"), (10, "KiB")].into_iter().find(|(shift, _)| whole(*shift)) {
        Some((shift, unit)) => format!("{}{unit}", bytes >> shift),
        None => show_bytes(bytes as f64),
    }
}

/// Shows bytes a second, such as `1.074MB/s`.
pub(crate) fn show_bandwidth(bytes_per_second: f64) -> String {
    format!("{}/s", show_bytes(bytes_per_second))
}

/// Shows a share of one as a percentage, with enough digits to tell availabilities apart.
pub(crate) fn show_share(share: f64) -> String {
    format!("{}%", show_number(share * 100.0, if share > 0.99 && share < 1.0 { 9 } else { 2 }))
}

/// Seconds from a model or a measurement as a duration, whatever their value.
pub(crate) fn from_seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.max(0.0)).map_or(MAX_DURATION, |duration| duration.min(MAX_DURATION))
}
