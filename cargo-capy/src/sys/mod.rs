//! The operating system. Every `cfg` for a platform is in here.

pub(crate) mod files;
pub(crate) mod json_file;
#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
pub(crate) mod os;

pub(crate) use os::{process, terminal};
