//! The formats and cryptography of Capy for Cargo, without network or async code.
//!
//! **This crate is not for other programs.** Capy's own crates share it, and each pins its exact
//! version. The bytes that it reads and writes are stable, and `docs/formats.md` specifies them.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod error;
mod file_paths;
mod file_value;
mod ids;
mod name;
mod revision;
mod sealed;
mod snippet;
mod template;
pub mod text;
mod value;

#[cfg(feature = "decrypt")]
mod cipher;
#[cfg(feature = "decrypt")]
mod exported;
#[cfg(feature = "decrypt")]
mod key_file;
#[cfg(feature = "decrypt")]
mod keys;
#[cfg(feature = "decrypt")]
mod loaded;
#[cfg(feature = "decrypt")]
mod resolve;

#[cfg(feature = "hash")]
mod hashed;
mod order;

#[cfg(feature = "arguments")]
pub mod arguments;
#[cfg(feature = "dotenv")]
pub mod dotenv;
#[cfg(feature = "dotenv")]
mod gather;
#[cfg(feature = "workspace")]
mod suggest;
#[cfg(feature = "dotenv")]
mod wiped;
#[cfg(feature = "workspace")]
pub mod workspace;

#[cfg(feature = "wire")]
mod email;
#[cfg(feature = "wire")]
mod random;
#[cfg(feature = "wire")]
pub mod wire;

#[cfg(feature = "deploy")]
mod chain;
#[cfg(feature = "client")]
mod draft;
#[cfg(feature = "client")]
pub mod merge;
#[cfg(feature = "deploy")]
mod verified;

#[cfg(feature = "wire")]
pub use email::Email;
pub use error::{Error, ErrorKind, Result};
pub use file_paths::needing_paths;
pub use file_value::{FILES_VARIABLE, FileValue, MAX_FILE_VALUE_BYTES, TAKES_FILES_VARIABLE};
#[cfg(feature = "hash")]
pub use hashed::Blob;
pub use ids::{
    BlobId, EnvId, EnvName, Generation, KeyCheck, MachineId, OrgId, ProjectId, RecordId,
    RevisionId, SecretHash, UserId,
};
pub use name::Name;
pub use revision::Revision;
pub use sealed::Sealed;
pub use snippet::Snippet;
#[cfg(feature = "workspace")]
pub use suggest::did_you_mean;
pub use value::{Content, Value, Values};
#[cfg(feature = "dotenv")]
pub use wiped::Wiped;
#[cfg(feature = "deploy")]
pub use {
    chain::{Descent, verify_descent},
    keys::{Abandoned, DeployCode, DeployKey, DeployToken, EnvKeys, Note, StoredKey},
    verified::{Variables, VerifiedRevision},
};
#[cfg(feature = "wire")]
pub use {cipher::SecretKey, random::random_bytes};
#[cfg(feature = "client")]
pub use {
    draft::Draft,
    file_paths::{with_blank_paths, without_files},
    keys::{
        DeviceSecret, GuardRoot, GuardedKey, Identity, InnerKey, InviteCode, InviteKey,
        InviteToken, Keyring, MasterKey, Passphrase, Phrase, WrappedKeyring,
    },
    resolve::resolve,
};
#[cfg(feature = "decrypt")]
pub use {
    exported::Exported,
    key_file::KeyFile,
    keys::EnvKey,
    loaded::Loaded,
    resolve::{
        Precedence, Resolved, SERVICE_LINK_WARNING, callers_value, is_service_link, resolve_sorted,
    },
};

/// The most bytes in one value, also after its references are resolved.
pub const MAX_VALUE_BYTES: usize = 256 << 10;
/// The most variables in one environment.
pub const MAX_VARIABLES: usize = 20_000;
/// The most bytes in one working copy, in one blob, and in all resolved values together.
pub const MAX_FILE_BYTES: usize = 16 << 20;
