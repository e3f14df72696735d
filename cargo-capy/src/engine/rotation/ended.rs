//! The people and deploy codes that a rotation left without a key.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::{Census, Deploy, Roster, Teammate};

use super::target::Target;
use crate::api::Client;
use crate::engine::deploy_codes;
use crate::error::Result;
use crate::workspace::Project;

#[derive(Default)]
pub(crate) struct Ended {
    /// Members, and those whose invite was pending.
    pub(crate) people: Vec<Teammate>,
    pub(crate) deploys: Vec<Deploy>,
}

impl Ended {
    /// What a rotation that keeps nobody would end now.
    pub(super) fn expected(project: &Project, client: &Client, target: &Target) -> Result<Self> {
        let roster = client.roster(&project.settings.org)?;
        let deploys = deploy_codes::matching(project, client, |_| true)?;
        let mut ended = Self::default();
        ended.add(target, roster, deploys);
        Ok(ended)
    }

    /// What the rotation did end. A server of an earlier release takes no census, and then the
    /// expectation stands.
    pub(super) fn corrected(self, target: &Target, censuses: Vec<Census>) -> Self {
        if censuses.is_empty() {
            return self;
        }
        let mut ended = Self::default();
        for census in censuses {
            ended.add(target, census.roster, census.deploys);
        }
        ended
    }

    fn add(&mut self, target: &Target, roster: Roster, deploys: Vec<Deploy>) {
        let invited = roster.invites.into_iter().map(|invite| Teammate {
            email: invite.email,
            grant: invite.grant,
            joined: 0,
            devices: 0,
            invited_by: Some(invite.by),
            sso: None,
            until: invite.until,
        });
        let mut grants = BTreeMap::<_, Vec<_>>::new();
        let earlier = std::mem::take(&mut self.people);
        for person in earlier.into_iter().chain(roster.members).chain(invited) {
            let listed = grants.entry(person.email.clone()).or_default();
            if target.concerns(&person) && !listed.contains(&person.grant) {
                listed.push(person.grant.clone());
                self.people.push(person);
            }
        }
        let mut ids = BTreeSet::from_iter(self.deploys.iter().map(|listed| listed.id.clone()));
        for deploy in deploys {
            if target.ends(&deploy) && ids.insert(deploy.id.clone()) {
                self.deploys.push(deploy);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::{deploy, envs, invite, letters, member};

    fn census(deploys: &[Deploy]) -> Census {
        Census {
            roster: Roster {
                members: vec![
                    member('f', "*"),
                    member('a', "dev"),
                    member('b', "production"),
                ],
                invites: vec![invite('a', "dev"), invite('i', "dev")],
            },
            devices: Vec::new(),
            deploys: deploys.to_vec(),
        }
    }

    fn people(ended: &Ended) -> String {
        letters(ended.people.iter().map(|person| &person.email))
    }

    #[test]
    fn an_environments_rotation_ends_its_limited_people_and_live_codes_once_each() {
        let expired = Deploy {
            is_expired: true,
            ..deploy('c', "dev")
        };
        let codes = [deploy('a', "dev"), deploy('b', "production"), expired];
        let target = Target::Envs(envs("dev"));
        let ended = Ended::default().corrected(&target, vec![census(&codes), census(&codes)]);
        assert_eq!(people(&ended), "ai");
        assert_eq!(letters(ended.deploys.iter().map(|code| &code.maker)), "a");
    }

    #[test]
    fn the_expectation_stands_only_without_a_census() {
        let expected = || Ended {
            people: vec![member('x', "*")],
            deploys: Vec::new(),
        };
        assert_eq!(
            people(&expected().corrected(&Target::Seed, Vec::new())),
            "x"
        );
        let corrected = expected().corrected(&Target::Seed, vec![census(&[])]);
        assert_eq!(people(&corrected), "fabi");
    }
}
