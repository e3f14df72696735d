//! How much a caller may ask of the server. `docs/server.md` lists the same figures.

use std::time::Duration;

/// The largest body on a route that takes no session.
pub(crate) const MAX_ANONYMOUS_BYTES: usize = 16 << 10;
pub(crate) const MAX_JSON_BYTES: usize = 1 << 20;
/// Orgs that one person is in, past which they cannot create another.
pub(crate) const MAX_ORGS: i64 = 1000;
/// The most deploy codes in one org, and the most pending invites from one person.
pub(crate) const MAX_RECORDS: i64 = 10_000;
/// The most environments that one grant names.
pub(crate) const MAX_SCOPE: usize = 1000;
/// Environments in one org, past which only an owner adds another. With the largest seals, this
/// many heads still fit in the one reply and the one request that a rotation takes.
pub(crate) const MAX_ENVIRONMENTS: i64 = 1400;

/// The most requests for approval from one session that are unanswered or denied, and have not expired.
pub(crate) const MAX_OPEN_APPROVALS: i64 = 10;
/// The wrong codes that end a request for approval.
pub(crate) const MAX_WRONG_CODES: i64 = 5;
/// The most passkeys of one member.
pub(crate) const MAX_PASSKEYS: usize = 20;

/// The limits that an operator can set.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The time for a whole request, with its body.
    pub(crate) request_time: Duration,
    /// The storage for one org's blobs and revisions.
    pub(crate) org_bytes: i64,
    pub(crate) session_seconds: i64,
    /// Whether a session lasts only while the identity provider goes on vouching for its user.
    pub(crate) rechecks_sso: bool,
}

impl Default for Limits {
    /// The limits of local mode, where the caller owns the disk.
    fn default() -> Self {
        Self {
            request_time: Duration::from_secs(24 * 60 * 60),
            org_bytes: i64::MAX,
            session_seconds: 90 * 24 * 60 * 60,
            rechecks_sso: false,
        }
    }
}
