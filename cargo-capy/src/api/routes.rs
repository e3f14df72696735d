//! The routes of a member's daily work: the session, unlocking, and reading and pushing revisions.

use std::collections::BTreeMap;

use capy_core::wire::{
    Account, Device, KnownHead, NewOrg, Reason, Revisions, Unlock, Unwrapped, Wrap, Wrapped,
};
use capy_core::{
    Blob, EnvId, EnvName, OrgId, ProjectId, Revision, RevisionId, Snippet, VerifiedRevision,
};
use http::Method;

use super::client::Client;
use super::connection::Payload;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Pushed {
    Yes,
    /// Somebody else pushed first.
    LostRace,
}

impl Client {
    pub(crate) fn account(&self) -> Result<Account> {
        self.get("/session")
    }

    /// Ends this session on the server, or with `everywhere` all of the user's. A session that has
    /// already ended is an error only with `everywhere`, since it cannot end the others.
    pub(crate) fn log_out(&self, everywhere: bool) -> Result<()> {
        if everywhere {
            return self.delete("/sessions");
        }
        match self.ask(Method::DELETE, "/session", &Payload::None)? {
            Err(refusal) if refusal.error != Reason::NoSession => {
                Err(self.connection.refused(&refusal))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn create_org(&self, org: &NewOrg) -> Result<()> {
        self.tell("/orgs", org)
    }

    pub(crate) fn devices(&self, org: &OrgId) -> Result<Vec<Device>> {
        self.get(&format!("/orgs/{org}/devices"))
    }

    pub(crate) fn wrap(&self, org: &OrgId, wrap: &Wrap) -> Result<Wrapped> {
        self.post(&format!("/orgs/{org}/wrap"), wrap)
    }

    /// Has the server remove the outer layer of `wrapped`. A device also gets the leases of `projects`.
    pub(crate) fn co_decrypt(
        &self,
        org: &OrgId,
        wrapped: Wrapped,
        projects: &[ProjectId],
        claimed: String,
    ) -> Result<Unwrapped> {
        let unlock = Unlock {
            wrapped,
            lease: projects.to_vec(),
            claimed,
        };
        self.post(&format!("/orgs/{org}/co-decrypt"), &unlock)
    }

    /// One waiting request. Gives the head's id, once that is not `known` or the server's time is up.
    pub(crate) fn wait(
        &self,
        org: &OrgId,
        id: &EnvId,
        known: Option<&RevisionId>,
    ) -> Result<Option<RevisionId>> {
        let EnvId { project, env } = id;
        let query = capy_client::head_query(known);
        let path = format!("/orgs/{org}/projects/{project}/environments/{env}/head{query}");
        let reply: KnownHead = self.or_ask_to_upgrade(self.get(&path))?;
        Ok(reply.head)
    }

    pub(crate) fn heads(
        &self,
        org: &OrgId,
        project: &ProjectId,
    ) -> Result<BTreeMap<EnvName, Revision>> {
        let reply: Revisions = self.get(&format!("/orgs/{org}/projects/{project}/heads"))?;
        let mut heads = BTreeMap::new();
        for head in reply.revisions {
            // Another project's head has a genuine seal, so the server must not pass it off as this one's.
            if head.env_id.project != *project || heads.contains_key(&head.env_id.env) {
                return Err(self.connection.malformed());
            }
            heads.insert(head.env_id.env.clone(), head);
        }
        Ok(heads)
    }

    /// The heads of every project in the org that the caller can read.
    pub(crate) fn all_heads(&self, org: &OrgId) -> Result<Vec<Revision>> {
        let reply: Revisions = self.get(&format!("/orgs/{org}/heads"))?;
        Ok(reply.revisions)
    }

    pub(crate) fn put_blob(&self, org: &OrgId, blob: &Blob) -> Result<()> {
        self.upload(org, blob, "")
    }

    /// The server takes this one also from an org that has used up its storage.
    pub(crate) fn put_rotated_blob(&self, org: &OrgId, blob: &Blob) -> Result<()> {
        self.upload(org, blob, "?rotation=true")
    }

    fn upload(&self, org: &OrgId, blob: &Blob, query: &str) -> Result<()> {
        let path = format!("/orgs/{org}/blobs/{}{query}", blob.id());
        let text = blob.to_string();
        match self.put(&path, &Payload::Text(&text)) {
            // An earlier server takes a file for a malformed snippet.
            Err(refusal)
                if refusal.reason == Some(Reason::BadRequest)
                    && Snippet::is_file_in_blob(&text) =>
            {
                Err(Error::failed(
                    format!("{} is of a release that stores no files", self.address()),
                    "nothing was stored; have its operator upgrade capy-server",
                ))
            }
            outcome => outcome,
        }
    }

    /// The revisions after `after` and before `head`, oldest first.
    pub(crate) fn revisions_between(
        &self,
        org: &OrgId,
        after: u32,
        head: &Revision,
    ) -> Result<Vec<Revision>> {
        let EnvId { project, env } = &head.env_id;
        capy_client::revisions_between(&self.address().to_string(), after, head, |after| {
            let path = format!(
                "/orgs/{org}/projects/{project}/environments/{env}/revisions?after={after}"
            );
            self.get(&path).map(|page: Revisions| page.revisions)
        })
    }

    pub(crate) fn blob(&self, org: &OrgId, revision: &Revision) -> Result<Blob> {
        let path = format!("/orgs/{org}/blobs/{}", revision.blob);
        match self.ask(Method::GET, &path, &Payload::None)? {
            Ok(body) => self.parse_blob(&body),
            Err(refusal) if refusal.error == Reason::NotFound => Err(Error::integrity(
                format!(
                    "the server has lost the contents of revision {} of {}",
                    revision.seq, revision.env_id.env
                ),
                "tell its operator",
            )),
            Err(refusal) => Err(self.connection.refused(&refusal)),
        }
    }

    fn parse_blob(&self, body: &[u8]) -> Result<Blob> {
        let text = std::str::from_utf8(body).map_err(|_| self.connection.malformed())?;
        match text.parse::<Blob>() {
            Ok(blob) => Ok(blob),
            Err(error) if error.kind() == capy_core::ErrorKind::TooNew => Err(error.into()),
            Err(_) => Err(self.connection.malformed()),
        }
    }

    /// Pushes a revision. Its blob is uploaded first if `is_new`, and afterwards if the server lacks it.
    pub(crate) fn push(
        &self,
        org: &OrgId,
        verified: &VerifiedRevision,
        is_new: bool,
    ) -> Result<Pushed> {
        let revision = verified.revision();
        if is_new {
            self.put_blob(org, verified.blob())?;
        }
        let mut appended = self.append(org, revision);
        let lacks_blob =
            matches!(&appended, Err(error) if error.reason == Some(Reason::MissingBlob));
        if lacks_blob {
            self.put_blob(org, verified.blob())?;
            appended = self.append(org, revision);
        }
        match appended {
            Ok(()) => Ok(Pushed::Yes),
            Err(stale) if stale.reason == Some(Reason::StaleParent) => Ok(Pushed::LostRace),
            Err(failure) => Err(failure),
        }
    }

    /// Pushes a revision whose blob is there.
    fn append(&self, org: &OrgId, revision: &Revision) -> Result<()> {
        self.tell(&format!("/orgs/{org}/revisions"), revision)
    }
}
