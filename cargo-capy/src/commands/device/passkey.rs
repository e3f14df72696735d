//! `device passkey`: adds, lists, renews and removes passkeys.

use capy_core::text::{LABEL_RULE, is_label};
use capy_core::wire::{Action, Passkey};
use capy_core::{Email, RecordId};
use clap::{Args, Subcommand};
use serde::Serialize;

use crate::engine::{grants, passkeys};
use crate::error::{Error, Result};
use crate::keys::{self, PhraseHolder, UnlockedOrg};
use crate::server_url::ServerUrl;
use crate::text;
use crate::ui::options::Format;
use crate::ui::shell;
use crate::workspace::Project;

#[derive(Subcommand)]
pub(crate) enum PasskeyCommand {
    /// Make a passkey of yours. An admin approves it, or you with one that you have
    Add {
        /// What to call it in the list
        #[arg(long, default_value = passkeys::DEFAULT_NAME)]
        name: String,
        #[command(flatten)]
        authority: Authority,
    },
    /// List your passkeys, or as an admin everyone's
    List(Format),
    /// Have one of yours approved again, after it was suspended or your rights have grown
    Renew(Chosen),
    /// Remove a passkey
    Remove(Chosen),
}

#[derive(Args)]
pub(crate) struct Authority {
    /// Give the recovery phrase in place of an approval, on stdin or at a hidden prompt
    #[arg(long)]
    phrase: bool,
}

#[derive(Args)]
pub(crate) struct Chosen {
    /// Its id, or the start of it
    id: String,
    #[command(flatten)]
    authority: Authority,
}

pub(super) fn run(project: &Project, command: PasskeyCommand) -> Result<()> {
    if project.address == ServerUrl::Local {
        return Err(Error::failed(
            "this project is in local mode, where a guard takes a passphrase and no passkey",
            "`cargo capy env guard NAME` sets that",
        ));
    }
    match command {
        PasskeyCommand::Add { name, authority } => add(project, &name, &authority),
        PasskeyCommand::List(format) => list(project, &format),
        PasskeyCommand::Renew(chosen) => change(project, Action::RenewPasskey, &chosen, "Renewed"),
        PasskeyCommand::Remove(chosen) => {
            change(project, Action::RemovePasskey, &chosen, "Removed")
        }
    }
}

impl Authority {
    fn show(&self, project: &Project, access: &UnlockedOrg) -> Result<()> {
        if self.phrase {
            PhraseHolder::ask(&project.cx, access, "--phrase")?.prove_to(&access.client)?;
        }
        Ok(())
    }
}

fn add(project: &Project, name: &str, authority: &Authority) -> Result<()> {
    if !is_label(name) {
        return Err(Error::usage(LABEL_RULE, "choose another"));
    }
    let access = UnlockedOrg::unlock(project)?;
    passkeys::require_page(&access.client, &access.org)?;
    authority.show(project, &access)?;
    if !authority.phrase && passkeys::active_of_caller(&access)?.is_empty() {
        if passkeys::nobody_can_approve(&access)? {
            return Err(Error::failed(
                "nobody in the org has a passkey that could approve this one",
                "pass --phrase, and give the recovery phrase",
            ));
        }
        shell::note(
            "an admin with a passkey has to approve this within five minutes, so have one ready; --phrase needs nobody",
        );
    }
    passkeys::add(&project.cx, &access, name)
}

fn change(project: &Project, action: Action, chosen: &Chosen, verb: &str) -> Result<()> {
    let access = UnlockedOrg::unlock(project)?;
    let all = access.client.passkeys(&access.org)?;
    let Some(passkey) = text::by_id_prefix(&all, &chosen.id, |passkey| &passkey.id) else {
        return Err(Error::failed(
            "that is not the id of exactly one passkey that you manage",
            "`cargo capy device passkey list` shows them",
        ));
    };
    chosen.authority.show(project, &access)?;
    passkeys::change(&project.cx, &access, action, passkey)?;
    shell::status(verb, passkeys::describe(passkey));
    Ok(())
}

#[derive(Serialize)]
struct Listed {
    id: RecordId,
    email: Email,
    name: String,
    added: String,
    last_used: Option<String>,
    /// What its member held when it was approved.
    approved_as: String,
    suspended: bool,
}

impl Listed {
    fn new(project: &Project, passkey: Passkey) -> Self {
        Self {
            approved_as: grants::describe(&passkey.grant, |id| project.label(id)),
            id: passkey.id,
            email: passkey.email,
            name: passkey.name,
            added: text::time(passkey.created),
            last_used: passkey.last_used.map(text::time),
            suspended: passkey.is_suspended,
        }
    }

    fn into_row(self) -> [String; 6] {
        let state = match self.last_used {
            _ if self.suspended => "suspended".to_owned(),
            Some(time) => format!("last used {time}"),
            None => "never used".to_owned(),
        };
        [
            self.id.to_string(),
            self.email.to_string(),
            self.name,
            self.approved_as,
            self.added,
            state,
        ]
    }
}

fn list(project: &Project, format: &Format) -> Result<()> {
    let passkeys = keys::connect(project)?.passkeys(&project.settings.org)?;
    let listed = Vec::from_iter(
        passkeys
            .into_iter()
            .map(|passkey| Listed::new(project, passkey)),
    );
    if format.json {
        return shell::json(&listed);
    }
    if listed.is_empty() {
        shell::note("there are no passkeys that you manage");
    }
    shell::table(listed.into_iter().map(Listed::into_row))
}
