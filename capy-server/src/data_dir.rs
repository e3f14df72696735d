//! The folder that holds the database and the wrap key, and what can go wrong in opening it.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use sqlx::migrate::MigrateError;
use zeroize::Zeroizing;

use crate::wrap_key::WrapKey;

const DATABASE: &str = "capy.db";
const WRAP_KEY: &str = "wrap.key";

/// Why the server's data cannot be used. The message names the cause and the fix.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Fault);

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("cannot use {0}: {1}; check its owner, its permissions and the free space")]
    Io(PathBuf, io::Error),
    #[error("{0} holds no server's data; pass the folder that `capy-server serve` uses")]
    NoData(PathBuf),
    #[error(
        "the wrap key {0} is missing, and the database was made with it; restore it from a backup"
    )]
    MissingWrapKey(PathBuf),
    #[error(
        "the wrap key {0} is damaged or from a newer release; restore it from a backup, or upgrade"
    )]
    DamagedWrapKey(PathBuf),
    #[error(
        "the wrap key {0} is not the one that the database was made with; restore the right one"
    )]
    WrongWrapKey(PathBuf),
    #[error("the database was written by a newer release of Capy; upgrade")]
    TooNew,
    #[error("the database failed: {0}; check the free space, or restore it from a backup")]
    Database(sqlx::Error),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self(match error {
            sqlx::Error::Migrate(error) if matches!(*error, MigrateError::VersionMissing(_)) => {
                Fault::TooNew
            }
            error => Fault::Database(error),
        })
    }
}

fn at(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error(Fault::Io(path.to_owned(), error))
}

/// The folder, locked so that two processes that start together do not both set it up.
pub(crate) struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub(crate) fn require_existing(path: &Path) -> Result<(), Error> {
        if path.join(DATABASE).exists() {
            Ok(())
        } else {
            Err(Error(Fault::NoData(path.to_owned())))
        }
    }

    pub(crate) fn lock(path: &Path) -> Result<Self, Error> {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(path).map_err(at(path))?;
        let lock = open_private(&path.join("open.lock"))?;
        lock.lock().map_err(at(path))?;
        Ok(Self { path: std::path::absolute(path).map_err(at(path))?, _lock: lock })
    }

    /// The database's file. It is made here, since SQLite would make it readable by all.
    pub(crate) fn database(&self) -> Result<PathBuf, Error> {
        let path = self.path.join(DATABASE);
        // Closing any descriptor of an open database would drop this process's locks on it.
        if !path.exists() {
            open_private(&path)?;
        }
        Ok(path)
    }

    /// Reads the wrap key, or makes one if the database has never known one.
    pub(crate) fn wrap_key(&self, known_ids: &[String]) -> Result<WrapKey, Error> {
        let path = self.path.join(WRAP_KEY);
        let key = match fs::read(&path).map(Zeroizing::new) {
            Ok(bytes) => std::str::from_utf8(&bytes).ok().and_then(WrapKey::from_file_text),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(at(&path)(error)),
            Err(_) if known_ids.is_empty() => Some(self.create_wrap_key(&path).map_err(at(&path))?),
            Err(_) => return Err(Error(Fault::MissingWrapKey(path))),
        };
        match key {
            Some(key) if known_ids.is_empty() || known_ids.contains(&key.id()) => Ok(key),
            Some(_) => Err(Error(Fault::WrongWrapKey(path))),
            None => Err(Error(Fault::DamagedWrapKey(path))),
        }
    }

    fn create_wrap_key(&self, path: &Path) -> io::Result<WrapKey> {
        let key = WrapKey::generate();
        // A temporary file is 0600 from its first moment.
        let mut file = tempfile::NamedTempFile::new_in(&self.path)?;
        file.write_all(key.to_file_text().as_bytes())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        #[cfg(unix)]
        File::open(&self.path)?.sync_all()?;
        Ok(key)
    }
}

fn open_private(path: &Path) -> Result<File, Error> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).write(true).truncate(false).open(path).map_err(at(path))
}
