//! Gets a person's approval: asks the server, shows the link, waits, and redeems the ticket.

use std::collections::{BTreeMap, BTreeSet};

use capy_client::Pace;
use capy_core::wire::{
    APPROVAL_SECONDS, Action, ApprovalState, Credential, NewApproval, Reason, Redeemed,
};
use capy_core::{EnvId, EnvName, OrgId, RecordId, SecretKey};

use super::{UnlockedOrg, boxes};
use crate::api::Client;
use crate::approvals::{Approver, Granted, Warrant};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::server_url::ServerUrl;
use crate::text;
use crate::workspace::Project;

/// What a command wants approved.
pub(crate) struct Wanted {
    pub(crate) action: Action,
    pub(crate) env_ids: BTreeSet<EnvId>,
    pub(crate) passkey: Option<RecordId>,
    pub(crate) passkey_name: String,
    /// The environments or the passkey, as messages name them.
    pub(crate) label: String,
}

impl Wanted {
    pub(super) fn describe(&self) -> String {
        format!("{} {}", self.action.describe(), self.label)
    }
}

/// The person to ask, if a request may be started. `--yes` starts one with nobody at a terminal,
/// but never in local mode, whose passphrase is read only from a terminal.
fn approver<'a>(cx: &'a Context, client: &Client, wanted: &Wanted) -> Result<&'a dyn Approver> {
    let is_local = *client.address() == ServerUrl::Local;
    if let Some(approver) = cx.approvals.approver.as_deref()
        && (approver.is_present() || (cx.yes && !is_local))
    {
        return Ok(approver);
    }
    let help = if is_local {
        "run this in a terminal, which asks for the passphrase"
    } else {
        "run this in a terminal, or pass --yes to print a link on which a person approves; start a program with `cargo capy exec` or `run`, and give a pipeline a deploy code"
    };
    Err(Error::needs_decision(
        format!("it takes a person's approval to {}", wanted.describe()),
        help,
    ))
}

/// Gets one approval, and gives the secret of its ticket with what that was redeemed for.
pub(crate) fn obtain_approval(
    cx: &Context,
    client: &Client,
    org: &OrgId,
    wanted: &Wanted,
) -> Result<(Credential, Redeemed)> {
    let approver = approver(cx, client, wanted)?;
    let ticket = Credential::new(std::mem::take(&mut SecretKey::random().expose_hex()));
    let claim = &cx.approvals.claim;
    let new = NewApproval {
        action: wanted.action,
        env_ids: wanted.env_ids.clone(),
        passkey: wanted.passkey.clone(),
        passkey_name: wanted.passkey_name.clone(),
        ticket: ticket.hash(),
        command: text::as_label(&cx.approvals.described()),
        program: text::as_label(&claim.program),
    };
    let started = client.ask_approval(org, &new).map_err(explain_limit)?;

    if let Some(prompt) = &started.prompt {
        approver.show(&wanted.describe(), prompt);
        wait(client, org, &started.id, &ticket, wanted)?;
    }
    let redeemed = client.redeem_approval(org, &started.id, &ticket)?;
    if !redeemed.approved_by.is_empty() {
        cx.status(
            "Approved",
            format_args!("by {}", text::list(&redeemed.approved_by)),
        );
    }
    Ok((ticket, redeemed))
}

fn explain_limit(failure: Error) -> Error {
    if failure.reason != Some(Reason::TooMany) {
        return failure;
    }
    let help = "wait five minutes; if you did not make them, `cargo capy audit --action ask-approval` shows what they were for";
    Error {
        help: help.into(),
        ..failure
    }
}

/// Returns once the request is approved. A restart of the server does not end the wait.
fn wait(
    client: &Client,
    org: &OrgId,
    id: &RecordId,
    ticket: &Credential,
    wanted: &Wanted,
) -> Result<()> {
    let started = std::time::Instant::now();
    let mut pace = Pace::default();
    loop {
        pace.next_round();
        let is_overdue = started.elapsed().as_secs() > APPROVAL_SECONDS.cast_unsigned();
        let state = client.approval_state(org, id, ticket);
        pace.record(state.is_err());

        let what = wanted.describe();
        match state {
            Ok(ApprovalState::Approved | ApprovalState::Redeemed) => return Ok(()),
            Ok(ApprovalState::Pending) if !is_overdue => {}
            Ok(ApprovalState::Pending | ApprovalState::Expired) => {
                return Err(Error::needs_decision(
                    format!("nobody approved the request to {what} within five minutes"),
                    "run the command again",
                ));
            }
            Ok(ApprovalState::Denied) => {
                return Err(Error::denied(
                    format!(
                        "the request to {what} was denied, or its code was mistyped five times"
                    ),
                    "nothing was read or changed",
                ));
            }
            Err(down) if down.is_outage() && !is_overdue => {}
            Err(ended) if ended.reason == Some(Reason::NotFound) => {
                return Err(Error::denied(
                    format!(
                        "the request to {what} was ended by a kick, a new phrase or a stricter rule"
                    ),
                    "run the command again",
                ));
            }
            Err(failure) => return Err(failure),
        }
    }
}

impl UnlockedOrg {
    /// Gets one approval of `action` for those of `ids` that are guarded, and opens their keys. It
    /// asks for nothing that this command has been allowed already, or if it has shown the phrase.
    pub(crate) fn approve(
        &self,
        project: &Project,
        action: Action,
        ids: impl IntoIterator<Item = EnvId>,
    ) -> Result<()> {
        let mut env_ids = BTreeSet::from_iter(ids);
        if action == Action::Read {
            env_ids.extend(project.cx.approvals.expected_reads());
        }
        env_ids.retain(|id| self.guards.has(id) && !self.guards.is_lost(id));
        if env_ids.is_empty() || matches!(self.client.warrant(), Some(Warrant::Proof(_))) {
            return Ok(());
        }

        let approvals = &project.cx.approvals;
        if approvals.covering(&self.org, action, &env_ids).is_none() {
            let wanted = Wanted {
                action,
                label: text::list(env_ids.iter().map(|id| project.label(id))),
                env_ids: env_ids.clone(),
                passkey: None,
                passkey_name: String::new(),
            };
            approvals.add(self.obtain_keys(&project.cx, &wanted)?);
        }

        let (ticket, opened) = approvals
            .covering(&self.org, action, &env_ids)
            .expect("it was granted above");
        self.client.show(Warrant::Ticket(ticket));
        for keys in opened {
            self.guards.open(keys);
        }
        Ok(())
    }

    /// Like [`UnlockedOrg::approve`], for one environment of `project`.
    pub(crate) fn approve_env(
        &self,
        project: &Project,
        action: Action,
        env: &EnvName,
    ) -> Result<()> {
        self.approve(project, action, [project.env_id(env)])
    }

    fn obtain_keys(&self, cx: &Context, wanted: &Wanted) -> Result<Granted> {
        // The passphrase comes first, so that a question which gets no answer leaves no audit event.
        let passphrase = match self.client.address() {
            ServerUrl::Local => {
                Some(approver(cx, &self.client, wanted)?.passphrase(&wanted.describe())?)
            }
            ServerUrl::Remote { .. } => None,
        };
        let (ticket, redeemed) = obtain_approval(cx, &self.client, &self.org, wanted)?;

        let mut keys = BTreeMap::new();
        for id in &wanted.env_ids {
            let key_box = redeemed.boxes.iter().find(|key_box| key_box.env_id == *id);
            let key_box = key_box
                .ok_or_else(|| capy_client::Error::malformed(&self.client.address().to_string()))?;
            keys.insert(
                id.clone(),
                boxes::open(cx, self, key_box, passphrase.as_ref())?,
            );
        }
        Ok(Granted {
            org: self.org.clone(),
            action: wanted.action,
            ticket,
            keys,
        })
    }
}
