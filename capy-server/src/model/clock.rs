//! The server's time, and how long things last.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use capy_core::wire::LAST_END_DATE;

pub(crate) const LOGIN_CODE_SECONDS: i64 = 15 * 60;
/// How new a login must be to add a device, make an owner or rotate the seed. The session on a
/// stolen laptop is likely to be older.
pub(crate) const FRESH_LOGIN_SECONDS: i64 = 15 * 60;
/// How long one use of a deploy code may go on asking.
pub(crate) const DEPLOY_ATTEMPT_SECONDS: i64 = 10 * 60;
/// How long a runner that watches may stay away, as in an outage, and still be the same use.
pub(crate) const DEPLOY_WATCH_SECONDS: i64 = 30 * 24 * 60 * 60;

/// How long a redeemed ticket can be used, which leaves time for `edit` and for a rotation's questions.
pub(crate) const TICKET_SECONDS: i64 = 60 * 60;

/// How long a rotation holds other pushes back, unless it asks again. Clients wait for 30 seconds,
/// so they outlast the pause of a rotation that was killed.
pub(crate) const PAUSE_SECONDS: i64 = 20;
/// How long an uploaded blob waits for the revision that names it. The longest such wait is that of
/// a rotation, while its person writes the new phrase down.
pub(crate) const LOOSE_BLOB_SECONDS: i64 = 24 * 60 * 60;

/// Microseconds since 1970.
pub(crate) fn micros() -> u128 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_micros())
}

/// Seconds since 1970.
pub(crate) fn now() -> i64 {
    whole_seconds(micros())
}

pub(crate) fn whole_seconds(micros: u128) -> i64 {
    (micros / 1_000_000).try_into().unwrap_or(i64::MAX)
}

/// Seconds since 1970, as RFC 3339.
pub(crate) fn format_time(seconds: i64) -> String {
    let since = Duration::from_secs(seconds.clamp(0, LAST_END_DATE).cast_unsigned());
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since).to_string()
}
