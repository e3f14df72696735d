//! `~/.capy`: sessions, the device secret, and each org's `key.enc`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use capy_core::text::read_file;
use capy_core::wire::Session;
use capy_core::{DeviceSecret, OrgId, UserId, WrappedKeyring};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::address::Address;
use crate::failure::{Exit, Failure, Result};
use crate::files::{self, Readers, Staged};

const DEVICE_PREFIX: &str = "capy-device:1:";
const MAX_KEY_FILE_BYTES: usize = 1 << 20;
const OWN_ENTRIES: [&str; 4] = ["device", "local", "orgs", "sessions"];

/// Which of a member's key files is meant.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Slot {
    Current,
    /// Written before a rotation is committed, and alive only after.
    Next,
}

#[derive(Clone)]
pub(crate) struct Home(PathBuf);

#[derive(Deserialize, Serialize)]
struct StoredSession<S> {
    server: String,
    #[serde(flatten)]
    session: S,
}

#[derive(Deserialize, Serialize)]
struct OrgRecord {
    server: String,
}

impl Home {
    pub(crate) fn locate() -> Result<Self> {
        let chosen =
            std::env::var_os("CAPY_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
        let path = chosen.or_else(|| Some(std::env::home_dir()?.join(".capy")));
        let path = path.and_then(|path| std::path::absolute(path).ok());
        path.map(Self).ok_or_else(|| {
            Exit::Failed.because("there is no home folder", "set CAPY_HOME to a private folder")
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// The files whose contents let someone act as this machine.
    #[cfg(unix)]
    pub(crate) fn secret_files(&self) -> Vec<PathBuf> {
        let sessions = entries(&self.0.join("sessions"))
            .into_iter()
            .map(|name| self.0.join("sessions").join(name));
        sessions.chain([self.0.join("device"), self.local_data().join("wrap.key")]).collect()
    }

    pub(crate) fn local_data(&self) -> PathBuf {
        self.0.join("local")
    }

    /// Makes the folder. One that was made beforehand is closed too, unless it has another use.
    pub(crate) fn prepare(&self) -> Result<()> {
        files::create_private_dir(&self.0)?;
        #[cfg(unix)]
        if entries(&self.0).iter().all(|name| OWN_ENTRIES.contains(&name.as_str())) {
            let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
            fs::set_permissions(&self.0, private)
                .map_err(|error| Failure::io("protect", &self.0, &error))?;
        }
        Ok(())
    }

    fn write(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.prepare()?;
        files::create_private_dir(path.parent().unwrap_or(&self.0))?;
        Staged::new(path, bytes, Readers::Owner)?.commit()
    }

    fn session_path(&self, address: &Address) -> PathBuf {
        let name =
            address.url().map_or("local".into(), |url| hex::encode(&Sha256::digest(url)[..16]));
        self.0.join("sessions").join(name + ".json")
    }

    fn read_session(path: &Path) -> Result<Option<StoredSession<Session>>> {
        files::read_json(path, "delete it, and run `cargo capy login`")
    }

    pub(crate) fn session(&self, address: &Address) -> Result<Option<Session>> {
        let stored = Self::read_session(&self.session_path(address))?;
        Ok(stored
            .filter(|stored| stored.server == address.to_string())
            .map(|stored| stored.session))
    }

    pub(crate) fn save_session(&self, address: &Address, session: &Session) -> Result<()> {
        let stored = StoredSession { server: address.to_string(), session };
        self.write(&self.session_path(address), &files::to_json(&stored))
    }

    pub(crate) fn forget_session(&self, address: &Address) -> Result<()> {
        files::remove_if_present(&self.session_path(address))
    }

    /// Every server that this machine has a session for, local mode too.
    pub(crate) fn servers(&self) -> Result<Vec<Address>> {
        let dir = self.0.join("sessions");
        let mut servers = Vec::new();
        for name in entries(&dir).iter().filter(|name| name.ends_with(".json")) {
            servers.extend(
                Self::read_session(&dir.join(name))?
                    .map(|stored| stored.server.parse())
                    .transpose()?,
            );
        }
        Ok(servers)
    }

    pub(crate) fn device_secret(&self) -> Result<DeviceSecret> {
        let path = self.0.join("device");
        let in_file = |error: capy_core::Error| error.in_file(path.display());
        let bytes = read_file(&path, MAX_KEY_FILE_BYTES).map_err(in_file)?;
        let text =
            bytes.as_ref().and_then(|bytes| std::str::from_utf8(bytes).ok()).unwrap_or_default();
        if let Some(secret) = text.strip_prefix(DEVICE_PREFIX).and_then(DeviceSecret::from_hex) {
            return Ok(secret);
        }
        let version =
            text.strip_prefix("capy-device:").and_then(|rest| rest.split(':').next()?.parse().ok());
        if version.is_some_and(|version: u32| version > 1) {
            return Err(in_file(capy_core::Error::too_new("this file")).into());
        }
        let state = if bytes.is_some() { "damaged" } else { "missing" };
        Err(Exit::Failed.because(
            format!("this machine's device secret, {}, is {state}", path.display()),
            "restore it, or delete it and run `cargo capy redeem` with a new code or `cargo capy recover` with the phrase",
        ))
    }

    pub(crate) fn device_secret_or_create(&self) -> Result<DeviceSecret> {
        let path = self.0.join("device");
        if !path.exists() {
            self.prepare()?;
            // A session is tied to the secret that it was started with.
            let sessions = self.0.join("sessions");
            entries(&sessions)
                .iter()
                .try_for_each(|name| files::remove_if_present(&sessions.join(name)))?;
            let text = Zeroizing::new(
                [DEVICE_PREFIX, &DeviceSecret::generate().expose_hex(), "\n"].concat(),
            );
            // If another command got there first, its secret is the one to use.
            if let Err(error) = files::create_private(&path, text.as_bytes())
                && error.kind() != io::ErrorKind::AlreadyExists
            {
                return Err(Failure::io("write", &path, &error));
            }
        }
        self.device_secret()
    }

    fn org_dir(&self, org: &OrgId) -> PathBuf {
        self.0.join("orgs").join(org.as_str())
    }

    /// The server that issued this machine's key for `org`.
    pub(crate) fn server_of(&self, org: &OrgId) -> Result<Option<Address>> {
        let path = self.org_dir(org).join("org.json");
        let record: Option<OrgRecord> =
            files::read_json(&path, "delete it, and run `cargo capy login --server URL`")?;
        record.map(|record| record.server.parse()).transpose()
    }

    pub(crate) fn knows(&self, org: &OrgId) -> bool {
        self.org_dir(org).exists()
    }

    pub(crate) fn tie(&self, org: &OrgId, address: &Address) -> Result<()> {
        self.write(
            &self.org_dir(org).join("org.json"),
            &files::to_json(&OrgRecord { server: address.to_string() }),
        )
    }

    /// The orgs on one server that `user` has a key for on this machine.
    pub(crate) fn orgs(&self, address: &Address, user: &UserId) -> Result<Vec<OrgId>> {
        let mut orgs = Vec::new();
        for org in entries(&self.0.join("orgs")).iter().filter_map(|name| name.parse().ok()) {
            if self.key_path(&org, user, Slot::Current).exists()
                && self.server_of(&org)?.as_ref() == Some(address)
            {
                orgs.push(org);
            }
        }
        Ok(orgs)
    }

    fn key_path(&self, org: &OrgId, user: &UserId, slot: Slot) -> PathBuf {
        let name = if slot == Slot::Current { "key.enc" } else { "key.enc.next" };
        self.org_dir(org).join("users").join(user.as_str()).join(name)
    }

    pub(crate) fn key_file(
        &self,
        org: &OrgId,
        user: &UserId,
        slot: Slot,
    ) -> Result<Option<WrappedKeyring>> {
        let path = self.key_path(org, user, slot);
        let read = || {
            read_file(&path, MAX_KEY_FILE_BYTES)?
                .map(|bytes| WrappedKeyring::parse(&bytes))
                .transpose()
        };
        Ok(read().map_err(|error| error.in_file(path.display()))?)
    }

    pub(crate) fn save_key_file(
        &self,
        org: &OrgId,
        user: &UserId,
        slot: Slot,
        key: &WrappedKeyring,
    ) -> Result<()> {
        self.write(&self.key_path(org, user, slot), key.to_string().as_bytes())
    }

    pub(crate) fn forget_key_file(&self, org: &OrgId, user: &UserId, slot: Slot) -> Result<()> {
        files::remove_if_present(&self.key_path(org, user, slot))
    }
}

/// The names in a folder, sorted. A missing folder has none.
pub(crate) fn entries(dir: &Path) -> Vec<String> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let mut names: Vec<_> =
        entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    names
}
