//! The setting `max-age`: how long a value may stay the same.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::toml::{Node, children_of};
use crate::{Name, Result};

const HOUR: u64 = 60 * 60;
/// Months and minutes are left out, since `3m` could mean either.
const UNITS: [(char, u64); 3] = [('h', HOUR), ('d', 24 * HOUR), ('w', 7 * 24 * HOUR)];
const HELP: &str = "write it as in `max-age.STRIPE_KEY = \"90d\"`, with h for hours, d for days or w for weeks, and with quotes around a name that has a dot";

/// The limits by name.
pub type MaxAges = BTreeMap<Name, MaxAge>;

/// One limit. It displays as it was written.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct MaxAge {
    count: u32,
    unit: char,
    duration: Duration,
}

impl MaxAge {
    /// The age from which a value is due.
    pub fn duration(self) -> Duration {
        self.duration
    }

    fn parse(text: &str) -> Option<Self> {
        let (unit, seconds) = UNITS.into_iter().find(|(unit, _)| text.ends_with(*unit))?;
        let digits = text.strip_suffix(unit)?;
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let count: u32 = digits.parse().ok().filter(|count| *count > 0)?;
        Some(Self {
            count,
            unit,
            duration: Duration::from_secs(u64::from(count) * seconds),
        })
    }
}

impl fmt::Display for MaxAge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.count, self.unit)
    }
}

/// Reads a `max-age` table, which may be left out.
pub(super) fn parse_table(table: Option<Node<'_>>) -> Result<MaxAges> {
    let mut limits = MaxAges::new();
    for entry in children_of(table).map_err(|error| error.with_help(HELP))? {
        let name: Name = entry.parse_key()?;
        let Some(limit) = entry.text().ok().and_then(MaxAge::parse) else {
            let cause = format!("the `max-age` of {name} is not a length of time");
            return Err(entry.error(cause).with_help(HELP));
        };
        limits.insert(name, limit);
    }
    Ok(limits)
}
