//! Which devices and deploy codes a rotation hands its new keys to.

use std::collections::BTreeSet;

use capy_core::wire::{Deploy, Device, Teammate, Vouched};
use capy_core::{Email, EnvId, RecordId};

use crate::api::Client;
use crate::engine::deploy_codes;
use crate::error::{Error, Result};
use crate::text;
use crate::workspace::Checkout;

/// The keys that a rotation replaces.
pub(crate) enum Target {
    Seed,
    Envs(BTreeSet<EnvId>),
}

impl Target {
    pub(crate) fn covers(&self, id: &EnvId) -> bool {
        match self {
            Self::Seed => true,
            Self::Envs(ids) => ids.contains(id),
        }
    }

    /// The master key gives an environment's next key by itself.
    fn concerns(&self, member: &Teammate) -> bool {
        matches!(self, Self::Seed) || member.grant.scope.iter().flatten().any(|id| self.covers(id))
    }
}

/// Those that need the new keys. The doubtful ones get them only if somebody vouches for each.
pub(crate) struct Recipients {
    members: Vec<Teammate>,
    devices: Vec<Device>,
    deploys: Vec<Deploy>,
    caller: Email,
    /// The people and records that the caller has vouched for.
    vouched_people: BTreeSet<Email>,
    vouched: BTreeSet<RecordId>,
}

/// The records that the person who rotates has confirmed.
pub(crate) struct Kept<'a> {
    pub(crate) devices: Vec<&'a Device>,
    pub(crate) deploys: Vec<&'a Deploy>,
    pub(crate) vouched: Vouched,
}

/// A server from before hand-overs knows only who answers for a code.
pub(crate) fn minter(deploy: &Deploy) -> &Email {
    deploy.minted_by.as_ref().unwrap_or(&deploy.maker)
}

impl Recipients {
    /// `leaver` is about to be kicked, and `named` is what `--keep` was given.
    pub(crate) fn list(
        checkout: &Checkout,
        client: &Client,
        target: &Target,
        leaver: Option<&Email>,
        named: &[String],
    ) -> Result<Self> {
        let org = &checkout.settings.org;
        let mut members = client.roster(org)?.members;
        members.retain(|member| Some(&member.email) != leaver);
        let mut devices = client.devices(org)?;
        devices.retain(|device| Some(&device.email) != leaver);
        let mut all = Self {
            members,
            devices,
            deploys: deploy_codes::matching(checkout, client, |_| true)?,
            caller: client.session().email.clone(),
            vouched_people: BTreeSet::new(),
            vouched: BTreeSet::new(),
        };
        named.iter().try_for_each(|typed| all.vouch_for_typed(typed))?;
        let concerned = BTreeSet::from_iter(
            all.members.iter().filter(|each| target.concerns(each)).map(|each| &each.email),
        );
        all.devices.retain(|device| concerned.contains(&device.email));
        all.deploys.retain(|deploy| target.covers(&deploy.project_id));
        Ok(all)
    }

    fn vouch_for_typed(&mut self, typed: &str) -> Result<()> {
        let email = typed.parse::<Email>().ok();
        let ids = self.devices.iter().map(|each| &each.id);
        let ids = Vec::from_iter(ids.chain(self.deploys.iter().map(|each| &each.id)).cloned());
        match (email, text::by_id_prefix(&ids, typed, |id| id)) {
            (Some(email), _) if self.members.iter().any(|member| member.email == email) => {
                self.vouch_for_person(email);
            }
            (_, Some(id)) => self.vouch_for(id.clone()),
            _ => {
                return Err(Error::usage(
                    "--keep takes a remaining member's address, or the id of one of their devices or of a deploy code",
                    "`cargo capy members`, `device list` and `deploy list` show them; nothing was changed",
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn vouch_for_person(&mut self, email: Email) {
        self.vouched_people.insert(email);
    }

    pub(crate) fn vouch_for(&mut self, id: RecordId) {
        self.vouched.insert(id);
    }

    /// The members whose line of invitations passes through nobody who has left.
    fn trusted(&self) -> BTreeSet<&Email> {
        let mut trusted = BTreeSet::from_iter(self.vouched_people.iter().chain([&self.caller]));
        loop {
            let is_new = |member: &&Teammate| {
                !trusted.contains(&member.email)
                    && member.invited_by.as_ref().is_none_or(|by| trusted.contains(by))
            };
            let new = Vec::from_iter(self.members.iter().filter(is_new));
            if new.is_empty() {
                return trusted;
            }
            trusted.extend(new.into_iter().map(|member| &member.email));
        }
    }

    pub(crate) fn kept(&self) -> Kept<'_> {
        let trusted = self.trusted();
        let keeps_device =
            |each: &&Device| trusted.contains(&each.email) || self.vouched.contains(&each.id);
        let keeps_deploy = |each: &&Deploy| {
            // Whoever minted a code may have a copy, so they must still have the right to its key.
            let may_read = |member: &Teammate| {
                member.email == *minter(each) && member.grant.reaches(&each.project_id)
            };
            self.vouched.contains(&each.id)
                || (trusted.contains(minter(each)) && self.members.iter().any(may_read))
        };
        let owners = self.devices.iter().filter(|each| self.vouched.contains(&each.id));
        Kept {
            vouched: Vouched {
                members: owners
                    .map(|each| &each.email)
                    .chain(&self.vouched_people)
                    .cloned()
                    .collect(),
                deploys: self.vouched_deploys().map(|each| each.id.clone()).collect(),
            },
            devices: self.devices.iter().filter(keeps_device).collect(),
            deploys: self.deploys.iter().filter(keeps_deploy).collect(),
        }
    }

    /// The members who may be a leaver under another address, with whether they need a hand-over.
    pub(crate) fn doubtful_people(&self) -> Vec<(&Teammate, bool)> {
        let trusted = self.trusted();
        let doubtful = self.members.iter().filter(|member| !trusted.contains(&member.email));
        let with_need = doubtful.filter_map(|member| {
            let theirs = || self.devices.iter().filter(|device| device.email == member.email);
            let is_settled = theirs().any(|device| self.vouched.contains(&device.id));
            (!is_settled).then(|| (member, theirs().next().is_some()))
        });
        with_need.collect()
    }

    pub(crate) fn doubtful_deploys(&self) -> Vec<&Deploy> {
        let kept = BTreeSet::from_iter(self.kept().deploys.into_iter().map(|each| &each.id));
        self.deploys.iter().filter(|each| !kept.contains(&each.id)).collect()
    }

    /// The codes that are kept on the caller's word alone.
    pub(crate) fn vouched_deploys(&self) -> impl Iterator<Item = &Deploy> {
        self.deploys.iter().filter(|each| self.vouched.contains(&each.id))
    }
}
