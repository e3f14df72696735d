//! The key hierarchy, with a type for each role.
//!
//! ```text
//! Phrase ─▶ MasterKey ─▶ ProjectKey ─▶ snippets and seals
//! DeviceSecret ─▶ InnerKey  ─ wraps ─▶ Keyring
//! InviteToken  ─▶ InviteKey ─ wraps ─▶ Keyring
//! DeployToken  ─▶ DeployKey ─ wraps ─▶ ProjectKey
//! ```
//!
//! None of them implements `Debug`, and each is wiped on drop.

mod project;
pub use project::ProjectKey;

#[cfg(feature = "client")]
mod code;
#[cfg(feature = "client")]
mod env_keys;
#[cfg(feature = "client")]
mod key_file;
#[cfg(feature = "client")]
mod keyring;
#[cfg(feature = "client")]
mod master;
#[cfg(all(test, feature = "client"))]
mod vectors;
#[cfg(feature = "client")]
mod wrapping;

#[cfg(feature = "client")]
pub use {
    code::InviteCode,
    env_keys::{EnvKeys, StoredKey},
    key_file::KeyFile,
    keyring::Keyring,
    master::{MasterKey, Phrase},
    wrapping::{DeployKey, DeployToken, DeviceSecret, Identity, InnerKey, InviteKey, InviteToken},
};
