//! The operating system. Every `cfg` for a platform is in here.

mod changes;
pub(crate) mod clock;
#[cfg_attr(unix, path = "exchange/unix.rs")]
#[cfg_attr(windows, path = "exchange/windows.rs")]
pub(crate) mod exchange;
pub(crate) mod files;
pub(crate) mod frames;
pub(crate) mod json_file;
#[cfg_attr(any(windows, target_os = "macos"), path = "keychain/native.rs")]
#[cfg_attr(
    not(any(windows, target_os = "macos")),
    path = "keychain/secret_service.rs"
)]
pub(crate) mod keychain;
pub(crate) mod memory;
#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
pub(crate) mod os;
pub(crate) mod private_folder;
#[cfg_attr(target_os = "linux", path = "whole_file/unnamed.rs")]
#[cfg_attr(not(target_os = "linux"), path = "whole_file/named.rs")]
mod whole_file;

pub(crate) use changes::Changes;
pub(crate) use os::{channel, process, stand_in, supervisor, terminal};

/// What a detached process takes from this one.
#[derive(Clone, Copy)]
pub(crate) enum Inherits {
    /// The variables and the current folder.
    Surroundings,
    Nothing,
}

/// The hidden command that removes a private folder once its owner has ended.
pub(crate) const WATCHER_COMMAND: &str = "__remove-files";

/// Whether `foo` and `FOO` are one variable of a process.
pub(crate) const ENVIRONMENT_IGNORES_CASE: bool = cfg!(windows);
/// Whether the usual shell writes CRLF after each line that it pipes, as PowerShell does there.
pub(crate) const PIPES_REWRITE_LINE_ENDS: bool = cfg!(windows);
/// Whether crossterm understands the marks that a terminal puts around a paste.
pub(crate) const READS_PASTE_MARKS: bool = cfg!(unix);

/// Whether a browser that is started here would appear before the user.
pub(crate) fn has_desktop() -> bool {
    let is_set = |name| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    if cfg!(any(windows, target_os = "macos")) {
        !is_set("SSH_CONNECTION")
    } else {
        is_set("DISPLAY") || is_set("WAYLAND_DISPLAY")
    }
}
