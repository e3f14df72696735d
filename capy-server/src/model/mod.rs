//! The server's types and rules. Nothing here knows HTTP or SQL.

pub(crate) mod clock;
pub(crate) mod credential_hash;
pub(crate) mod domain_error;
pub(crate) mod error;
pub(crate) mod limits;
pub(crate) mod member;
pub(crate) mod policy;
pub(crate) mod revision;
#[cfg(feature = "bin")]
pub(crate) mod text;
