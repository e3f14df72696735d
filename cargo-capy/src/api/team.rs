//! The routes that manage an org.

use capy_core::wire::{
    Admissions, DatedInvite, DatedRegrant, Deploy, EVENTS_PER_PAGE, EXPOSURE_PAGE_BYTES, Event,
    EventFilter, Exposure, Kick, Kicked, LeaseTerm, MEMBERS_PER_PAGE, Minted, Moved,
    NewBoundDeploy, NewDeploy, NewKeyFile, Pipeline, Regrant, Revisions, Roster, RosterPage,
    Wrapped, WrittenKeyFile,
};
use capy_core::{Email, EnvId, OrgId, RecordId, Revision};
use http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::client::Client;
use super::connection::Payload;
use super::refusals::if_supported;
use crate::error::{Error, Result};

/// This stops a server that gives pages without end.
const MAX_PAGES: usize = 100;
/// How often the list of members is begun, if it changes between two of its pages.
const ROSTER_ATTEMPTS: usize = 5;

impl Client {
    /// The members and their grants as they were at one moment, in the order of their addresses.
    /// Rotations decide from this who gets a key, so pages from different moments are never joined.
    pub(crate) fn roster(&self, org: &OrgId) -> Result<Roster> {
        for _ in 0..ROSTER_ATTEMPTS {
            if let Some(roster) = self.roster_unless_changed(org)? {
                return Ok(roster);
            }
        }
        Err(Error::failed(
            "the org's members kept changing while they were listed",
            "run this again; `cargo capy audit` shows an admin who changes them",
        ))
    }

    fn roster_unless_changed(&self, org: &OrgId) -> Result<Option<Roster>> {
        let path = format!("/orgs/{org}/members?limit={MEMBERS_PER_PAGE}");
        // A server of an earlier release ignores the limit, gives everyone, and names no next page.
        let RosterPage {
            mut members,
            invites,
            mut next,
            version,
        } = self.get(&path)?;
        for _ in 0..MAX_PAGES {
            let Some(after) = next else {
                members.sort_by(|first, second| first.email.cmp(&second.email));
                return Ok(Some(Roster { members, invites }));
            };
            let page: RosterPage = self.get(&format!("{path}&after={after}"))?;
            // A page with no version is from a replica of an earlier release, and repeats everyone.
            if page.version != version {
                return Ok(None);
            }
            members.extend(page.members);
            next = page.next;
        }
        Err(self.connection.malformed())
    }

    /// Who let whom in. Only an admin may ask, and a server from before that record gives `None`.
    pub(crate) fn admissions(&self, org: &OrgId) -> Result<Option<Admissions>> {
        if_supported(self.get(&format!("/orgs/{org}/admissions")))
    }

    pub(crate) fn regrant(&self, org: &OrgId, change: &Regrant) -> Result<()> {
        self.tell(&format!("/orgs/{org}/grants"), change)
    }

    /// Also sets the member's end date, or with `None` drops it. An earlier server would pass over
    /// an unknown field, so a date goes only to a route that such a server lacks.
    pub(crate) fn regrant_until(
        &self,
        org: &OrgId,
        regrant: Regrant,
        until: Option<i64>,
    ) -> Result<()> {
        let change = DatedRegrant {
            regrant,
            until: until.unwrap_or(0),
        };
        self.or_ask_to_upgrade(self.tell(&format!("/orgs/{org}/dated-grants"), &change))
    }

    pub(crate) fn invite_until(&self, org: &OrgId, invite: &DatedInvite) -> Result<Wrapped> {
        self.or_ask_to_upgrade(self.post(&format!("/orgs/{org}/dated-invites"), invite))
    }

    pub(crate) fn kick(&self, org: &OrgId, email: &Email, keep_deploys: bool) -> Result<Kicked> {
        let kick = Kick {
            email: email.clone(),
            keep_deploys,
        };
        self.post(&format!("/orgs/{org}/kick"), &kick)
    }

    pub(crate) fn mint_deploy(
        &self,
        org: &OrgId,
        deploy: NewDeploy,
        pipeline: Option<Pipeline>,
    ) -> Result<Minted> {
        let Some(pipeline) = pipeline else {
            return self.post(&format!("/orgs/{org}/deploys"), &deploy);
        };
        // A bound code has a route of its own, since an earlier server would pass over an unknown
        // field, and mint a code that works for anyone.
        let new = NewBoundDeploy { deploy, pipeline };
        self.or_ask_to_upgrade(self.post(&format!("/orgs/{org}/bound-deploys"), &new))
    }

    pub(crate) fn deploys(&self, org: &OrgId) -> Result<Vec<Deploy>> {
        self.get(&format!("/orgs/{org}/deploys"))
    }

    pub(crate) fn revoke_deploy(&self, org: &OrgId, id: &RecordId) -> Result<()> {
        self.delete(&format!("/orgs/{org}/deploys/{id}"))
    }

    pub(crate) fn take_deploy(&self, org: &OrgId, id: &RecordId) -> Result<()> {
        let path = format!("/orgs/{org}/deploys/{id}/maker");
        self.call(Method::POST, &path, &Payload::None)?;
        Ok(())
    }

    pub(crate) fn report_key_file(&self, org: &OrgId, env_id: EnvId) -> Result<()> {
        self.tell(&format!("/orgs/{org}/key-files"), &NewKeyFile { env_id })
    }

    /// The key files that a device has written. A server from before that record gives `None`.
    pub(crate) fn key_files(
        &self,
        org: &OrgId,
        device: &RecordId,
    ) -> Result<Option<Vec<WrittenKeyFile>>> {
        if_supported(self.get(&format!("/orgs/{org}/devices/{device}/key-files")))
    }

    pub(crate) fn revoke_device(&self, org: &OrgId, device: &RecordId) -> Result<()> {
        self.delete(&format!("/orgs/{org}/devices/{device}"))
    }

    pub(crate) fn spend_invite(&self, org: &OrgId, invite: &RecordId) -> Result<()> {
        self.delete(&format!("/orgs/{org}/invites/{invite}"))
    }

    /// A server from before leases has none.
    pub(crate) fn lease_terms(&self, org: &OrgId) -> Result<Vec<LeaseTerm>> {
        if_supported(self.get(&format!("/orgs/{org}/leases"))).map(Option::unwrap_or_default)
    }

    pub(crate) fn set_lease_term(&self, org: &OrgId, term: &LeaseTerm) -> Result<()> {
        let outcome = self.put(&format!("/orgs/{org}/leases"), &Payload::json(term));
        self.or_ask_to_upgrade(outcome)
    }

    pub(crate) fn exposures(&self, org: &OrgId) -> Result<Vec<Exposure>> {
        let mut all: Vec<Exposure> = Vec::new();
        for _ in 0..MAX_PAGES {
            let after = all.last().map(|last| last.email.clone());
            let mut path = format!("/orgs/{org}/exposures?paged=true");
            if let Some(after) = &after {
                path += &format!(
                    "&after={}",
                    utf8_percent_encode(after.as_str(), NON_ALPHANUMERIC)
                );
            }
            let body = self.call(Method::GET, &path, &Payload::None)?;
            let mut page: Vec<Exposure> = self.connection.parse(&body)?;
            // A server of an earlier release gives them all each time.
            page.retain(|exposure| Some(&exposure.email) > after.as_ref());
            let is_last_page = body.len() < EXPOSURE_PAGE_BYTES || page.is_empty();
            all.extend(page);
            if is_last_page {
                return Ok(all);
            }
        }
        Err(self.connection.malformed())
    }

    /// Up to `wanted` events, newest first.
    pub(crate) fn events_up_to(
        &self,
        org: &OrgId,
        mut filter: EventFilter,
        wanted: usize,
    ) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        while events.len() < wanted {
            let asked = (wanted - events.len()).min(EVENTS_PER_PAGE as usize);
            filter.limit = asked.try_into().ok();
            let page = self.events(org, &filter)?;
            let is_last = page.len() < asked;
            filter.before = page.last().map(|event| event.id.clone());
            events.extend(page);
            if is_last {
                break;
            }
        }
        Ok(events)
    }

    fn events(&self, org: &OrgId, filter: &EventFilter) -> Result<Vec<Event>> {
        let pairs = [
            ("email", filter.email.as_ref().map(Email::to_string)),
            ("action", filter.action.clone()),
            ("since", filter.since.map(|since| since.to_string())),
            ("before", filter.before.clone()),
            ("refused", Some(filter.refused.to_string())),
            ("limit", filter.limit.map(|limit| limit.to_string())),
        ];
        let given = pairs
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)));
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(given)
            .finish();
        self.get(&format!("/orgs/{org}/events?{query}"))
    }

    pub(crate) fn import(&self, org: &OrgId, revisions: &[Revision]) -> Result<()> {
        let history = Revisions {
            revisions: revisions.to_vec(),
        };
        self.tell(&format!("/orgs/{org}/imports"), &history)
    }

    /// Tells the server whether the org has moved away. It refuses the pushes of one that has.
    pub(crate) fn set_moved(&self, org: &OrgId, moved: Moved) -> Result<()> {
        let body = Payload::json(&moved);
        self.put(&format!("/orgs/{org}/moved"), &body)
    }
}
