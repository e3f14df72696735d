//! Which keys a leaver has held, and so which must be replaced.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::Guard;
use capy_core::wire::{Exposure, Grant, Role};
use capy_core::{Email, Revision};

use super::target::Target;
use crate::engine::former_members::had_key_of;
use crate::engine::trust::Team;
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;

/// What the server has on record about the org's people, at one time.
pub(super) struct People {
    /// Those who were given the present master key, and have since lost the right to it.
    former_masters: BTreeSet<Email>,
    pub(super) team: Team,
    guards: Vec<Guard>,
}

impl People {
    pub(super) fn fetch(access: &UnlockedOrg) -> Result<Self> {
        let former_masters = access.client.key_holders(&access.org)?.former_masters;
        let team = Team::fetch(&access.client, &access.org)?;
        let guards = access.client.guards_if_supported(&access.org)?;
        Ok(Self {
            former_masters,
            team,
            guards,
        })
    }

    /// The person's grant as a member, and those of their pending invites, whose keys they may have taken.
    fn grants_of(&self, email: &Email) -> Vec<&Grant> {
        let Team {
            members, invites, ..
        } = &self.team;
        let as_member = members
            .iter()
            .filter(|member| member.email == *email)
            .map(|member| &member.grant);
        let as_invitee = invites
            .iter()
            .filter(|invite| invite.email == *email)
            .map(|invite| &invite.grant);
        as_member.chain(as_invitee).collect()
    }

    /// The former members whom the person brought in.
    fn departed_invitees_of(&self, email: &Email) -> BTreeSet<&Email> {
        let mut invitees = self.team.lines.brought_in_by(email);
        invitees.remove(email);
        for member in &self.team.members {
            invitees.remove(&member.email);
        }
        invitees
    }
}

pub(super) struct Leaver {
    /// Their grant as a member, and those of their pending invites.
    grants: Vec<Grant>,
    /// Whether they are or ever were in the org.
    pub(super) is_known: bool,
    /// The former members whom they brought in, and who held a key that the leaver did not and that
    /// is still in use. Each may be the leaver under another address, and no kick can reach them.
    pub(super) departed: BTreeSet<Email>,
    /// The keys that they or the departed ever held. It is `None` if none of those is still in use.
    pub(super) target: Option<Target>,
}

impl Leaver {
    pub(super) fn find(access: &UnlockedOrg, people: &People, email: &Email) -> Result<Self> {
        if let Some(leaver) = Self::with_master_key(people, email) {
            return Ok(leaver);
        }
        let exposures = access.client.exposures(&access.org)?;
        let heads = access.client.all_heads(&access.org)?;
        let verifies = |head: &Revision| access.open_head(head).is_ok();
        Ok(Self::with_env_keys(
            people, email, &exposures, &heads, verifies,
        ))
    }

    /// The leaver, if they or a former member whom they brought in has held the master key.
    fn with_master_key(people: &People, email: &Email) -> Option<Self> {
        let grants = people.grants_of(email);
        let held_it_themselves = people.former_masters.contains(email)
            || grants.iter().any(|grant| grant.scope.is_none());
        let mut departed = BTreeSet::new();
        if !held_it_themselves {
            departed = people.departed_invitees_of(email);
            departed.retain(|invitee| people.former_masters.contains(*invitee));
            if departed.is_empty() {
                return None;
            }
        }
        Some(Self {
            grants: grants.into_iter().cloned().collect(),
            is_known: true,
            departed: departed.into_iter().cloned().collect(),
            target: Some(Target::Seed),
        })
    }

    /// The leaver, with each environment whose present key they or a former member whom they
    /// brought in has held.
    fn with_env_keys(
        people: &People,
        email: &Email,
        exposures: &[Exposure],
        heads: &[Revision],
        verifies: impl Fn(&Revision) -> bool,
    ) -> Self {
        let grants = people.grants_of(email);
        let invitees = people.departed_invitees_of(email);
        let mut departed = BTreeSet::new();
        let mut ids = BTreeSet::new();
        let mut by_env = BTreeMap::<_, Vec<_>>::new();
        for exposure in exposures {
            by_env
                .entry(&exposure.revision.env_id)
                .or_default()
                .push(exposure);
        }
        for head in heads {
            let former_holders: BTreeSet<&Email> = by_env
                .get(&head.env_id)
                .into_iter()
                .flatten()
                .filter(|exposure| had_key_of(exposure, head))
                .map(|exposure| &exposure.email)
                .collect();
            // A grant alone gives no guarded key, so a leaver who never had one takes no rotation.
            let holds_it_now = match people
                .guards
                .iter()
                .find(|guard| guard.env_id == head.env_id)
            {
                Some(guard) => guard.key_holders.contains(email),
                None => grants.iter().any(|grant| grant.reaches(&head.env_id)),
            };
            let held_it_themselves = former_holders.contains(email) || holds_it_now;
            let invitees_who_held_it = &former_holders & &invitees;
            if !held_it_themselves && invitees_who_held_it.is_empty() {
                continue;
            }
            // A removed environment gets its next key if it ever comes back. A removal that does
            // not verify is damage, and its repair would bring the old key back.
            if head.removed && (head.guarded || verifies(head)) {
                continue;
            }
            if !held_it_themselves {
                departed.extend(invitees_who_held_it.into_iter().cloned());
            }
            ids.insert(head.env_id.clone());
        }
        let has_lost_a_key = exposures.iter().any(|exposure| exposure.email == *email);
        Self {
            is_known: !grants.is_empty() || has_lost_a_key,
            grants: grants.into_iter().cloned().collect(),
            departed,
            target: (!ids.is_empty()).then_some(Target::Envs(ids)),
        }
    }

    /// Whether there is anything for a kick to end.
    pub(super) fn is_member_or_invited(&self) -> bool {
        !self.grants.is_empty()
    }

    /// Refuses unless a caller with the grant `own` can both kick them and replace their keys.
    pub(super) fn require_right(&self, own: &Grant, email: &Email) -> Result<()> {
        let help = "nothing was changed; ask an owner, or leave out --rotate to kick at once";
        if self.target == Some(Target::Seed) && own.role != Role::Owner {
            let holder = self.departed.first().unwrap_or(email);
            let cause =
                format!("{holder} has held the master key, which only an owner can replace");
            return Err(Error::denied(cause, help));
        }
        if self.grants.iter().any(|theirs| !own.covers(theirs)) {
            return Err(Error::denied(
                format!("{email} has rights that you lack"),
                help,
            ));
        }
        Ok(())
    }

    /// Whether rotating `planned` ends every key that they held.
    pub(super) fn is_covered_by(&self, planned: &Target) -> bool {
        self.target
            .as_ref()
            .is_none_or(|held| planned.includes(held))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::{
        email, envs, exposure, grant, head, invite, letters, member, team,
    };

    /// The founder f invited the leaver l, who invited s. Only f and l are members.
    fn people(leavers_envs: &str) -> People {
        People {
            former_masters: BTreeSet::new(),
            guards: Vec::new(),
            team: team(
                "f>l l>s f>x",
                vec![member('f', "*"), member('l', leavers_envs)],
            ),
        }
    }

    fn decide(people: &People, whom: char, exposures: &[Exposure]) -> Leaver {
        let heads = [head("dev", 2), head("production", 1)];
        Leaver::with_master_key(people, &email(whom)).unwrap_or_else(|| {
            Leaver::with_env_keys(people, &email(whom), exposures, &heads, |_| true)
        })
    }

    fn only(names: &str) -> Option<Target> {
        Some(Target::Envs(envs(names)))
    }

    #[test]
    fn whoever_holds_held_or_was_invited_to_the_master_key_costs_the_seed() {
        assert_eq!(decide(&people("*"), 'l', &[]).target, Some(Target::Seed));

        let mut narrowed = people("dev");
        narrowed.former_masters.insert(email('l'));
        assert_eq!(decide(&narrowed, 'l', &[]).target, Some(Target::Seed));

        let mut invited = people("dev");
        invited.team.invites.push(invite('l', "*"));
        assert_eq!(decide(&invited, 'l', &[]).target, Some(Target::Seed));
    }

    #[test]
    fn a_limited_leaver_costs_the_environments_whose_present_keys_they_held() {
        let people = people("production");
        let with_dev_key = |generation| [exposure('l', head("dev", generation))];
        assert_eq!(decide(&people, 'l', &[]).target, only("production"));
        assert_eq!(
            decide(&people, 'l', &with_dev_key(1)).target,
            only("production")
        );
        assert_eq!(
            decide(&people, 'l', &with_dev_key(2)).target,
            only("dev production")
        );
    }

    #[test]
    fn keys_of_a_former_member_count_only_if_the_leaver_brought_them_in() {
        let mut people = people("production");
        people.former_masters.insert(email('x'));
        let leaver = decide(&people, 'l', &[exposure('x', head("dev", 2))]);
        assert_eq!(leaver.target, only("production"));

        let leaver = decide(&people, 'l', &[exposure('s', head("dev", 2))]);
        assert_eq!(leaver.target, only("dev production"));
        assert_eq!(letters(&leaver.departed), "s");

        people.former_masters.insert(email('s'));
        let leaver = decide(&people, 'l', &[]);
        assert_eq!(leaver.target, Some(Target::Seed));
        assert_eq!(letters(&leaver.departed), "s");
    }

    #[test]
    fn a_removal_spares_a_key_only_if_it_verifies() {
        let removed = [Revision {
            removed: true,
            ..head("staging", 1)
        }];
        let people = people("staging");
        let target = |verifies: bool| {
            Leaver::with_env_keys(&people, &email('l'), &[], &removed, |_| verifies).target
        };
        assert_eq!(target(true), None);
        assert_eq!(target(false), only("staging"));
    }

    #[test]
    fn a_former_member_whose_keys_were_replaced_is_told_from_a_stranger() {
        let exposures = [exposure('x', head("dev", 1))];
        let former = decide(&people("dev"), 'x', &exposures);
        assert!(former.is_known && former.target.is_none());
        assert!(!decide(&people("dev"), 'n', &exposures).is_known);
    }

    #[test]
    fn an_admin_can_offboard_a_limited_member_but_no_holder_of_the_master_key() {
        let admin = Grant {
            role: Role::Admin,
            ..grant("*")
        };
        let may = |own: &Grant, envs| {
            let leaver = decide(&people(envs), 'l', &[]);
            leaver.require_right(own, &email('l')).is_ok()
        };
        assert!(may(&admin, "dev"));
        assert!(!may(&admin, "*"));
        assert!(may(&Grant::OWNER, "*"));
    }

    #[test]
    fn a_plan_does_not_cover_a_leaver_who_was_since_given_more() {
        let planned = Target::Envs(envs("dev"));
        let is_covered = |envs| decide(&people(envs), 'l', &[]).is_covered_by(&planned);
        assert!(is_covered("dev"));
        assert!(!is_covered("dev production"));
        assert!(!is_covered("*"));
    }
}
