//! The files that a workspace keeps in git: the metadata in `Cargo.toml`, and `capy.lock`.

#[cfg(feature = "client")]
mod conflict;
#[cfg(feature = "client")]
mod edit;
mod lockfile;
mod manifest;
mod max_age;
mod needs;
mod pieces;
mod reading;
mod root;
mod secret_type;
mod settings;
mod toml;
#[cfg(feature = "client")]
mod verify;
mod versions;

#[cfg(feature = "client")]
pub use edit::ManifestEdit;
pub use lockfile::{LOCKFILE, Lockfile, MAX_LOCKFILE_BYTES, Section, SectionEntry};
pub use manifest::{Declaration, Declarations, Manifest};
pub use max_age::{MaxAge, MaxAges};
pub use needs::{Gap, Needs, field_name};
pub use root::{Location, normalize};
pub use secret_type::SecretType;
pub use settings::Settings;
