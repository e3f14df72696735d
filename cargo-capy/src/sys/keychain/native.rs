//! The macOS Keychain, or Windows' Credential Manager. Each error says why, and holds no secret.

use keyring::{Entry, Error};
use zeroize::Zeroizing;

fn with_entry<T>(
    id: &str,
    work: impl FnOnce(Entry) -> Result<T, Error>,
) -> Result<Option<T>, String> {
    match Entry::new("cargo-capy", id).and_then(work) {
        Err(Error::NoEntry) => Ok(None),
        other => other.map(Some).map_err(|error| error.to_string()),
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
