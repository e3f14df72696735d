//! The people and deploy codes that a rotation left without a key.

use capy_core::wire::{Census, Deploy, Roster, Teammate};

use crate::api::Client;
use crate::engine::deploy_codes;
use crate::engine::recipients::Target;
use crate::error::Result;
use crate::workspace::Checkout;

#[derive(Default)]
pub(crate) struct Ended {
    pub(crate) people: Vec<Teammate>,
    pub(crate) deploys: Vec<Deploy>,
}

impl Ended {
    /// What a rotation that keeps nobody would end now.
    pub(crate) fn expected(checkout: &Checkout, client: &Client, target: &Target) -> Result<Self> {
        let roster = client.roster(&checkout.settings.org)?;
        let deploys = deploy_codes::matching(checkout, client, |_| true)?;
        let mut ended = Self::default();
        ended.add(target, roster, deploys);
        Ok(ended)
    }

    /// What it did end. A server of an earlier release takes no census, so the expectation stands.
    pub(crate) fn corrected(self, target: &Target, censuses: Vec<Census>) -> Self {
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
        });
        for person in roster.members.into_iter().chain(invited) {
            let is_same =
                |each: &Teammate| each.email == person.email && each.grant == person.grant;
            if target.concerns(&person) && !self.people.iter().any(is_same) {
                self.people.push(person);
            }
        }
        for deploy in deploys {
            let is_new = self.deploys.iter().all(|each| each.id != deploy.id);
            if target.ends(&deploy) && is_new {
                self.deploys.push(deploy);
            }
        }
    }
}
