//! The wire types for guarded environments, and for the passkeys that approve their use.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Grant, HandOver};
use crate::{Email, EnvId, Generation, KeyCheck, RecordId, Sealed, SecretHash};

/// The header by which a client says that it knows of guards. Its value is `1`.
pub const KNOWS_GUARDS_HEADER: &str = "capy-guards";
/// The header by which a runner says that it knows of variables that are files. Its value is `1`.
pub const KNOWS_FILES_HEADER: &str = "capy-files";
/// The header that carries the secret of a ticket which has been redeemed.
pub const TICKET_HEADER: &str = "capy-ticket";
/// The header that carries the proof of the phrase.
pub const PROOF_HEADER: &str = "capy-proof";

/// The guards within the caller's grant.
#[derive(Debug, Default, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Guards {
    pub guards: Vec<Guard>,
    /// The URL under which people approve, if the server knows one.
    pub public_url: Option<String>,
}

/// One guarded environment.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Guard {
    #[serde(rename = "project_id")]
    pub env_id: EnvId,
    /// The generation of the key in its box.
    pub generation: Generation,
    /// Whether all but a read takes the approval of two members.
    pub second_person: bool,
    /// Those who may have its present key: through an approval, a deploy code or the phrase. Only
    /// an admin is told.
    pub key_holders: BTreeSet<Email>,
}

/// A guarded key, sealed under the members' key of the same generation.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct KeyBox {
    #[serde(rename = "project_id")]
    pub env_id: EnvId,
    pub generation: Generation,
    pub sealed: Sealed,
}

/// Guards an environment, or replaces the box of one that is guarded.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct NewGuard {
    pub key_box: KeyBox,
    /// `None` leaves the rule as it is, which for a new guard is one person.
    #[serde(default)]
    pub second_person: Option<bool>,
}

/// What a rotation does to guards. A guarded environment whose next revision is not guarded loses its guard.
#[derive(Debug, Default, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct RotatedGuards {
    /// One for each guarded revision.
    pub guards: Vec<NewGuard>,
    /// For each environment that is or was guarded, the hand-over that only its deploy tokens get.
    pub deploy_hand_overs: Vec<HandOver>,
    /// The hash of a new phrase's proof.
    pub proof: Option<SecretHash>,
    /// The only passkeys that a new phrase does not suspend.
    pub passkeys: BTreeSet<RecordId>,
}

/// Registers the proof in the request's header, or checks it against the one that is registered.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct NewProof {
    /// Recognises the phrase that it is from.
    pub key_check: KeyCheck,
}

/// A credential with which a person approves.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Passkey {
    pub id: RecordId,
    pub email: Email,
    pub name: String,
    pub created: i64,
    pub last_used: Option<i64>,
    /// What its member held when it was approved. It approves nothing beyond that.
    pub grant: Grant,
    /// Whether a kick or a new phrase has stopped it until it is approved again.
    pub is_suspended: bool,
}
