//! Makes this machine a device: wraps a keyring under its secret, and has the server wrap that.

use capy_core::wire::{Cutoff, NewRecord, Reason, Wrap};
use capy_core::{Keyring, OrgId, RecordId, WrappedKeyring};

use super::org::UnlockedOrg;
use super::unlock::saved_keyring;
use crate::api::Client;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::home::{DeviceSecrets, Home, OwnKey, Slot};

const MAX_MACHINE_NAME_CHARS: usize = 32;

/// What has become of the key that this machine had in an org.
pub(crate) enum EarlierKey {
    /// It never had one, or only the person's environments have changed.
    Harmless,
    /// It still unlocks, and gives these keys.
    Alive(Keyring),
    /// It was cut off, which may have been because its secret leaked.
    Ended,
}

impl EarlierKey {
    pub(crate) fn find(cx: &Context, client: &Client, org: &OrgId) -> Result<Self> {
        if !cx.home()?.key_dir(org, &client.session().user).exists() {
            return Ok(Self::Harmless);
        }
        match saved_keyring(cx, client, org, &[]) {
            Ok(unlocked) => Ok(Self::Alive(unlocked.keyring)),
            Err(failure) => Self::after_failed_unlock(failure),
        }
    }

    fn after_failed_unlock(failure: Error) -> Result<Self> {
        // The key may unlock again in a moment, and saving a new one over it would lose its keyring.
        if failure.is_outage() || failure.reason == Some(Reason::Internal) {
            return Err(failure);
        }
        if failure.cutoff == Some(Cutoff::ScopeChanged) {
            return Ok(Self::Harmless);
        }
        Ok(Self::Ended)
    }
}

/// A device that the server has recorded, and that this machine has yet to save.
pub(crate) struct Enrolment {
    key: OwnKey,
    /// The machine's secrets, if the key is under a new one.
    renewed: Option<DeviceSecrets>,
}

impl UnlockedOrg {
    /// Wraps `keyring` for this machine, under the record that the server makes for it.
    pub(crate) fn wrap_for_device(
        &self,
        secrets: &DeviceSecrets,
        keyring: &Keyring,
        record: NewRecord,
    ) -> Result<OwnKey> {
        let inner = secrets
            .inner_key(&self.org, &self.client.session().user)
            .wrap(keyring);
        let request = Wrap {
            inner,
            key_check: keyring.key_check(),
            record,
        };
        let reply = self.client.wrap(&self.org, &request)?;
        let wrapped = WrappedKeyring {
            device: reply.record,
            outer: reply.outer,
        };
        Ok(OwnKey::new(wrapped, &request.inner))
    }

    /// Registers this machine as a device. If its earlier key was cut off, the device secret may have
    /// leaked, so the new key goes under a new secret.
    pub(crate) fn enrol(
        &self,
        home: &Home,
        invite: Option<RecordId>,
        earlier: &EarlierKey,
    ) -> Result<Enrolment> {
        let renews = matches!(earlier, EarlierKey::Ended);
        let secrets = if renews {
            home.renewed_secrets(&self.org, &self.client.session().user)?
        } else {
            home.device_secrets()?
        };
        let record = NewRecord::Device {
            name: machine_name(),
            invite,
        };
        let key = self.wrap_for_device(&secrets, &self.keyring, record)?;
        Ok(Enrolment {
            key,
            renewed: renews.then_some(secrets),
        })
    }

    /// Saves the key, and leaves the org tied to the server that it was tied to.
    pub(crate) fn save_key(&self, home: &Home, enrolment: &Enrolment) -> Result<()> {
        // The secret is saved first. A crash after that strands only the earlier key, which has ended.
        if let Some(secrets) = &enrolment.renewed {
            home.save_device_secrets(secrets)?;
        }
        home.save_key(
            &self.org,
            &self.client.session().user,
            Slot::Current,
            &enrolment.key,
        )
    }

    /// Ties the org to this session's server, and saves the key.
    pub(crate) fn save(&self, home: &Home, enrolment: &Enrolment) -> Result<()> {
        home.pin_server(&self.org, self.client.address())?;
        self.save_key(home, enrolment)
    }
}

fn machine_name() -> String {
    gethostname::gethostname()
        .to_string_lossy()
        .chars()
        .filter(|c| !c.is_control())
        .take(MAX_MACHINE_NAME_CHARS)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    #[test]
    fn key_is_not_given_up_while_the_server_is_down_or_faulty() {
        let internal = Error {
            reason: Some(Reason::Internal),
            ..Error::failed("", "")
        };
        let down = Error::new(ErrorKind::Unreachable, "", "");
        let blocked = Error::new(ErrorKind::Blocked, "", "");
        for failure in [internal, down, blocked] {
            assert!(EarlierKey::after_failed_unlock(failure).is_err());
        }
    }

    #[test]
    fn of_all_cutoffs_only_a_change_of_environments_leaves_the_device_secret_trusted() {
        let after = |cutoff| {
            let refusal = Error {
                cutoff,
                ..Error::denied("", "")
            };
            EarlierKey::after_failed_unlock(refusal).unwrap()
        };
        let rescoped = after(Some(Cutoff::ScopeChanged));
        assert!(matches!(rescoped, EarlierKey::Harmless));
        for cutoff in [
            Some(Cutoff::SessionEnded),
            Some(Cutoff::DeviceRevoked),
            Some(Cutoff::Removed),
            Some(Cutoff::Lapsed),
            Some(Cutoff::NewPhrase),
            Some(Cutoff::Unknown),
            None,
        ] {
            assert!(matches!(after(cutoff), EarlierKey::Ended), "{cutoff:?}");
        }
    }
}
