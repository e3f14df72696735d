//! The wire types for deploy tokens.

use serde::{Deserialize, Serialize};

use super::HandOver;
use crate::{Email, EnvId, Generation, KeyCheck, OrgId, RecordId, Revision, Sealed};

/// Asks for a deploy token, and for the outer wrap around `inner`.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct NewDeploy {
    pub project_id: EnvId,
    pub inner: Sealed,
    /// With `key_check`, the key inside. It must be the environment's present one.
    pub generation: Generation,
    pub key_check: KeyCheck,
    pub name: String,
    /// How long it works, or `None` for until it is revoked.
    pub seconds: Option<u32>,
    /// How often it works, or `None` for any number of times.
    pub uses: Option<u32>,
}

/// A new deploy token.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Minted {
    pub id: RecordId,
    pub outer: Sealed,
}

/// A deploy token that has not been revoked.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Deploy {
    pub id: RecordId,
    pub name: String,
    pub project_id: EnvId,
    /// Who answers for it. It ends when they leave.
    pub maker: Email,
    /// Who has seen the code, and may have a copy. Taking a code over does not change this.
    #[serde(default)]
    pub minted_by: Option<Email>,
    pub created: i64,
    pub expires: Option<i64>,
    pub is_expired: bool,
    pub last_used: Option<i64>,
    pub uses: i64,
    pub max_uses: Option<i64>,
}

/// What a runner shows with each request, in place of a session.
#[derive(Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Claim {
    pub org: OrgId,
    pub outer: Sealed,
    /// Random, and the same in all requests of one start, so that a retry spends no second use.
    pub attempt: RecordId,
}

/// A deploy token's inner blob, and the later keys that were handed to it, oldest first.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct DeployKeys {
    pub inner: Sealed,
    #[serde(default)]
    pub hand_overs: Vec<HandOver>,
}

/// Says that the caller is writing an environment's bare key to a file.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct NewKeyFile {
    pub project_id: EnvId,
}

/// An environment's head, and a page of the revisions that lead up to it, oldest first.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Chain {
    pub head: Revision,
    pub revisions: Vec<Revision>,
}

/// Removes a person, and the deploy tokens that they minted unless those are kept.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Kick {
    pub email: Email,
    #[serde(default)]
    pub keep_deploys: bool,
}
