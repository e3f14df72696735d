//! Which keys a leaver has held, and so which must be replaced.

use std::collections::BTreeSet;

use capy_core::Email;
use capy_core::wire::{Grant, Role};

use crate::engine::former_members::reaches;
use crate::engine::recipients::Target;
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;

pub(crate) struct Leaver {
    /// Their grant as a member, and those of their pending invites, whose keys they may have taken.
    pub(crate) grants: Vec<Grant>,
    /// Whether they are or ever were in the org.
    pub(crate) is_known: bool,
    /// Nothing, if no key that they ever held is still in use.
    pub(crate) target: Option<Target>,
}

impl Leaver {
    pub(crate) fn find(access: &UnlockedOrg, email: &Email) -> Result<Self> {
        let (client, org) = (&access.client, &access.org);
        let (holders, roster) = (client.key_holders(org)?, client.roster(org)?);
        let own = roster.members.into_iter().map(|each| (each.email, each.grant));
        let own = own.chain(roster.invites.into_iter().map(|each| (each.email, each.grant)));
        let grants =
            Vec::from_iter(own.filter(|(whose, _)| whose == email).map(|(_, grant)| grant));
        if holders.former_masters.contains(email)
            || grants.iter().any(|grant| grant.scope.is_none())
        {
            return Ok(Self { grants, is_known: true, target: Some(Target::Seed) });
        }
        let mut exposures = client.exposures(org)?;
        exposures.retain(|exposure| exposure.email == *email);
        let is_known = !grants.is_empty() || !exposures.is_empty();
        let mut heads = client.all_heads(org)?;
        // A removed environment gets its next key if it ever comes back.
        heads.retain(|head| {
            let is_granted = grants.iter().any(|grant| grant.reaches(&head.project_id));
            !head.removed && (is_granted || exposures.iter().any(|held| reaches(held, head)))
        });
        let ids = BTreeSet::from_iter(heads.into_iter().map(|head| head.project_id));
        Ok(Self { grants, is_known, target: (!ids.is_empty()).then_some(Target::Envs(ids)) })
    }

    /// The server would refuse too, but only once the kick was done.
    pub(crate) fn require_right(&self, own: &Grant, email: &Email) -> Result<()> {
        let help = "nothing was changed; ask an owner, or leave out --rotate to kick at once";
        if matches!(self.target, Some(Target::Seed)) && own.role != Role::Owner {
            let cause = format!("{email} has held the master key, which only an owner can replace");
            return Err(Error::denied(cause, help));
        }
        if self.grants.iter().any(|theirs| !own.covers(theirs)) {
            return Err(Error::denied(format!("{email} has rights that you lack"), help));
        }
        Ok(())
    }

    /// Whether rotating `planned` ends every key that they held.
    pub(crate) fn is_covered_by(&self, planned: &Target) -> bool {
        match &self.target {
            None => true,
            Some(Target::Seed) => matches!(planned, Target::Seed),
            Some(Target::Envs(ids)) => ids.iter().all(|id| planned.covers(id)),
        }
    }
}
