//! What runs around the handlers.

pub(super) mod audit;
#[cfg(feature = "bin")]
pub(crate) mod network;
