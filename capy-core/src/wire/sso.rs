//! The wire types for single sign-on.

use serde::{Deserialize, Serialize};

use super::{Credential, LoopbackUri};
use crate::{Email, Sealed};

/// What the person has to do.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SsoPrompt {
    /// The page to open.
    pub url: String,
    /// What to enter or compare there.
    pub user_code: String,
    /// The seconds to wait before each [`SsoFinish`].
    pub interval: u64,
    pub expires_in: u64,
}

/// A login that waits for the person.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SsoStarted {
    pub prompt: SsoPrompt,
    pub ticket: Sealed,
}

/// Asks whether the person has agreed.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SsoFinish {
    pub ticket: Sealed,
}

/// The address that the provider vouched for, and a one-time login code for it.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SsoDone {
    pub email: Email,
    pub code: Credential,
}

/// How a login in a browser begins.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SsoRedirect {
    /// The provider's page. The caller adds `state` and `redirect_uri` to its query.
    pub url: String,
    /// Where the caller listens. If it names no port, the caller picks one.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub redirect_uri: LoopbackUri,
}

/// A login that waits for the browser.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SsoBrowserStarted {
    pub redirect: SsoRedirect,
    pub ticket: Sealed,
}

/// What the browser brought back from the provider, and to which port.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SsoReturned {
    pub ticket: Sealed,
    pub code: Credential,
    pub port: u16,
}

/// Why the provider's word does not stand behind a member, on a server that asks it again.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum SsoDoubt {
    /// It refused them, which ended their sessions.
    Refused,
    /// It gave no answer about them for too long, which ended their sessions.
    Unanswered,
    /// They have not logged in through it since the server began to ask again.
    Unchecked,
    /// A doubt from a later release.
    #[serde(other)]
    Unknown,
}
