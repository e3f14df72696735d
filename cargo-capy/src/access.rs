//! Joins this machine's share and the server's into a keyring, and makes a machine's share.

use capy_core::wire::{NewRecord, Purpose, Wrap, Wrapped};
use capy_core::{Identity, KeyFile, Keyring, OrgId};

use crate::address::Address;
use crate::client::Client;
use crate::failure::{Exit, Failure, Result};
use crate::home::Home;

/// A member's session and keys. The keys live only in this process.
pub(crate) struct Access {
    pub(crate) client: Client,
    pub(crate) org: OrgId,
    pub(crate) keyring: Keyring,
}

impl Access {
    /// Whether this machine has ever been given a key for `org`.
    pub(crate) fn is_held(org: &OrgId) -> Result<bool> {
        Ok(Home::locate()?.knows(org))
    }

    /// Unlocks `key.enc`, in one request.
    pub(crate) fn unlock(org: &OrgId, address: &Address) -> Result<Self> {
        let home = Home::locate()?;
        if !home.knows(org) {
            return Err(no_key(&home, org, address));
        }
        check_server(&home, org, address)?;
        Self::unlock_with(&home, Client::connect(&home, address)?, org)
    }

    pub(crate) fn unlock_with(home: &Home, client: Client, org: &OrgId) -> Result<Self> {
        let user = &client.session().user;
        let KeyFile { device, outer } =
            home.key_file(org, user)?.ok_or_else(|| no_key(home, org, client.address()))?;
        let inner_key = home.device_secret()?.inner_key(&Identity::new(user, org));
        let inner =
            client.co_decrypt(org, &Wrapped { purpose: Purpose::Device, record: device, outer })?;
        let keyring = inner_key.unwrap(org, &inner)?;
        Ok(Self { client, org: org.clone(), keyring })
    }

    /// Registers this machine as a device, and gives the `key.enc` to save.
    pub(crate) fn enrol(&self, home: &Home) -> Result<KeyFile> {
        let identity = Identity::new(&self.client.session().user, &self.org);
        let inner = home.device_secret_or_create()?.inner_key(&identity).wrap(&self.keyring);
        let wrapped = self
            .client
            .wrap(&self.org, &Wrap { inner, record: NewRecord::Device { name: machine_name() } })?;
        Ok(KeyFile { device: wrapped.record, outer: wrapped.outer })
    }

    pub(crate) fn save(&self, home: &Home, key: &KeyFile) -> Result<()> {
        home.tie(&self.org, self.client.address())?;
        home.save_key_file(&self.org, &self.client.session().user, key)
    }
}

fn machine_name() -> String {
    gethostname::gethostname()
        .to_string_lossy()
        .chars()
        .filter(|c| !c.is_control())
        .take(32)
        .collect()
}

/// Stops before anything is sent, if the repository points a known org at another server.
pub(crate) fn check_server(home: &Home, org: &OrgId, named: &Address) -> Result<()> {
    match home.server_of(org)? {
        Some(issuer) if issuer == *named => Ok(()),
        None if !home.knows(org) => Ok(()),
        issuer => Err(Exit::Denied.because(
            format!(
                "this project names the server {named}, but your key for its org came from {}; nothing was sent",
                issuer.map_or("an unknown server".into(), |issuer| issuer.to_string())
            ),
            format!("if the server really moved, confirm it with `cargo capy login --server {named}`; otherwise restore Cargo.toml"),
        )),
    }
}

fn no_key(home: &Home, org: &OrgId, address: &Address) -> Failure {
    let cause = format!("{} holds no key of yours for org {org}", home.path().display());
    let help = match address {
        Address::Local => {
            "this project is in local mode, so its key is on the machine that ran `cargo capy init`; check CAPY_HOME"
        }
        Address::Remote { .. } => {
            "check CAPY_HOME, and that you are logged in with the address that holds the key"
        }
    };
    Exit::Denied.because(cause, help)
}
