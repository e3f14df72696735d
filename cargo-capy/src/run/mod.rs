//! Starts programs and Cargo with an environment's values.

pub(crate) mod build_values;
pub(crate) mod cargo;
pub(crate) mod files;
pub(crate) mod program;
pub(crate) mod redact;
pub(crate) mod watch;
