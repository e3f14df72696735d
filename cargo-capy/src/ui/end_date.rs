//! Reads the value of `--until`, and words it.

use std::time::UNIX_EPOCH;

use capy_core::wire::LAST_END_DATE;

use crate::text;

const SECONDS_A_DAY: u64 = 24 * 60 * 60;

/// An end date in seconds since 1970, or none for `never`.
#[derive(Clone, Copy)]
pub(crate) struct EndDate(pub(crate) Option<i64>);

/// What follows the description of a grant.
pub(crate) fn describe(until: Option<i64>) -> String {
    match until {
        Some(until) => format!(", until {}", text::time(until)),
        None => String::new(),
    }
}

pub(crate) fn parse_or_never(text: &str) -> Result<EndDate, String> {
    if text == "never" {
        return Ok(EndDate(None));
    }
    Ok(EndDate(Some(parse(text)?)))
}

pub(crate) fn parse(text: &str) -> Result<i64, String> {
    parse_at(text, UNIX_EPOCH.elapsed().unwrap_or_default().as_secs())
}

fn parse_at(given: &str, now: u64) -> Result<i64, String> {
    let Some(seconds) = read(given, now) else {
        return Err("give a day such as 2030-06-30, a time in UTC such as 2030-06-30T17:00:00Z, or a duration such as 90d".into());
    };
    let until = i64::try_from(seconds).unwrap_or(i64::MAX);
    if until > LAST_END_DATE {
        return Err("give a time before the year 10000".into());
    }
    if seconds <= now {
        return Err(format!(
            "{} is not in the future; `cargo capy kick` ends access at once",
            text::time(until)
        ));
    }
    Ok(until)
}

fn read(given: &str, now: u64) -> Option<u64> {
    if let Ok(lasts) = humantime::parse_duration(given) {
        return Some(now.saturating_add(lasts.as_secs()));
    }
    // Whoever works until a day still has access on that day.
    if let Some(start) = read_instant(&format!("{given}T00:00:00Z")) {
        return Some(start + SECONDS_A_DAY);
    }
    read_instant(given)
}

/// Takes only the form that Capy prints. The parser is lenient about what follows the seconds, and
/// an offset that it passed over would move the date by hours.
fn read_instant(given: &str) -> Option<u64> {
    let time = humantime::parse_rfc3339(given).ok()?;
    if humantime::format_rfc3339_seconds(time).to_string() != given {
        return None;
    }
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The start of 2030.
    const NOW: u64 = 1_893_456_000;

    #[test]
    fn day_time_and_duration_each_give_their_instant() {
        for (given, instant) in [
            ("2030-01-01", "2030-01-02T00:00:00Z"),
            ("2032-02-29", "2032-03-01T00:00:00Z"),
            ("2030-06-30T17:00:00Z", "2030-06-30T17:00:00Z"),
            ("1s", "2030-01-01T00:00:01Z"),
            ("90d", "2030-04-01T00:00:00Z"),
            ("2w", "2030-01-15T00:00:00Z"),
        ] {
            assert_eq!(text::time(parse_at(given, NOW).unwrap()), instant);
        }
    }

    #[test]
    fn anything_else_is_refused_with_its_cause() {
        for (given, cause) in [
            ("2029-12-31", "not in the future"),
            ("0s", "not in the future"),
            ("9999-12-31", "year 10000"),
            ("500000000000y", "year 10000"),
            ("2030-02-30", "give a day"),
            ("2030-06-30T17:00:00", "give a day"),
            ("2030-06-30T17:00:00+02:00", "give a day"),
            ("30/06/2030", "give a day"),
            ("90", "give a day"),
            ("never", "give a day"),
            ("", "give a day"),
        ] {
            let refusal = parse_at(given, NOW).unwrap_err();
            assert!(refusal.contains(cause), "{given}: {refusal}");
        }
    }
}
