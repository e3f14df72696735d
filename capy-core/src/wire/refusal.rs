//! The wire types for a request that the server refuses.

use serde::{Deserialize, Serialize};

/// The body of every reply that is not a success.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Refusal {
    pub error: Reason,
    pub message: String,
    /// What ended the session or the key that the caller showed, if the server knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cutoff>,
}

/// What ended a session or a device that once worked.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Cutoff {
    /// It expired, or a logout or a later login ended it.
    SessionEnded,
    DeviceRevoked,
    /// The person was kicked, or left.
    Removed,
    /// The person's end date has come.
    Lapsed,
    /// The person was given other environments.
    ScopeChanged,
    /// A rotation of the seed did not keep it.
    NewPhrase,
    /// A cause that was not recorded, or one from a later release.
    #[serde(other)]
    Unknown,
}

/// Why a request was refused. Clients act on this, and not on the message.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    BadRequest,
    NoSession,
    BadCode,
    Forbidden,
    StaleLogin,
    InviteExpired,
    InviteUsed,
    InviteEnded,
    WrongAddress,
    WrongServer,
    NoMail,
    TooMany,
    LastOwner,
    NotFound,
    OrgExists,
    StaleParent,
    StaleKey,
    MissingBlob,
    TooLarge,
    StorageFull,
    Internal,
    DeployExpired,
    DeployUsedUp,
    DeployEnded,
    NoSso,
    SsoPending,
    SsoSlowDown,
    SsoDenied,
    SsoFailed,
    RateLimited,
    OverQuota,
    TimedOut,
    Unavailable,
    HandOver,
    Moved,
    BadIdToken,
    NeedsApproval,
    NeedsPasskey,
    WrongProof,
    NoApprovals,
    Upgrade,
    /// A reason from a later release.
    #[serde(other)]
    Unknown,
}
