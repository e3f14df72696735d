//! `~/.capy`: sessions, the device secret, and each org's `key.enc`.

mod device_secrets;
mod guards;
mod key_files;
mod leases;
mod loose_items;
mod newest_keys;
mod org_record;
mod secrets;
mod sessions;
mod store;
#[cfg(test)]
mod test_org;

use std::path::{Path, PathBuf};

use capy_core::{EnvId, OrgId, Sealed, UserId};

use crate::error::Result;
use crate::server_url::ServerUrl;
use crate::sys::files;
pub(crate) use device_secrets::DeviceSecrets;
pub(crate) use key_files::{OwnKey, Slot};
pub(crate) use leases::{GrantedLease, LeaseEnd, Leases};
pub(crate) use newest_keys::NewestKeys;
use store::FileStore;
#[cfg(test)]
pub(crate) use test_org::TestOrg;

const DEVICE: &str = "device";
const SESSIONS: &str = "sessions";
const UNFINISHED: &str = "unfinished";

#[derive(Clone)]
pub(crate) struct Home {
    files: FileStore,
}

impl Home {
    /// The folder that `CAPY_HOME` names, or else `~/.capy`. It need not exist.
    pub(crate) fn locate() -> Option<Self> {
        let chosen = std::env::var_os("CAPY_HOME")
            .filter(|path| !path.is_empty())
            .map(PathBuf::from);
        let path = chosen.or_else(|| Some(std::env::home_dir()?.join(".capy")))?;
        let files = FileStore::at(std::path::absolute(path).ok()?);
        Some(Self { files })
    }

    /// The home at `path`. A test cannot set `CAPY_HOME`, which the threads of a process share.
    #[cfg(test)]
    pub(crate) fn at(path: PathBuf) -> Self {
        Self {
            files: FileStore::at(path),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        self.files.dir()
    }

    /// The files whose contents let someone act as this machine.
    pub(crate) fn secret_files(&self) -> Vec<PathBuf> {
        let sessions = self.files.list(SESSIONS);
        let mut paths: Vec<_> = sessions.iter().map(|item| self.path().join(item)).collect();
        paths.push(self.path().join(DEVICE));
        paths.push(self.local_data().join("wrap.key"));
        paths
    }

    /// The data folder of local mode's server.
    pub(crate) fn local_data(&self) -> PathBuf {
        self.path().join("local")
    }

    pub(crate) fn prepare(&self) -> Result<()> {
        self.files.prepare()
    }

    fn org_dir(&self, org: &OrgId) -> PathBuf {
        self.path().join("orgs").join(org.as_str())
    }

    fn known_orgs(&self) -> Vec<OrgId> {
        ids_in(&self.path().join("orgs"))
    }

    fn known_users(&self, org: &OrgId) -> Vec<UserId> {
        ids_in(&self.org_dir(org).join("users"))
    }

    fn has_key(&self, org: &OrgId, user: &UserId) -> bool {
        self.key_path(org, user, Slot::Current).exists()
    }

    /// Whether this machine has ever been given a key for `org`. The org's folder alone does not
    /// count, since a command that was killed may have made it and saved nothing.
    pub(crate) fn knows(&self, org: &OrgId) -> bool {
        let dir = self.org_dir(org);
        dir.join(org_record::FILE).exists() || dir.join("users").exists()
    }

    /// Notes that `init` is making `org` for a workspace, which does not name it yet.
    pub(crate) fn mark_unfinished(&self, org: &OrgId, workspace: &Path) -> Result<()> {
        let path = workspace.as_os_str().as_encoded_bytes();
        self.files
            .write_at(&self.org_dir(org).join(UNFINISHED), path)
    }

    pub(crate) fn mark_finished(&self, org: &OrgId) -> Result<()> {
        files::remove_if_present(&self.org_dir(org).join(UNFINISHED))
    }

    /// Whether an `init` in this workspace made `org`, and was cut short.
    pub(crate) fn is_unfinished(&self, org: &OrgId, workspace: &Path) -> bool {
        let noted = std::fs::read(self.org_dir(org).join(UNFINISHED));
        noted.is_ok_and(|path| path == workspace.as_os_str().as_encoded_bytes())
    }

    /// The orgs on one server that `user` has a key for on this machine.
    pub(crate) fn orgs(&self, address: &ServerUrl, user: &UserId) -> Result<Vec<OrgId>> {
        let mut orgs = Vec::new();
        for org in self.known_orgs() {
            if self.has_key(&org, user) && self.server_of(&org)?.as_ref() == Some(address) {
                orgs.push(org);
            }
        }
        Ok(orgs)
    }

    /// The folder of one person's keys, which is locked while they are replaced.
    pub(crate) fn key_dir(&self, org: &OrgId, user: &UserId) -> PathBuf {
        self.org_dir(org).join("users").join(user.as_str())
    }

    fn cache_path(&self, org: &OrgId, id: &EnvId) -> PathBuf {
        self.org_dir(org)
            .join("cache")
            .join(format!("{}.{}", id.project, id.env))
    }

    /// What [`Home::save_cache`] was given. Losing it costs only time.
    pub(crate) fn cache(&self, org: &OrgId, id: &EnvId) -> Option<Vec<u8>> {
        std::fs::read(self.cache_path(org, id)).ok()
    }

    pub(crate) fn save_cache(&self, org: &OrgId, id: &EnvId, sealed: &Sealed) {
        let _ = self
            .files
            .write_at(&self.cache_path(org, id), sealed.as_bytes());
    }
}

/// The names in `dir` that are ids.
fn ids_in<Id: std::str::FromStr>(dir: &Path) -> Vec<Id> {
    files::entries(dir)
        .iter()
        .filter_map(|name| name.parse().ok())
        .collect()
}
