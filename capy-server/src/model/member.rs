//! Users, members, and what their grants allow.

use capy_core::SecretHash;
use capy_core::wire::{Cutoff, Deploy, Grant, LAST_END_DATE, Role, outlasts};
use capy_core::{Email, EnvId, MachineId, OrgId, UserId};

use super::clock::{FRESH_LOGIN_SECONDS, now};
use super::credential_hash::CredentialHash;
use super::domain_error::{DomainError, DomainResult, ensure};
use super::limits::MAX_SCOPE;

/// The owner of a session.
pub(crate) struct User {
    pub(crate) id: UserId,
    pub(crate) email: Email,
    pub(crate) machine: MachineId,
    pub(crate) session: CredentialHash,
    pub(crate) session_created: i64,
    pub(crate) session_expires: i64,
    pub(crate) warrant: Warrant,
}

/// What a request shows beside its session, to act on a guarded environment. It is not checked yet.
#[derive(Clone, Default)]
pub(crate) struct Warrant {
    pub(crate) ticket: Option<SecretHash>,
    pub(crate) proof: Option<SecretHash>,
}

/// A user, as a member of one org.
pub(crate) struct Member {
    pub(crate) user: User,
    pub(crate) org: OrgId,
    pub(crate) grant: Grant,
    /// When the membership ends by itself.
    pub(crate) until: Option<i64>,
}

impl User {
    pub(crate) fn require_live(&self) -> DomainResult<()> {
        ensure(
            self.session_expires > now(),
            DomainError::NoSession(Some(Cutoff::SessionEnded)),
        )
    }

    /// Guards what the thief of a laptop must not do: they have its session, but cannot log in anew.
    pub(crate) fn require_fresh_login(&self) -> DomainResult<()> {
        ensure(
            now() - self.session_created <= FRESH_LOGIN_SECONDS,
            DomainError::StaleLogin,
        )
    }
}

impl Member {
    pub(crate) fn require_role(&self, role: Role) -> DomainResult<()> {
        let error = if role == Role::Owner {
            DomainError::NeedsOwner
        } else {
            DomainError::NeedsAdmin
        };
        ensure(self.grant.role >= role, error)
    }

    pub(crate) fn require_reach(&self, id: &EnvId) -> DomainResult<()> {
        ensure(self.grant.reaches(id), DomainError::OutOfScope)
    }

    /// Refuses a member who is limited to some environments. They lack the master key, from which an
    /// environment's next key comes.
    pub(crate) fn require_whole_org(&self) -> DomainResult<()> {
        ensure(self.grant.scope.is_none(), DomainError::NewKeyNeedsWholeOrg)
    }

    /// Refuses unless this is an admin who holds all of `grant`. So nobody gives more than they
    /// have, or takes rights from someone who has more.
    pub(crate) fn require_to_hold(&self, grant: &Grant) -> DomainResult<()> {
        self.require_role(Role::Admin)?;
        ensure(self.grant.covers(grant), DomainError::BeyondOwnGrant)
    }

    /// Refuses to give anything that ends at `until`, if that is after this member's own end date.
    /// They could otherwise give it to a second address, and use it there once they have lapsed.
    pub(crate) fn require_to_last(&self, until: Option<i64>) -> DomainResult<()> {
        ensure(!outlasts(until, self.until), DomainError::BeyondOwnEndDate)
    }

    /// Cuts a lease of `seconds` short at the end date. The present second has partly passed, so it
    /// does not count.
    pub(crate) fn lease_seconds(&self, seconds: u32, now: i64) -> u32 {
        let Some(until) = self.until else {
            return seconds;
        };
        let left = (until - now - 1).max(0);
        seconds.min(left.try_into().unwrap_or(u32::MAX))
    }

    /// Ending or taking somebody else's deploy code changes what runs, so it takes write access.
    pub(crate) fn may_change(&self, deploy: &Deploy) -> bool {
        !self.grant.read_only || deploy.maker == self.user.email
    }

    /// Whether this deploy code is theirs to see.
    pub(crate) fn manages(&self, deploy: &Deploy) -> bool {
        self.grant.reaches(&deploy.env_id)
            && (self.grant.role >= Role::Admin || deploy.maker == self.user.email)
    }
}

/// What a member has after a further invite, which only ever adds environments.
pub(crate) fn widened(held: Grant, invited: &Grant) -> DomainResult<Grant> {
    // An invite cannot name the role of owner, so an admin's invite fits an owner too.
    let is_same_role = invited.role.min(Role::Admin) == held.role.min(Role::Admin);
    ensure(
        is_same_role && invited.read_only == held.read_only,
        DomainError::InviteChangesRole,
    )?;
    let scope = match (&held.scope, &invited.scope) {
        (Some(present), Some(more)) => Some(present | more),
        // A grant without a scope covers the whole org.
        (None, _) | (_, None) => None,
    };
    Ok(Grant { scope, ..held })
}

pub(crate) fn check_end_date(until: i64) -> DomainResult<()> {
    ensure(
        now() < until && until <= LAST_END_DATE,
        DomainError::BadEndDate,
    )
}

/// Refuses a grant that names too many environments.
pub(crate) fn check_size(grant: &Grant) -> DomainResult<()> {
    let is_small = grant
        .scope
        .as_ref()
        .is_none_or(|scope| scope.len() <= MAX_SCOPE);
    ensure(is_small, DomainError::ScopeTooLarge)
}

#[cfg(test)]
mod tests {
    use capy_core::RecordId;
    use serde_json::json;

    use super::*;

    fn grant(role: Role, read_only: bool, scope: &[u8]) -> Grant {
        let id = |env: &u8| format!("{:032x}/env{env}", 1).parse().unwrap();
        Grant {
            role,
            read_only,
            scope: Some(scope.iter().map(id).collect()),
        }
    }

    fn member(grant: Grant, session_age: i64) -> Member {
        let user = User {
            warrant: Warrant::default(),
            id: UserId::random(),
            email: "me@example.com".parse().unwrap(),
            machine: MachineId::random(),
            session: CredentialHash::of_token(""),
            session_created: now() - session_age,
            session_expires: now(),
        };
        Member {
            user,
            org: OrgId::random(),
            grant,
            until: None,
        }
    }

    #[test]
    fn lease_ends_before_the_end_date() {
        for (until, lasts) in [
            (None, 600),
            (Some(LAST_END_DATE), 600),
            (Some(1601), 600),
            (Some(1600), 599),
            (Some(1001), 0),
            (Some(900), 0),
        ] {
            let member = Member {
                until,
                ..member(Grant::OWNER, 0)
            };
            assert_eq!(member.lease_seconds(600, 1000), lasts, "{until:?}");
        }
    }

    #[test]
    fn session_is_fresh_for_a_while_and_dead_from_the_second_it_expires() {
        assert!(member(Grant::OWNER, 60).user.require_fresh_login().is_ok());
        assert!(
            member(Grant::OWNER, FRESH_LOGIN_SECONDS + 1)
                .user
                .require_fresh_login()
                .is_err()
        );
        assert!(member(Grant::OWNER, 0).user.require_live().is_err());
    }

    #[test]
    fn refusal_names_the_role_that_is_needed() {
        let member = member(grant(Role::Member, false, &[]), 0);
        assert!(matches!(
            member.require_role(Role::Admin),
            Err(DomainError::NeedsAdmin)
        ));
        assert!(matches!(
            member.require_role(Role::Owner),
            Err(DomainError::NeedsOwner)
        ));
    }

    #[test]
    fn read_only_admin_may_change_only_their_own_deploy_codes() {
        let made_by = |maker: &str| {
            let deploy = json!({
                "id": RecordId::random(), "name": "", "project_id": format!("{:032x}/dev", 1),
                "maker": maker, "created": 0, "is_expired": false, "uses": 0,
            });
            serde_json::from_value::<Deploy>(deploy).unwrap()
        };
        let admin = |read_only| member(grant(Role::Admin, read_only, &[]), 0);
        assert!(admin(true).may_change(&made_by("me@example.com")));
        assert!(!admin(true).may_change(&made_by("other@example.com")));
        assert!(admin(false).may_change(&made_by("other@example.com")));
    }

    #[test]
    fn further_invite_adds_environments_and_changes_no_right() {
        let held = || grant(Role::Member, false, &[1, 2]);
        let more = widened(held(), &grant(Role::Member, false, &[2, 3]));
        assert_eq!(more.unwrap(), grant(Role::Member, false, &[1, 2, 3]));
        for other in [
            grant(Role::Admin, false, &[3]),
            grant(Role::Member, true, &[3]),
        ] {
            assert!(matches!(
                widened(held(), &other),
                Err(DomainError::InviteChangesRole)
            ));
        }
    }
}
