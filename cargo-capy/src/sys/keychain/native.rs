//! The user's default keychain on macOS, or Windows' Credential Manager. Each error says why, and
//! holds no secret.

use std::time::Duration;

use keyring_core::api::CredentialStoreApi;
use keyring_core::{Entry, Error};
use zeroize::Zeroizing;

const SERVICE: &str = "cargo-capy";

/// macOS asks for the login password when a new build of this program first reads an item.
pub(crate) const PATIENCE: Duration =
    Duration::from_secs(if cfg!(target_os = "macos") { 120 } else { 10 });

#[cfg(target_os = "macos")]
fn entry(id: &str) -> Result<Entry, Error> {
    apple_native_keyring_store::keychain::Store::new()?.build(SERVICE, id, None)
}

/// By default, a credential would follow a roaming profile to the user's other machines.
#[cfg(windows)]
fn entry(id: &str) -> Result<Entry, Error> {
    let stays_here = [("persistence", "Local")].into();
    windows_native_keyring_store::Store::new()?.build(SERVICE, id, Some(&stays_here))
}

fn with_entry<T>(
    id: &str,
    work: impl FnOnce(Entry) -> Result<T, Error>,
) -> Result<Option<T>, String> {
    match entry(id).and_then(work) {
        Ok(done) => Ok(Some(done)),
        Err(Error::NoEntry) => Ok(None),
        // On Windows this stands only for ERROR_NO_SUCH_LOGON_SESSION.
        Err(Error::NoStorageAccess(why)) if cfg!(windows) => Err(format!(
            "the Credential Manager is out of this logon's reach, as it is over SSH or WinRM ({why})"
        )),
        Err(Error::PlatformFailure(why) | Error::NoStorageAccess(why)) => Err(why.to_string()),
        // Some errors hold the item's bytes. `Debug` would show those, and `Display` does not.
        Err(other) => Err(other.to_string()),
    }
}

pub(crate) fn read(id: &str) -> Result<Option<Zeroizing<Vec<u8>>>, String> {
    with_entry(id, |entry| entry.get_secret().map(Zeroizing::new))
}

pub(crate) fn write(id: &str, _label: &str, bytes: &[u8]) -> Result<(), String> {
    with_entry(id, |entry| entry.set_secret(bytes)).map(drop)
}

pub(crate) fn remove(id: &str) -> Result<(), String> {
    with_entry(id, |entry| entry.delete_credential()).map(drop)
}
