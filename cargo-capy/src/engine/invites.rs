//! Wraps keys for one person, and unwraps them on their machine.

use std::collections::BTreeSet;
use std::time::Duration;

use capy_core::wire::{
    DatedInvite, Grant, NewRecord, Purpose, Reason, Role, Teammate, Unwrapped, Wrap, Wrapped,
};
use capy_core::{Email, EnvId, InviteCode, InviteToken, Keyring};

use crate::api::Client;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::keys::{EarlierKey, UnlockedOrg, refuse_retired};
use crate::server_url::ServerUrl;
use crate::sys::os;
use crate::text;
use crate::workspace::Project;

/// Refuses in local mode, where no other machine could redeem a code.
pub(crate) fn require_server(project: &Project) -> Result<()> {
    if project.address != ServerUrl::Local {
        return Ok(());
    }
    Err(Error::failed(
        "this project is in local mode, which no other machine can reach",
        "start a `capy-server`, and take the org there with `cargo capy move --server URL`",
    ))
}

/// Why a code is made.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Occasion {
    Invite,
    /// The access that it gives ends at this time.
    InviteUntil(i64),
    /// `members set` has changed the person's environments.
    Regrant,
}

/// Wraps exactly the keys that `grant` reaches, and gives the code for them.
pub(crate) fn issue(
    access: &UnlockedOrg,
    email: &Email,
    grant: &Grant,
    lasts: Duration,
    occasion: Occasion,
) -> Result<InviteCode> {
    let scoped = match &grant.scope {
        Some(scope) => Some(scoped_keyring(access, scope)?),
        None if access.keyring.is_full() => None,
        None => {
            return Err(Error::denied(
                "this machine holds the keys of only some environments",
                "name those with --env",
            ));
        }
    };
    let keyring = scoped.as_ref().unwrap_or(&access.keyring);
    let token = InviteToken::generate();
    let inner = token.invite_key(&access.org, email).wrap(keyring);
    let seconds = lasts.as_secs().try_into().unwrap_or(u32::MAX);
    let key_check = access.keyring.key_check();
    let email = email.clone();
    let grant = grant.clone();
    let Wrapped { record, outer, .. } = match occasion {
        Occasion::InviteUntil(until) => {
            let request = DatedInvite {
                inner,
                key_check,
                email,
                grant,
                seconds,
                until,
            };
            access.client.invite_until(&access.org, &request)?
        }
        Occasion::Invite | Occasion::Regrant => {
            let record = NewRecord::Invite {
                email,
                grant,
                seconds,
                follows_regrant: occasion == Occasion::Regrant,
            };
            let request = Wrap {
                inner,
                key_check,
                record,
            };
            access.client.wrap(&access.org, &request)?
        }
    };
    Ok(InviteCode {
        token,
        org: access.org.clone(),
        record,
        server: access.client.address().to_string(),
        outer,
    })
}

/// A keyring with the present keys of `scope`, and no master key.
fn scoped_keyring(access: &UnlockedOrg, scope: &BTreeSet<EnvId>) -> Result<Keyring> {
    let mut heads = access.client.all_heads(&access.org)?;
    heads.retain(|head| scope.contains(&head.env_id));
    for head in &heads {
        // The members' key of a guarded environment opens only its box, so its head cannot be checked.
        if access.guards.has(&head.env_id) {
            access
                .member()
                .unguarded_keys(&head.env_id, head.generation)?;
        } else {
            access.keys_of_head(head)?;
        }
    }
    Ok(access
        .keyring
        .scoped(heads.iter().map(|head| (&head.env_id, head.generation))))
}

/// The `invite` commands that give `person` their grant again, as far as its environments are
/// `live`. Someone who is limited to some environments takes one command for each project.
pub(crate) fn commands_for(project: &Project, person: &Teammate, live: &[EnvId]) -> Vec<String> {
    let grant = &person.grant;
    let mut start = "cargo capy invite".to_owned();
    if grant.role >= Role::Admin {
        start += " --role admin";
    }
    if grant.read_only {
        start += " --read-only";
    }
    if let Some(until) = person.until {
        start += &format!(" --until {}", text::time(until));
    }
    let address = os::quoted(person.email.as_str());
    // An address that starts with a dash would be taken for an option.
    let separator = if address.starts_with('-') { " --" } else { "" };
    let Some(scope) = &grant.scope else {
        return vec![format!("{start}{separator} {address}")];
    };

    let scope = Vec::from_iter(scope.iter().filter(|id| live.contains(id)));
    let mut commands = Vec::new();
    for ids in scope.chunk_by(|first, second| first.project == second.project) {
        let envs: String = ids.iter().map(|id| format!(" --env {}", id.env)).collect();
        let rest = format!("{envs}{separator} {address}");
        commands.push(match project.sibling(&ids[0].project) {
            // From the root, `--env` alone would cover the workspace's other projects too.
            Some(owner) if project.has_siblings() => {
                let folder = os::quoted(owner.folder_label());
                format!("{start} --project {folder}{rest}")
            }
            Some(_) => format!("{start}{rest}"),
            None => format!("{start}{rest}  # in project {}", ids[0].project),
        });
    }
    commands
}

/// Makes this machine a device with the keys in `code`, and spends it.
pub(crate) fn redeem(
    cx: &Context,
    code: InviteCode,
    mut client: Client,
    log_in_again: impl FnOnce() -> Result<Client>,
) -> Result<UnlockedOrg> {
    let InviteCode {
        token,
        org,
        record,
        outer,
        ..
    } = code;
    let home = cx.home()?;
    home.prepare()?;
    let _lock = cx.lock_folder(home.path(), "on this machine")?;
    let wrapped = || Wrapped {
        purpose: Purpose::Invite,
        record: record.clone(),
        outer: outer.clone(),
    };
    let Unwrapped { inner, .. } = match client.co_decrypt(&org, wrapped(), &[], String::new()) {
        // A kick ends a person's sessions for the org, so one who is invited back must log in anew.
        Err(ended) if ended.reason == Some(Reason::NoSession) => {
            client = log_in_again()?;
            client.co_decrypt(&org, wrapped(), &[], String::new())?
        }
        other => other?,
    };
    let mut keyring = token
        .invite_key(&org, &client.session().email)
        .unwrap(&org, &inner)?;
    refuse_retired(home, &org, &keyring)?;
    // A member who is invited to further environments keeps the keys that they have.
    let mut earlier = EarlierKey::find(cx, &client, &org)?;
    if let EarlierKey::Alive(held) = earlier {
        keyring = keyring.joined(held);
        earlier = EarlierKey::Harmless;
    }

    let access = UnlockedOrg::new(home, client, org, keyring)?;
    let enrolment = access.enrol(home, Some(record.clone()), &earlier)?;
    access.save(home, &enrolment)?;
    // The invite is spent only once the key is saved, so that an interrupted run can start over.
    access.client.spend_invite(&access.org, &record)?;
    Ok(access)
}
