//! The wire types for members, their rights, and the record of what they did.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::RotatedGuards;
use crate::{Email, EnvId, KeyCheck, RecordId, Revision, Sealed, UserId};

/// The longest that an invite can last.
pub const MAX_INVITE_SECONDS: u32 = 30 * 24 * 60 * 60;
/// The latest end date, which is the last second of the year 9999.
pub const LAST_END_DATE: i64 = 253_402_300_799;
/// The most events in one reply.
pub const EVENTS_PER_PAGE: u32 = 1000;
/// The most members in one page.
pub const MEMBERS_PER_PAGE: u32 = 20_000;

/// What a member may manage, in rising order.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Member,
    Admin,
    Owner,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Member, Self::Admin, Self::Owner];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Member => "member",
            Self::Admin => "admin",
            Self::Owner => "owner",
        }
    }
}

/// All that a member may do.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Grant {
    pub role: Role,
    pub read_only: bool,
    /// The only environments, or `None` for all of the org's.
    pub scope: Option<BTreeSet<EnvId>>,
}

impl Grant {
    pub const OWNER: Self = Self {
        role: Role::Owner,
        read_only: false,
        scope: None,
    };

    pub fn reaches(&self, id: &EnvId) -> bool {
        self.scope.as_ref().is_none_or(|scope| scope.contains(id))
    }

    /// Whether this reaches every environment that `other` does.
    pub fn reaches_all_of(&self, other: &Self) -> bool {
        match &other.scope {
            Some(scope) => scope.iter().all(|id| self.reaches(id)),
            None => self.scope.is_none(),
        }
    }

    /// Whether this allows all that `other` does. Nobody gives or takes more than they hold.
    pub fn covers(&self, other: &Self) -> bool {
        self.role >= other.role
            && (other.read_only || !self.read_only)
            && self.reaches_all_of(other)
    }
}

/// Whether access that ends at `until` goes on after `limit`. With `None`, either has no end.
pub fn outlasts(until: Option<i64>, limit: Option<i64>) -> bool {
    limit.is_some_and(|limit| until.is_none_or(|until| until > limit))
}

/// An org's people. Only admins are shown the invites.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Roster {
    pub members: Vec<Teammate>,
    pub invites: Vec<PendingInvite>,
}

/// An org's people, or one page of them. Only admins are shown the invites, all in the first page.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct RosterPage {
    pub members: Vec<Teammate>,
    pub invites: Vec<PendingInvite>,
    /// What `after` takes for the next page, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<UserId>,
    /// Given with each page. It changes when somebody joins, leaves or gets another grant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<i64>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Teammate {
    pub email: Email,
    pub grant: Grant,
    pub joined: i64,
    pub devices: i64,
    /// Who last invited them, gave them environments, or vouched for them in a rotation.
    #[serde(default)]
    pub invited_by: Option<Email>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sso: Option<super::SsoDoubt>,
    /// When their access ends by itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<i64>,
}

#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PendingInvite {
    pub email: Email,
    pub grant: Grant,
    pub by: Email,
    pub expires: i64,
    /// When the access that it gives ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<i64>,
}

/// Replaces a member's grant. With `step_down`, the caller becomes an admin in the same step.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Regrant {
    pub email: Email,
    pub grant: Grant,
    pub step_down: bool,
}

/// Replaces a member's grant and their end date in one step.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct DatedRegrant {
    pub regrant: Regrant,
    /// When their access ends, in seconds since 1970. With 0 it no longer ends.
    pub until: i64,
}

/// Asks for an invite whose access ends by itself, and for the outer wrap around `inner`.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct DatedInvite {
    pub inner: Sealed,
    pub key_check: KeyCheck,
    pub email: Email,
    pub grant: Grant,
    /// How long the code works.
    pub seconds: u32,
    /// When the access ends, in seconds since 1970.
    pub until: i64,
}

/// What a kick ended.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Kicked {
    pub was_member: bool,
    pub invites: u64,
    /// When the last lease that they may hold can end, if they stay offline.
    #[serde(default)]
    pub leases_until: Option<i64>,
}

/// A page of exposures that is not the last has at least this many bytes.
pub const EXPOSURE_PAGE_BYTES: usize = 6 << 20;

/// The newest revision of one environment under a key that a person held before they lost access.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Exposure {
    pub email: Email,
    pub revision: Revision,
    /// Whether they held that key's master key, which gives the environment's later generations too.
    #[serde(default)]
    pub held_master: bool,
    /// The end date that removed them, if one did. Only admins are told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lapsed: Option<i64>,
}

/// Moves the whole org to a new phrase, at once or not at all.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Rotation {
    pub key_check: KeyCheck,
    /// The caller's next device, which is the only one that lives on.
    pub device: RecordId,
    /// The next revision of every environment.
    pub revisions: Vec<Revision>,
    #[serde(default)]
    pub guards: RotatedGuards,
}

/// One line of the audit log.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Event {
    /// Sorts by time, and is what `before` takes.
    pub id: String,
    pub time: i64,
    pub email: Email,
    pub action: String,
    pub target: String,
    /// Why it was refused, if it was.
    pub refused: Option<String>,
    /// What the client said it was doing. Nothing checks that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claimed: Option<String>,
}

/// Which events to give, newest first.
#[derive(Debug, Default, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct EventFilter {
    pub email: Option<Email>,
    pub action: Option<String>,
    pub since: Option<i64>,
    pub before: Option<String>,
    #[serde(default)]
    pub refused: bool,
    pub limit: Option<u32>,
}
