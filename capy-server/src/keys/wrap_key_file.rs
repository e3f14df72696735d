//! The file that holds the wrap keys, bare or sealed by another service.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use zeroize::Zeroizing;

use super::wrap_key::WrapKeys;
use crate::model::error::{Error, Fault, at};
use crate::store::data_dir::{create_private_dir, folder_of, sync_folder_of};

const SEALED_PREFIX: &str = "capy-sealed-wrap-key:1:";

/// A service that keeps the key around the wrap keys. Its errors hold no secret.
pub(crate) trait Sealer: Send + Sync {
    fn seal(&self, text: &str) -> Result<String, String>;
    fn unseal(&self, sealed: &str) -> Result<Zeroizing<String>, String>;
}

pub(crate) struct WrapKeyFile {
    pub(crate) path: PathBuf,
    pub(crate) sealer: Option<Box<dyn Sealer>>,
}

impl WrapKeyFile {
    /// The keys, which must include all that the database knows. Only a new database gets a new key.
    pub(crate) fn load(&self, known_ids: &[String]) -> Result<WrapKeys, Error> {
        if known_ids.is_empty() && self.path.symlink_metadata().is_err() {
            let keys = WrapKeys::generate();
            create_private_dir(folder_of(&self.path))?;
            return self.write(&keys).map(|()| keys);
        }
        match self.read(known_ids)? {
            (_, false) if self.sealer.is_some() => {
                Err(Fault::BareWrapKey(self.path.clone()).into())
            }
            (keys, _) => Ok(keys),
        }
    }

    /// The keys, and whether they were sealed.
    pub(crate) fn read(&self, known_ids: &[String]) -> Result<(WrapKeys, bool), Error> {
        let path = || self.path.clone();
        let bytes =
            fs::read(&self.path).map(Zeroizing::new).map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => Fault::MissingWrapKey(path()).into(),
                _ => at(&self.path)(error),
            })?;
        let text =
            std::str::from_utf8(&bytes).unwrap_or_default().trim_start_matches('\u{feff}').trim();
        let sealed = text.strip_prefix(SEALED_PREFIX);
        let keys = match (sealed, &self.sealer) {
            (Some(sealed), Some(sealer)) => {
                WrapKeys::parse(&sealer.unseal(sealed).map_err(Fault::Transit)?)
            }
            (Some(_), None) => return Err(Fault::SealedWrapKey(path()).into()),
            (None, _) => WrapKeys::parse(text),
        };
        match keys.ok_or_else(|| Fault::DamagedWrapKey(path()))? {
            keys if keys.holds_all(known_ids) => Ok((keys, sealed.is_some())),
            _ => Err(Fault::WrongWrapKey(path()).into()),
        }
    }

    /// Replaces the file whole. The caller holds the database's lock on wrap keys.
    pub(crate) fn write(&self, keys: &WrapKeys) -> Result<(), Error> {
        let mut text = keys.to_text();
        if let Some(sealer) = &self.sealer {
            let sealed = sealer.seal(&text).map_err(Fault::Transit)?;
            // A token that may seal but not unseal would leave a file that the next start cannot open.
            if sealer.unseal(&sealed).map_err(Fault::Transit)? != text {
                return Err(Fault::Transit("what it sealed does not open again".into()).into());
            }
            text = Zeroizing::new(format!("{SEALED_PREFIX}{sealed}\n"));
        }
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        let write = || {
            // A temporary file is 0600 from its first moment.
            let mut file = tempfile::NamedTempFile::new_in(folder_of(&path))?;
            // Root may be rotating the key of a server that runs as another user.
            #[cfg(unix)]
            if let Ok(old) = path.metadata() {
                use std::os::unix::fs::{MetadataExt, fchown};
                fchown(file.as_file(), Some(old.uid()), Some(old.gid()))?;
                file.as_file().set_permissions(old.permissions())?;
            }
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            sync_folder_of(&path)
        };
        write().map_err(at(&self.path))
    }
}
