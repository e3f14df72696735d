//! The formats and cryptography of Capy for Cargo, without network or async code.
//!
//! This crate is shared by Capy's own crates. A program that only wants its secrets does not
//! need to name it. `docs/formats.md` specifies the bytes.

mod cipher;
mod error;
mod ids;
mod keys;
mod loaded;
mod name;
mod resolve;
mod revision;
mod runner_key;
mod snippet;
mod template;
mod value;

#[cfg(feature = "client")]
mod chain;
#[cfg(feature = "dotenv")]
pub mod dotenv;
#[cfg(feature = "client")]
pub mod merge;
#[cfg(feature = "workspace")]
mod suggest;
pub mod text;
#[cfg(feature = "client")]
mod verified;
#[cfg(feature = "wire")]
pub mod wire;
#[cfg(feature = "workspace")]
pub mod workspace;

pub use cipher::Sealed;
#[cfg(feature = "wire")]
pub use cipher::{SecretKey, random_bytes};
pub use error::{Error, ErrorKind, Result};
pub use ids::{
    BlobId, Email, EnvName, Generation, KeyCheck, OrgId, Project, ProjectId, RecordId, RevisionId,
    UserId,
};
pub use keys::ProjectKey;
pub use loaded::Loaded;
pub use name::Name;
pub use resolve::{Precedence, Resolved, callers_value, resolve};
pub use revision::{Blob, Revision};
pub use runner_key::RunnerKey;
pub use snippet::Snippet;
#[cfg(feature = "workspace")]
pub use suggest::did_you_mean;
pub use value::{Value, Values};
#[cfg(feature = "client")]
pub use {
    chain::{Descent, verify_descent},
    keys::{
        DeployKey, DeployToken, DeviceSecret, EnvKeys, Identity, InnerKey, InviteKey, InviteToken,
        KeyFile, Keyring, MasterKey, Phrase,
    },
    verified::{Abandoned, Draft, Note, Variables, VerifiedRevision},
};

/// The most bytes in one value, also after its references are resolved.
pub const MAX_VALUE_BYTES: usize = 256 << 10;
/// The most variables in one environment.
pub const MAX_VARIABLES: usize = 20_000;
/// The most bytes in one working copy, in one blob, and in all resolved values together.
pub const MAX_FILE_BYTES: usize = 16 << 20;
