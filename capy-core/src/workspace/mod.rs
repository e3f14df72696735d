//! The files that a workspace keeps in git: the metadata in `Cargo.toml`, and `capy.lock`.

mod conflict;
mod lock;
mod manifest;
#[cfg(feature = "client")]
mod register;
mod root;
mod toml;

pub use lock::{LOCK_FILE, Lock, MAX_LOCK_BYTES, Section, SectionEntry};
pub use manifest::{Declaration, Declarations, Manifest, Settings};
pub use root::Location;
