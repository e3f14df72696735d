//! Joins this machine's share and the server's into a keyring, and makes a machine's share.

use capy_core::wire::{Grant, NewRecord, Purpose, Wrap, Wrapped};
use capy_core::{
    Descent, EnvId, EnvKeys, Generation, Identity, KeyFile, Keyring, OrgId, RecordId, Revision,
    VerifiedRevision, WrappedKeyring, verify_descent,
};

use crate::api::Client;
use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::home::{Home, Slot};
use crate::keys::{Member, deploy_code};
use crate::server_url::ServerUrl;
use crate::workspace::Checkout;

/// A member's session and keys. The keys live only in this process.
pub(crate) struct UnlockedOrg {
    pub(crate) client: Client,
    pub(crate) org: OrgId,
    pub(crate) keyring: Keyring,
}

impl UnlockedOrg {
    /// Unlocks `key.enc`, in one request.
    pub(crate) fn unlock(checkout: &Checkout) -> Result<Self> {
        Self::unlock_with(&checkout.cx, connect(checkout)?, &checkout.settings.org)
    }

    pub(crate) fn unlock_with(cx: &Context, client: Client, org: &OrgId) -> Result<Self> {
        Ok(Self { keyring: saved_keyring(cx, &client, org)?, client, org: org.clone() })
    }

    /// Wraps `keyring` for this machine, under the record that the server makes for it.
    pub(crate) fn wrap_for_device(
        &self,
        home: &Home,
        keyring: &Keyring,
        record: NewRecord,
    ) -> Result<WrappedKeyring> {
        let identity = Identity::new(&self.client.session().user, &self.org);
        let inner = home.device_secret()?.inner_key(&identity).wrap(keyring);
        let wrapped =
            self.client.wrap(&self.org, &Wrap { inner, key_check: keyring.key_check(), record })?;
        Ok(WrappedKeyring { device: wrapped.record, outer: wrapped.outer })
    }

    /// Registers this machine as a device, and gives the `key.enc` to save.
    pub(crate) fn enrol(&self, home: &Home, invite: Option<RecordId>) -> Result<WrappedKeyring> {
        self.wrap_for_device(
            home,
            &self.keyring,
            NewRecord::Device { name: machine_name(), invite },
        )
    }

    pub(crate) fn save(&self, home: &Home, key: &WrappedKeyring) -> Result<()> {
        home.pin_server(&self.org, self.client.address())?;
        home.save_wrapped_keyring(&self.org, &self.client.session().user, Slot::Current, key)
    }

    pub(crate) fn member(&self) -> Member<'_> {
        Member { keyring: &self.keyring, email: &self.client.session().email }
    }

    pub(crate) fn keys(&self, id: &EnvId, generation: Generation) -> Result<EnvKeys> {
        self.member().keys(id, generation)
    }

    /// What the server lets this member do.
    pub(crate) fn grant(&self) -> Result<Grant> {
        let own = self.client.account()?.orgs.into_iter().find(|each| each.org == self.org);
        own.map(|own| own.grant).ok_or_else(|| {
            Error::denied("you are not a member of this org", "ask an admin for an invite")
        })
    }

    /// Fetches and verifies a head that there is nothing here to compare with.
    pub(crate) fn open_head(&self, head: &Revision) -> Result<(EnvKeys, VerifiedRevision)> {
        let keys = self.keys(&head.project_id, head.generation)?;
        let key = keys.open_head(head).map_err(Error::from_server)?;
        let verified =
            head.verify(key, &self.client.blob(&self.org, head)?).map_err(Error::from_server)?;
        Ok((keys, verified))
    }

    /// The keys for what a checkout holds. A working copy that was never synced has no revision.
    pub(crate) fn keys_to_read(&self, id: &EnvId, held: Option<&Revision>) -> Result<EnvKeys> {
        held.map_or_else(
            || self.keys(id, Generation::FIRST),
            |revision| self.keys_for_past(revision),
        )
    }

    /// The keys for an earlier revision. Only one from before a new phrase takes any request.
    pub(crate) fn keys_for_past(&self, past: &Revision) -> Result<EnvKeys> {
        let id = &past.project_id;
        let is_current = past.key_check == self.keyring.key_check() || !self.keyring.reaches(id);
        let head = if is_current {
            None
        } else {
            self.client.heads(&self.org, &id.project)?.remove(&id.env)
        };
        let Some(head) = head else { return self.keys(id, past.generation) };
        let mut keys = self.keys(id, head.generation)?;
        keys.open_head(&head).map_err(Error::from_server)?;
        let between = self.client.revisions_between(&self.org, past.seq, &head)?;
        // Whoever kept the old phrase can seal anything with it, but cannot put it on the chain.
        if verify_descent(past, &between, &head, &keys).map_err(Error::from_server)?
            == Descent::RolledBack
        {
            let cause = format!(
                "revision {} of {} here is under another phrase than yours, and is not in the server's history",
                past.seq, id.env
            );
            return Err(Error::integrity(cause, capy_core::workspace::Lock::REPAIR));
        }
        keys.learn(between.iter().chain([&head]));
        Ok(keys)
    }
}

/// A session at the org's server, for a machine that holds a key for it. It unlocks nothing.
pub(crate) fn connect(checkout: &Checkout) -> Result<Client> {
    let (home, org, address) = (checkout.cx.home()?, &checkout.settings.org, &checkout.address);
    if !home.knows(org) {
        return Err(no_key(home, org, address));
    }
    check_server(home, org, address)?;
    Client::connect(home, address)
}

pub(crate) fn saved_keyring(cx: &Context, client: &Client, org: &OrgId) -> Result<Keyring> {
    let (home, user) = (cx.home()?, &client.session().user);
    let open = |WrappedKeyring { device, outer }: WrappedKeyring| {
        let inner_key = home.device_secret()?.inner_key(&Identity::new(user, org));
        let inner =
            client.co_decrypt(org, &Wrapped { purpose: Purpose::Device, record: device, outer })?;
        Ok::<_, Error>(inner_key.unwrap(org, &inner)?)
    };
    let current = home
        .wrapped_keyring(org, user, Slot::Current)?
        .ok_or_else(|| no_key(home, org, client.address()))?;
    match open(current) {
        // A rotation was committed, and the command that made it was stopped before it could say so.
        Err(denied) if denied.kind == ErrorKind::Denied => {
            let Some(next) = home.wrapped_keyring(org, user, Slot::Next)? else {
                return Err(denied);
            };
            let keyring = open(next.clone())?;
            promote(home, client, org, &next)?;
            cx.warn("the interrupted `rotate-seed` took effect, so its new phrase is the org's");
            Ok(keyring)
        }
        other => other,
    }
}

pub(crate) fn promote(
    home: &Home,
    client: &Client,
    org: &OrgId,
    next: &WrappedKeyring,
) -> Result<()> {
    home.save_wrapped_keyring(org, &client.session().user, Slot::Current, next)?;
    home.forget_wrapped_keyring(org, &client.session().user, Slot::Next)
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
pub(crate) fn check_server(home: &Home, org: &OrgId, named: &ServerUrl) -> Result<()> {
    match home.server_of(org)? {
        Some(issuer) if issuer == *named => Ok(()),
        None if !home.knows(org) => Ok(()),
        Some(issuer) if *named == ServerUrl::Local => Err(Error::denied(
            format!("this project is in local mode, but its org is on {issuer}; nothing was sent"),
            format!("run `cargo capy move --server {issuer}` to point the project there"),
        )),
        issuer => Err(Error::denied(
            format!(
                "this project names the server {named}, but your key for its org came from {}; nothing was sent",
                issuer.map_or("an unknown server".into(), |issuer| issuer.to_string())
            ),
            format!(
                "if the server really moved, confirm it with `cargo capy login --server {named}`; otherwise restore Cargo.toml"
            ),
        )),
    }
}

fn no_key(home: &Home, org: &OrgId, address: &ServerUrl) -> Error {
    let cause = format!("{} holds no key of yours for org {org}", home.path().display());
    let help = match address {
        ServerUrl::Local => {
            "this project is in local mode, so its key is on the machine that ran `cargo capy init`; run `cargo capy recover` with its phrase, or check CAPY_HOME"
        }
        ServerUrl::Remote { .. } => {
            "run `cargo capy redeem` with a code from `cargo capy invite` or `device add`, or `cargo capy recover` with the phrase"
        }
    };
    match deploy_code::get() {
        Some(_) => Error::denied(
            "this command takes a member's key, and this machine has only a deploy code",
            "a code works with exec, run, test, build, get, check, `sync --locked` and `deploy bootstrap`",
        ),
        None if KeyFile::find(&[std::path::Path::new("")]).is_ok_and(|key| key.is_some()) => {
            Error::denied(
                "this command asks the server, and this machine has only a key file",
                "`sync --locked` takes a deploy code, and the others a member's key",
            )
        }
        None => Error::denied(cause, help),
    }
}

/// A member's keys, unlocked when they are first needed, and then kept for the workspace's other projects.
#[derive(Default)]
pub(crate) struct LazyOrg(Option<UnlockedOrg>);

impl LazyOrg {
    pub(crate) fn get(&mut self, checkout: &Checkout) -> Result<&UnlockedOrg> {
        let held = self.0.take().filter(|held| held.org == checkout.settings.org);
        Ok(self.0.insert(held.map_or_else(|| UnlockedOrg::unlock(checkout), Ok)?))
    }
}

impl From<Option<UnlockedOrg>> for LazyOrg {
    fn from(access: Option<UnlockedOrg>) -> Self {
        Self(access)
    }
}
