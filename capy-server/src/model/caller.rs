//! What a request shows, and the rights that it can turn out to have.
//!
//! A [`Caller`], a [`ShownKey`] and a [`ShownCode`] allow nothing. The store's gate turns one into a
//! right, from what the database holds at the moment when the request acts.

use std::collections::BTreeSet;
use std::marker::PhantomData;

use capy_core::EnvId;
use capy_core::wire::{Cutoff, Grant, Role};
use capy_core::{OrgId, RecordId};

use super::credential_hash::CredentialHash;
use super::domain_error::{DomainError, DomainResult, ensure};
use super::member::Warrant;
use super::member::{Member, User};

/// A session token at an org, which claims the right `R`.
pub(crate) struct Caller<R> {
    pub(crate) session: CredentialHash,
    pub(crate) org: OrgId,
    pub(crate) warrant: Warrant,
    right: PhantomData<R>,
}

impl<R> Caller<R> {
    pub(crate) fn new(session: CredentialHash, org: OrgId) -> Self {
        Self {
            session,
            org,
            warrant: Warrant::default(),
            right: PhantomData,
        }
    }

    pub(crate) fn showing(self, warrant: Warrant) -> Self {
        Self { warrant, ..self }
    }

    /// The same caller, for a route on which the body decides what right it takes.
    pub(crate) fn claiming<Other>(&self) -> Caller<Other> {
        Caller::new(self.session.clone(), self.org.clone()).showing(self.warrant.clone())
    }
}

/// A session token with a `key.enc`.
pub(crate) struct ShownKey {
    pub(crate) caller: Caller<Visitor>,
    /// The device that the wrap was made for, or `None` if the wrap is not this server's.
    pub(crate) device: Option<RecordId>,
}

/// A deploy code whose wrap is this server's.
pub(crate) struct ShownCode {
    pub(crate) org: OrgId,
    pub(crate) id: RecordId,
    pub(crate) attempt: CredentialHash,
}

/// The link to a request for approval. Whoever has it can see the request, and deny it.
pub(crate) struct ShownLink {
    pub(crate) org: OrgId,
    pub(crate) id: RecordId,
}

/// All that the database says of one session in one org, at one moment.
pub(crate) struct Standing {
    pub(crate) user: User,
    pub(crate) grant: Option<Grant>,
    /// When the membership ends by itself.
    pub(crate) until: Option<i64>,
    /// What ended the session for this org, if anything has.
    pub(crate) barred: Option<Cutoff>,
    /// The live device on the session's machine.
    pub(crate) device: Option<LiveDevice>,
    /// Whether any environment of the org can be leased.
    pub(crate) has_leases: bool,
    /// When an environment of the org last got its next key.
    pub(crate) rekeyed: Option<i64>,
    /// The org's guarded environments.
    pub(crate) guarded: BTreeSet<EnvId>,
}

pub(crate) struct LiveDevice {
    pub(crate) id: RecordId,
    /// Whether it has yet to take a hand-over.
    pub(crate) is_behind: bool,
    /// The oldest wrap key that it may be using, or empty if that is not known.
    pub(crate) wrap_key: String,
}

/// What a route can ask of its caller.
pub(crate) trait Right: Sized {
    /// Gives the proof of the right, or the reason why the caller lacks it.
    fn of(standing: Standing, org: &OrgId) -> DomainResult<Self>;
}

/// Anyone with a session, also a barred one. It only ever leads to another right or to a refusal.
pub(crate) struct Visitor;
/// Someone who may join the org with an invite.
pub(crate) struct Invitee(pub(crate) User);
/// Someone who may make the org, if there is none with its id.
pub(crate) struct Founder(pub(crate) User);
/// A member who is not read-only.
pub(crate) struct Writer(pub(crate) Member);
/// An admin or an owner.
pub(crate) struct Admin(pub(crate) Member);
pub(crate) struct Owner(pub(crate) Member);

/// A member whose machine is one of their devices.
pub(crate) struct KeyHolder {
    pub(crate) member: Member,
    pub(crate) device: LiveDevice,
}

impl Standing {
    /// Refuses a session that has expired. A barred one passes, so that the check of its right
    /// can refuse it and tell the caller what ended it.
    pub(crate) fn require_session(&self) -> DomainResult<()> {
        if self.barred.is_some() {
            Ok(())
        } else {
            self.user.require_live()
        }
    }
}

impl Right for Visitor {
    fn of(standing: Standing, _: &OrgId) -> DomainResult<Self> {
        standing.require_session()?;
        Ok(Self)
    }
}

impl Right for Invitee {
    fn of(standing: Standing, _: &OrgId) -> DomainResult<Self> {
        // A session from before a kick does not come back with a new invite.
        if standing.barred.is_some() {
            return Err(DomainError::NoSession(standing.barred));
        }
        standing.user.require_live()?;
        Ok(Self(standing.user))
    }
}

impl Right for Founder {
    fn of(standing: Standing, _: &OrgId) -> DomainResult<Self> {
        standing.user.require_live()?;
        Ok(Self(standing.user))
    }
}

impl Right for Member {
    fn of(standing: Standing, org: &OrgId) -> DomainResult<Self> {
        if let Some(cause) = standing.barred {
            return Err(DomainError::CutOff(cause));
        }
        standing.user.require_live()?;
        // A stranger gets one answer whether or not the org exists, so they cannot probe for orgs.
        let grant = standing.grant.ok_or(DomainError::NotAMember)?;
        Ok(Self {
            user: standing.user,
            org: org.clone(),
            grant,
            until: standing.until,
        })
    }
}

impl Right for Writer {
    fn of(standing: Standing, org: &OrgId) -> DomainResult<Self> {
        let member = Member::of(standing, org)?;
        ensure(!member.grant.read_only, DomainError::ReadOnly)?;
        Ok(Self(member))
    }
}

impl Right for Admin {
    fn of(standing: Standing, org: &OrgId) -> DomainResult<Self> {
        let member = Member::of(standing, org)?;
        member.require_role(Role::Admin)?;
        Ok(Self(member))
    }
}

impl Right for Owner {
    fn of(standing: Standing, org: &OrgId) -> DomainResult<Self> {
        let member = Member::of(standing, org)?;
        member.require_role(Role::Owner)?;
        Ok(Self(member))
    }
}

impl Right for KeyHolder {
    fn of(mut standing: Standing, org: &OrgId) -> DomainResult<Self> {
        let device = standing.device.take();
        let member = Member::of(standing, org)?;
        Ok(Self {
            member,
            device: device.ok_or(DomainError::NotALiveDevice)?,
        })
    }
}

impl ShownKey {
    /// A key works only from a session on its own device's machine, so a copy of `key.enc` is
    /// useless with any other login.
    pub(crate) fn holder(&self, standing: Standing) -> DomainResult<KeyHolder> {
        let holder = KeyHolder::of(standing, &self.caller.org)?;
        ensure(
            self.device.as_ref() == Some(&holder.device.id),
            DomainError::NotALiveDevice,
        )?;
        Ok(holder)
    }
}

#[cfg(test)]
mod tests {
    use capy_core::{MachineId, UserId};

    use super::*;

    fn owner(barred: Option<Cutoff>, session_expires: i64) -> Standing {
        let user = User {
            warrant: Warrant::default(),
            id: UserId::random(),
            email: "me@example.com".parse().unwrap(),
            machine: MachineId::random(),
            session: CredentialHash::of_token(""),
            session_created: 0,
            session_expires,
        };
        let device = LiveDevice {
            id: RecordId::random(),
            is_behind: false,
            wrap_key: String::new(),
        };
        Standing {
            user,
            grant: Some(Grant::OWNER),
            until: None,
            barred,
            device: Some(device),
            has_leases: false,
            rekeyed: None,
            guarded: BTreeSet::new(),
        }
    }

    /// For each right that a barred session must lack, whether `standing` gives it.
    fn rights_of(standing: impl Fn() -> Standing) -> [bool; 6] {
        let org = OrgId::random();
        [
            Invitee::of(standing(), &org).is_ok(),
            Member::of(standing(), &org).is_ok(),
            Writer::of(standing(), &org).is_ok(),
            Admin::of(standing(), &org).is_ok(),
            Owner::of(standing(), &org).is_ok(),
            KeyHolder::of(standing(), &org).is_ok(),
        ]
    }

    #[test]
    fn barred_session_stays_out_though_its_user_is_a_member_again() {
        assert_eq!(rights_of(|| owner(None, i64::MAX)), [true; 6]);
        assert_eq!(
            rights_of(|| owner(Some(Cutoff::Removed), i64::MAX)),
            [false; 6]
        );
    }

    #[test]
    fn expired_session_has_no_right() {
        assert_eq!(rights_of(|| owner(None, 0)), [false; 6]);
        assert!(Visitor::of(owner(None, 0), &OrgId::random()).is_err());
        assert!(Founder::of(owner(None, 0), &OrgId::random()).is_err());
    }
}
