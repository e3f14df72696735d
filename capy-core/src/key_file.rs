//! The file that holds one environment's key on a machine that runs the program.

use std::path::{Path, PathBuf};

use crate::cipher::SecretKey;
use crate::text::{Encoding, read_file};
use crate::{EnvKey, Error, Result, Revision};

const MAX_BYTES: usize = 4 << 10;

/// An environment's key from a file, which does not say what environment it is for.
pub struct KeyFile {
    secret: SecretKey,
    origin: String,
}

impl KeyFile {
    /// Where a key is looked for below a folder.
    pub const DEFAULT_PATH: &str = ".capy/decrypt";

    /// Reads the file that `CAPY_KEY_FILE` names, or else the first `.capy/decrypt` in `dirs`.
    pub fn find(dirs: &[&Path]) -> Result<Option<Self>> {
        if let Some(path) = named_path() {
            // Messages name the variable and not the path, in case the key itself was put there.
            return Self::read(&path, "CAPY_KEY_FILE".to_owned()).map(Some);
        }
        for dir in dirs {
            let path = dir.join(Self::DEFAULT_PATH);
            if path.exists() {
                return Self::read(&path, path.display().to_string()).map(Some);
            }
        }
        Ok(None)
    }

    /// Whether `CAPY_KEY_FILE` names one.
    pub fn is_named() -> bool {
        named_path().is_some()
    }

    /// The advice for a process that has neither a key nor a code, if systemd has given it credentials.
    /// An older systemd drops a variable whose value has `%d`, and starts the service all the same.
    pub fn help_under_systemd() -> Option<&'static str> {
        std::env::var_os("CREDENTIALS_DIRECTORY")?;
        Some(
            "systemd gave this service credentials, so name one in CAPY_DEPLOY_CODE_FILE or CAPY_KEY_FILE; systemd before 251 ignores a variable that has `%d`, so write `/run/credentials/%n` in its place",
        )
    }

    fn read(path: &Path, origin: String) -> Result<Self> {
        match read_secret(path) {
            Ok(secret) => Ok(Self { secret, origin }),
            Err(error) => Err(error.in_file(origin)),
        }
    }

    /// Where the key came from, for messages.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// This key as the key of `revision`'s environment, if it opens the seal.
    pub fn for_revision(&self, revision: &Revision) -> Option<EnvKey> {
        let key = EnvKey::new(revision.env_id.clone(), self.secret.clone());
        revision.open_seal(&key).is_ok().then_some(key)
    }
}

fn named_path() -> Option<PathBuf> {
    let path = std::env::var_os("CAPY_KEY_FILE")?;
    (!path.is_empty()).then(|| path.into())
}

fn read_secret(path: &Path) -> Result<SecretKey> {
    let bytes = read_file(path, MAX_BYTES)?.ok_or_else(|| {
        Error::invalid(
            "there is no such file",
            "give the path of a key file, and not the key itself",
        )
    })?;
    let (_, text) = Encoding::decode(&bytes)?;
    // PowerShell can put a byte-order mark before the one that a text has.
    let text = text.trim_start_matches('\u{feff}');
    if let Some(secret) = SecretKey::from_hex(text) {
        return Ok(secret);
    }
    let is_later_version = text
        .strip_prefix("capy")
        .is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
    if is_later_version {
        return Err(Error::too_new("this key file"));
    }
    Err(Error::invalid(
        "this is not a key: it must be 64 hex digits",
        "write the key file again",
    ))
}
