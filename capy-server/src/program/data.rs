//! The commands that work on the data directly.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use capy_core::Email;

use super::options::StorageOpts;
use super::transit::Transit;
use super::{Outcome, escape_control, say};
use crate::credential::new_login_code;
use crate::data_dir::{
    DATABASE, DataDir, MOVED_DATABASE, WRAP_KEY, create_private_dir, folder_of, open_private,
    sync_folder_of,
};
use crate::error::{Error, Fault, at};
use crate::store::{Database, Store};
use crate::wrap_key_file::{Sealer, WrapKeyFile};

/// What sqlx reads. It would log any other with its value, and ignore it.
#[rustfmt::skip]
const URL_PARAMETERS: [&str; 18] = [
    "sslmode", "ssl-mode", "sslrootcert", "ssl-root-cert", "ssl-ca", "sslcert", "ssl-cert", "sslkey", "ssl-key",
    "statement-cache-capacity", "host", "hostaddr", "port", "dbname", "user", "password", "application_name", "options",
];
const NEEDS_DECISION: u8 = 3;

impl StorageOpts {
    /// Empty only where PostgreSQL and a key file make it needless.
    fn dir(&self) -> &Path {
        self.data.as_deref().unwrap_or(Path::new(""))
    }

    fn postgres(&self) -> Outcome<Option<Database>> {
        let Some(url) = &self.database_url else { return Ok(None) };
        // The URL is not repeated, since it may hold a password.
        if !url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "postgres" | "postgresql"))
        {
            return Err("the database's URL is malformed; give postgres://USER:PASSWORD@HOST/NAME, or none for SQLite".into());
        }
        if url::Url::parse(url)?.query_pairs().any(|(name, _)| !URL_PARAMETERS.contains(&&*name)) {
            return Err(format!(
                "the database's URL has an unknown parameter; the known ones are {}",
                URL_PARAMETERS.join(", ")
            )
            .into());
        }
        Ok(Some(Database::Postgres {
            url: url.clone().into(),
            connections: self.database_connections,
        }))
    }

    /// A warning, if the connection to another machine's PostgreSQL could be intercepted.
    pub(super) fn interception_warning(&self) -> Option<&'static str> {
        let url = url::Url::parse(self.database_url.as_ref()?).ok()?;
        let host = url.host_str()?.trim_matches(['[', ']']);
        let is_near = host == "localhost"
            || host.starts_with('%')
            || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
        let is_verified = url.query_pairs().any(|(_, mode)| mode == "verify-full")
            || std::env::var("PGSSLMODE").is_ok_and(|mode| mode == "verify-full");
        (!is_near && !is_verified).then_some(
            "the database's identity is not checked; add ?sslmode=verify-full to its URL",
        )
    }

    async fn sqlite(&self) -> Result<Store, Error> {
        let dir = DataDir::lock(self.dir())?;
        Ok(Store::open(&Database::Sqlite(dir.database()?)).await?)
    }

    /// Opens the database, which may be new.
    pub(super) async fn store(&self) -> Outcome<Store> {
        Ok(match self.postgres()? {
            Some(database) => Store::open(&database).await.map_err(Error::from)?,
            None => self.sqlite().await?,
        })
    }

    /// Opens a database that a server has used. It does not migrate, so an older server can go on with it.
    async fn existing_store(&self) -> Outcome<Store> {
        let database = match self.postgres()? {
            Some(database) => database,
            None => DataDir::require_existing(self.dir())
                .and_then(|()| DataDir::lock(self.dir())?.database())
                .map(Database::Sqlite)?,
        };
        let store = Store::connect(&database).await.map_err(Error::from)?;
        if store.version().await.map_err(Error::from)? == 0
            || store.wrap_key_ids().await?.is_empty()
        {
            return Err(Error::from(Fault::NoData("the database".into())).into());
        }
        Ok(store)
    }

    pub(super) fn wrap_key_file(&self) -> Outcome<WrapKeyFile> {
        let sealer = Transit::of(self)?.map(|transit| Box::new(transit) as Box<dyn Sealer>);
        Ok(WrapKeyFile {
            path: self.wrap_key_file.clone().unwrap_or_else(|| self.dir().join(WRAP_KEY)),
            sealer,
        })
    }

    /// The file that each server on the SQLite database holds a shared lock on.
    pub(super) fn serving_lock(&self) -> Result<File, Error> {
        create_private_dir(self.dir())?;
        open_private(&self.dir().join("serve.lock"))
    }
}

pub(super) async fn login_code(storage: &StorageOpts, email: &Email) -> Outcome {
    let (store, (code, hash)) = (storage.existing_store().await?, new_login_code(email));
    store.add_login_code(&hash, email, false).await.map_err(Error::from)?;
    store.close().await;
    Ok(writeln!(io::stdout(), "{}", code.expose())?)
}

pub(super) async fn backup(storage: &StorageOpts, file: &Path) -> Outcome {
    if file.symlink_metadata().is_ok() {
        return Err(
            format!("{} already exists; give the name of a new file", file.display()).into()
        );
    }
    let source = storage.existing_store().await?;
    // It gets its name only when it is whole.
    let scratch = tempfile::tempdir_in(folder_of(file)).map_err(at(file))?;
    let path = std::path::absolute(scratch.path().join(DATABASE))?;
    open_private(&path)?;
    let copy = Store::connect(&Database::Sqlite(path.clone())).await.map_err(Error::from)?;
    copy.migrate(source.version().await?).await.map_err(Error::from)?;
    let rows = copy.replace_with(&source).await.map_err(Error::from)?;
    copy.close_into_one_file().await.map_err(Error::from)?;
    source.close().await;
    fs::rename(&path, file).and_then(|()| sync_folder_of(file)).map_err(at(file))?;
    say(format_args!(
        "wrote {rows} rows to {}; the wrap key is not in it, so keep a copy of that elsewhere",
        file.display()
    ));
    Ok(())
}

/// Opens a copy, since opening migrates, and the backup must stay as it is.
async fn open_backup(file: &Path, scratch: &Path) -> Outcome<Store> {
    let not_one = || {
        format!(
            "{} is not a whole backup; give a file that `capy-server backup` wrote",
            file.display()
        )
    };
    let (mut source, mut start) = (File::open(file).map_err(at(file))?, [0; 16]);
    if source.read_exact(&mut start).is_err() || start != *b"SQLite format 3\0" {
        return Err(not_one().into());
    }
    let path = scratch.join(DATABASE);
    io::copy(&mut start.chain(source), &mut open_private(&path)?).map_err(at(&path))?;
    let store = Store::open(&Database::Sqlite(path))
        .await
        .map_err(|error| format!("{}: {}", file.display(), Error::from(error)))?;
    match store.is_sound().await.unwrap_or(false) && !store.wrap_key_ids().await?.is_empty() {
        true => Ok(store),
        false => Err(not_one().into()),
    }
}

pub(super) async fn restore(storage: &StorageOpts, file: &Path, yes: bool) -> Outcome<ExitCode> {
    let scratch = tempfile::tempdir()?;
    let backup = open_backup(file, scratch.path()).await?;
    let (keys, _) = storage.wrap_key_file()?.read(&backup.wrap_key_ids().await?)?;
    let target = storage.store().await.map_err(|error| {
        format!("{error}; to restore over a damaged SQLite database, move capy.db* aside first")
    })?;
    let has_data = target.has_users().await?;
    if has_data && !keys.holds_all(&target.wrap_key_ids().await?) {
        return Err("the database holds another server's data; restore into an empty one".into());
    }

    say(
        "warning: every kick, revoke, logout and rotation since the backup is undone, and later pushes and audit events are lost",
    );
    let (then, now) = (backup.access().await?, target.access().await?);
    let again: Vec<&String> = then.difference(&now).collect();
    say(match (has_data, again.is_empty()) {
        (_, true) => "nobody and nothing gains access",
        (true, _) => "these have access in the backup, and not now; end each again:",
        (false, _) => "these have access in the backup; with nothing to compare, check each:",
    });
    again.iter().try_for_each(|line| writeln!(io::stdout(), "{}", escape_control(line)))?;
    if has_data && again.iter().any(|line| line.contains(", from phrase ")) {
        say(
            "warning: a listed key has since been retired; if by `rotate-seed`, an owner has to recover with the earlier phrase and rotate again",
        );
    }
    if has_data && !yes {
        say(
            "error: the database has data, and nothing was changed; back it up, and pass --yes to replace it",
        );
        return Ok(ExitCode::from(NEEDS_DECISION));
    }
    let rows = target.replace_with(&backup).await.map_err(Error::from)?;
    target.close().await;
    backup.close().await;
    say(format_args!(
        "restored {rows} rows; in each project, the member with the newest revision runs `cargo capy sync --accept-rollback`"
    ));
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn move_to_postgres(storage: &StorageOpts) -> Outcome {
    let (Some(database), Some(dir)) = (storage.postgres()?, &storage.data) else {
        return Err("this takes --data, to move from, and --database-url, to move to".into());
    };
    DataDir::require_existing(dir)?;
    let serving = storage.serving_lock()?;
    serving.try_lock().map_err(|_| "a server is running on this folder, and its later changes would be lost; stop it first")?;
    let (source, target) =
        (storage.sqlite().await?, Store::open(&database).await.map_err(Error::from)?);
    if target.has_users().await? {
        return Err("the PostgreSQL database already has data; move to an empty one".into());
    }
    let rows = target.replace_with(&source).await.map_err(Error::from)?;
    target.close().await;
    source.close_into_one_file().await.map_err(Error::from)?;
    // Served by mistake, the old data would let in whoever is kicked from now on.
    let moved = dir.join(MOVED_DATABASE);
    fs::rename(dir.join(DATABASE), &moved)
        .and_then(|()| sync_folder_of(&moved))
        .map_err(at(&moved))?;
    say(format_args!(
        "moved {rows} rows, and kept the old file as {}; serve with --database-url and the same wrap key",
        moved.display()
    ));
    Ok(())
}

pub(super) async fn rotate_wrap_key(storage: &StorageOpts) -> Outcome {
    let (store, file) = (storage.existing_store().await?, storage.wrap_key_file()?);
    // The database learns of the key when a server starts with it, so until then all replicas stay ready.
    let rotate = |known: &[String]| {
        let (keys, _) = file.read(known)?;
        file.write(&file.read(known)?.0.rotated()).map(|()| keys)
    };
    store.settle_wrap_keys(rotate).await?;
    store.close().await;
    say(format_args!(
        "added a key to {}; back the file up, give it to every replica, and restart one",
        file.path.display()
    ));
    Ok(())
}
