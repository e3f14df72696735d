//! The wire types for the history of who let whom into an org.

use serde::{Deserialize, Serialize};

use crate::Email;

/// The history of everyone who is or was a member.
#[derive(Debug, Default, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Admissions {
    /// Each person's are oldest first. Of those that are alike, only the last is given.
    pub admissions: Vec<Admission>,
    /// Who made the present phrase, if a rotation did.
    pub phrase_maker: Option<Email>,
}

/// One step by which a person came to their keys.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Admission {
    pub email: Email,
    pub kind: AdmissionKind,
    /// Who took the step. It is `None` for the founder.
    pub by: Option<Email>,
}

/// What somebody did for a person.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum AdmissionKind {
    /// Made them a member. What came before belongs to an earlier membership.
    Joined,
    /// Invited them again while they were a member, or named them in a rotation.
    Vouched,
    /// Gave them further environments. A kind from a later release counts as this one.
    #[serde(other)]
    Widened,
}
