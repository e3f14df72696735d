//! The JSON that clients and the server exchange. No type here can hold a value or a bare key.
//!
//! The server's OpenAPI document lists the routes.
#![allow(
    missing_docs,
    reason = "each field is named for what it is, and each type is documented"
)]

mod account;
mod admission;
mod approval;
mod credential;
mod deploy;
mod guard;
mod hand_over;
mod lease;
mod loopback;
mod refusal;
#[cfg(feature = "schema")]
mod schema;
mod sso;
mod team;
mod wrap;

use serde::{Deserialize, Serialize};

pub use account::*;
pub use admission::*;
pub use approval::*;
pub use credential::*;
pub use deploy::*;
pub use guard::*;
pub use hand_over::*;
pub use lease::*;
pub use loopback::*;
pub use refusal::*;
pub use sso::*;
pub use team::*;
pub use wrap::*;

use crate::Revision;

/// The most revisions in one [`Revisions`] reply.
pub const REVISIONS_PER_PAGE: u32 = 500;

/// A project's heads, or a page of one environment's chain, oldest first.
#[derive(Debug, Deserialize, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Revisions {
    pub revisions: Vec<Revision>,
}
