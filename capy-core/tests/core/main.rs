//! Tests of the formats through the crate's public interface.
#![allow(clippy::unwrap_used)]

mod chain;
mod dotenv;
mod fixture;
mod lock;
mod manifest;
mod merge;
mod resolve;
