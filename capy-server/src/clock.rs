//! The server's time, and how long things last.

use std::time::{SystemTime, UNIX_EPOCH};

pub(crate) const LOGIN_CODE_SECONDS: i64 = 15 * 60;
pub(crate) const SESSION_SECONDS: i64 = 90 * 24 * 60 * 60;

/// Seconds since 1970.
pub(crate) fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().cast_signed())
}
