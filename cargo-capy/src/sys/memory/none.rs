//! This system has no store that is only in memory, so it keeps no lease.

use std::time::Duration;

use zeroize::Zeroizing;

pub(crate) fn is_available() -> bool {
    false
}

pub(crate) fn uptime() -> Duration {
    Duration::ZERO
}

pub(crate) fn read(_name: &str) -> Option<Zeroizing<Vec<u8>>> {
    None
}

pub(crate) fn write(_name: &str, _bytes: &[u8], _lasts: Duration) -> bool {
    false
}

pub(crate) fn forget(_start: &str, _keeps: impl Fn(&str) -> bool) {}
