//! Joins this machine's share and the server's into a keyring, and makes a machine's share.

use capy_core::wire::{Grant, NewRecord, Wrap};
use capy_core::{
    EnvId, EnvKeys, Generation, Identity, Keyring, OrgId, RecordId, Revision, VerifiedRevision,
    WrappedKeyring, verify_descent,
};

use super::device::saved_keyring;
use super::session::connect;
use crate::api::Client;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::home::{Home, Slot};
use crate::keys::Member;
use crate::text;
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
        Self::unlock_in(checkout, connect(checkout)?)
    }

    /// The same with a session at hand. Either takes the leases of the workspace's projects.
    pub(crate) fn unlock_in(checkout: &Checkout, client: Client) -> Result<Self> {
        let (org, projects) = (checkout.settings.org.clone(), checkout.project_ids());
        Ok(Self { keyring: saved_keyring(&checkout.cx, &client, &org, &projects)?, client, org })
    }

    pub(crate) fn unlock_with(cx: &Context, client: Client, org: &OrgId) -> Result<Self> {
        Ok(Self { keyring: saved_keyring(cx, &client, org, &[])?, client, org: org.clone() })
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

    /// The key that a head names and those before it, once it has opened the head's seal.
    pub(crate) fn keys_of_head(&self, head: &Revision) -> Result<EnvKeys> {
        let keys = self.keys(&head.project_id, head.generation)?;
        check_head(&keys, head, &text::qualified(&head.project_id)).map(|()| keys)
    }

    /// Fetches and verifies a head that there is nothing here to compare with.
    pub(crate) fn open_head(&self, head: &Revision) -> Result<(EnvKeys, VerifiedRevision)> {
        let keys = self.keys_of_head(head)?;
        let verified = self
            .client
            .blob(&self.org, head)
            .and_then(|blob| head.verify(keys.current(), &blob).map_err(Error::from_server));
        let verified = verified.map_err(|bad| bad.in_head_of(text::qualified(&head.project_id)))?;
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
        let mut chain = self.client.revisions_between(&self.org, past.seq, &head)?;
        // A bad push must not stop an old checkout from running.
        chain.push(head);
        let sound = chain.iter().rposition(|each| keys.open_head(each).is_ok());
        chain.truncate(sound.map_or(chain.len(), |at| at + 1));
        keys.learn(chain.iter());
        let head = chain.pop().expect("a chain ends in its head");
        check_head(&keys, &head, &text::qualified(id))?;
        // Whoever kept the old phrase can seal anything with it, but cannot put it on the chain.
        if !verify_descent(past, &chain, &head, &keys).map_err(Error::from_server)?.is_readable() {
            let cause = format!(
                "revision {} of {} here is under another phrase than yours, and is not in the server's history",
                past.seq, id.env
            );
            return Err(Error::integrity(cause, capy_core::workspace::Lock::REPAIR));
        }
        Ok(keys)
    }
}

/// Opens a head's seal. `env` is how `env repair` would name it.
pub(crate) fn check_head(keys: &EnvKeys, head: &Revision, env: &str) -> Result<()> {
    let Err(failure) = keys.open_head(head).map_err(Error::from_server) else { return Ok(()) };
    if head.key_check == *keys.key_check() {
        return Err(failure.in_head_of(env));
    }
    let help = "nothing was written; run this again, in case a rotation has only just come in; if the server was restored from a backup, an owner runs `cargo capy recover` with the newest phrase and then the backup's";
    Err(Error { help: help.into(), ..failure })
}

fn machine_name() -> String {
    gethostname::gethostname()
        .to_string_lossy()
        .chars()
        .filter(|c| !c.is_control())
        .take(32)
        .collect()
}

/// A member's keys, unlocked when they are first needed, and then kept for the workspace's other projects.
#[derive(Default)]
pub(crate) struct LazyOrg(Option<UnlockedOrg>);

impl LazyOrg {
    pub(super) fn is_unlocked(&self) -> bool {
        self.0.is_some()
    }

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
