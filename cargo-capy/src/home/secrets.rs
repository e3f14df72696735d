//! The device secret and the sessions, which let this machine act as itself.
//!
//! Each is a file, or after `device protect` an item in the system's keychain. Its file then only
//! names that item, under a version which makes earlier releases say to upgrade.

use std::sync::mpsc;

use capy_core::RecordId;
use zeroize::Zeroizing;

use super::loose_items::LooseItems;
use super::{DEVICE, Home};
use crate::error::{Error, Result};
use crate::sys::keychain;

type Bytes = Zeroizing<Vec<u8>>;

/// What stands around the id in the file of an item that is in the keychain.
fn pointer_parts(item: &str) -> (&'static str, &'static str) {
    if item == DEVICE {
        ("capy-device:2:keychain:", "")
    } else {
        ("{\"version\":2,\"keychain\":\"", "\"}")
    }
}

/// The id of the keychain's item, if the file names one and so does not hold the secret itself.
fn pointed_at(item: &str, file: &[u8]) -> Option<RecordId> {
    let (before, after) = pointer_parts(item);
    let text = std::str::from_utf8(file).ok()?.trim();
    let id = text.strip_prefix(before)?.strip_suffix(after)?;
    id.parse().ok()
}

/// Runs `work` with a time limit. A keychain that is stuck, or waits for a prompt that nobody sees,
/// must not hang a command.
fn in_keychain<T: Send + 'static>(
    work: impl FnOnce() -> std::result::Result<T, String> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(work()));
    let outcome = receiver
        .recv_timeout(keychain::PATIENCE)
        .unwrap_or(Err("it did not answer in time".into()));
    let remedy = if cfg!(windows) {
        "run this at the machine's console or over Remote Desktop"
    } else {
        "unlock it, or run this in your desktop's session"
    };
    outcome.map_err(|why| {
        Error::failed(
            format!("cannot use the system's keychain: {why}"),
            format!("{remedy}; there, `cargo capy device protect --undo` moves Capy's secrets back to files"),
        )
    })
}

fn read_from_keychain(id: &RecordId) -> Result<Option<Bytes>> {
    let id = id.to_string();
    in_keychain(move || keychain::read(&id))
}

fn remove_from_keychain(id: &RecordId) -> Result<()> {
    let id = id.to_string();
    in_keychain(move || keychain::remove(&id))
}

impl Home {
    fn keychain_id(&self, item: &str) -> Result<Option<RecordId>> {
        let file = self.files.read(item)?;
        Ok(file.and_then(|file| pointed_at(item, &file)))
    }

    pub(crate) fn is_protected(&self) -> bool {
        self.keychain_id(DEVICE).is_ok_and(|id| id.is_some())
    }

    /// Removes the items that no file names. A file that cannot be read might name any, and so stops it.
    fn sweep(&self, loose: &LooseItems<'_>) -> Result<()> {
        let mut named = Vec::new();
        for item in self.secret_items() {
            named.extend(self.keychain_id(&item)?);
        }
        loose.sweep(&named, remove_from_keychain)
    }

    /// Removes the items that a command which was killed has left in the keychain.
    fn clean_up_after_kill(&self) -> Result<()> {
        if !self.has_loose_items() {
            return Ok(());
        }
        self.sweep(&self.loose_items()?)
    }

    pub(super) fn read_secret(&self, item: &str) -> Result<Option<Bytes>> {
        let secret = self.read_where_it_is(item)?;
        // A home that keeps its secrets in files must not wait for a keychain. A failure leaves the
        // notes for the next command.
        if self.has_loose_items() && self.is_protected() {
            let _ = self.clean_up_after_kill();
        }
        Ok(secret)
    }

    fn read_where_it_is(&self, item: &str) -> Result<Option<Bytes>> {
        let Some(file) = self.files.read(item)? else {
            return Ok(None);
        };
        let Some(id) = pointed_at(item, &file) else {
            return Ok(Some(file));
        };
        match read_from_keychain(&id)? {
            // A lost session only takes a new login, but every key depends on the device secret.
            None if item == DEVICE => Err(Error::failed(
                format!(
                    "{} names an item that this keychain does not have",
                    self.files.describe(item)
                ),
                "use the keychain that `device protect` wrote to; if that is lost, move the file aside, and run `cargo capy redeem` with a new code or `cargo capy recover` with the phrase",
            )),
            found => Ok(found),
        }
    }

    pub(super) fn write_secret(&self, item: &str, bytes: &[u8]) -> Result<()> {
        if self.is_protected() {
            self.write_to_keychain(item, bytes)
        } else {
            self.replace_with_file(item, Some(bytes))
        }
    }

    pub(super) fn remove_secret(&self, item: &str) -> Result<()> {
        self.replace_with_file(item, None)
    }

    /// Makes the item a file with `bytes`, or else removes it. What it had in the keychain goes too.
    fn replace_with_file(&self, item: &str, bytes: Option<&[u8]>) -> Result<()> {
        let replace = || match bytes {
            Some(bytes) => self.files.write(item, bytes),
            None => self.files.remove(item),
        };
        let Some(id) = self.keychain_id(item)? else {
            return replace();
        };
        let loose = self.loose_items()?;
        loose.note(&id)?;
        replace()?;
        // A keychain that is gone must not keep its owner from starting over.
        let _ = self.sweep(&loose);
        Ok(())
    }

    fn write_to_keychain(&self, item: &str, bytes: &[u8]) -> Result<()> {
        let id = RecordId::random();
        // A keychain that is locked or missing fails here, before anything is written.
        read_from_keychain(&id)?;
        let loose = self.loose_items()?;
        loose.note(&id)?;
        if let Some(earlier) = self.keychain_id(item)? {
            loose.note(&earlier)?;
        }
        let written = self.write_item(item, &id, bytes);
        let swept = self.sweep(&loose);
        written.and(swept)
    }

    /// The file changes only once the keychain has given the same bytes back, so that a keychain
    /// which loses them does not take the only copy with it.
    fn write_item(&self, item: &str, id: &RecordId, bytes: &[u8]) -> Result<()> {
        let name = id.to_string();
        let label = format!("Capy for Cargo: {}", self.files.describe(item));
        let copy = Zeroizing::new(bytes.to_vec());
        in_keychain(move || keychain::write(&name, &label, &copy))?;
        if read_from_keychain(id)?.is_none_or(|stored| **stored != *bytes) {
            let cause = "the system's keychain did not give back what it was given";
            return Err(Error::failed(
                cause,
                "no file was changed; check the keychain",
            ));
        }
        let (before, after) = pointer_parts(item);
        self.files
            .write(item, format!("{before}{id}{after}\n").as_bytes())
    }

    /// The device secret comes first, since the place where it is decides where a new session goes.
    fn secret_items(&self) -> Vec<String> {
        let mut items = vec![DEVICE.to_owned()];
        items.extend(self.session_items());
        items
    }

    /// Moves the secrets into the keychain, and gives how many. After an interruption, it moves the rest.
    pub(crate) fn protect(&self) -> Result<usize> {
        self.device_secrets_or_create()?;
        let mut moved = 0;
        for item in self.secret_items() {
            if let Some(bytes) = self.files.read(&item)?
                && pointed_at(&item, &bytes).is_none()
            {
                self.write_to_keychain(&item, &bytes)?;
                moved += 1;
            }
        }
        self.clean_up_after_kill()?;
        Ok(moved)
    }

    /// Moves the secrets back to files, and gives how many.
    pub(crate) fn unprotect(&self) -> Result<usize> {
        let mut moved = 0;
        for item in self.secret_items() {
            if self.keychain_id(&item)?.is_some() {
                let secret = self.read_where_it_is(&item)?;
                self.replace_with_file(&item, secret.as_ref().map(|bytes| bytes.as_slice()))?;
                moved += 1;
            }
        }
        self.clean_up_after_kill()?;
        Ok(moved)
    }
}
