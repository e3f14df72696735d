//! What an end date reaches and what it leaves, and whose keys are still in use after theirs.

use std::collections::BTreeMap;

use capy_core::Email;
use capy_core::wire::{Exposure, Teammate, outlasts};
use serde::Serialize;

use super::deploy_codes;
use super::former_members::had_key_of;
use super::rotation::kick::lease_warning;
use super::trust::Team;
use crate::api::Client;
use crate::error::Result;
use crate::keys::UnlockedOrg;
use crate::text;
use crate::workspace::Project;

/// Someone whom their end date has removed, and who held a key that is still in use.
#[derive(Serialize)]
pub(crate) struct Lapsed {
    pub(crate) email: Email,
    pub(crate) until: String,
}

/// Looks at every project of the org, since nobody ran a command that would have named the keys.
pub(crate) fn awaiting_rotation(
    access: &UnlockedOrg,
    exposures: &[Exposure],
) -> Result<Vec<Lapsed>> {
    if exposures.iter().all(|exposure| exposure.lapsed.is_none()) {
        return Ok(Vec::new());
    }
    let heads = access.client.all_heads(&access.org)?;
    let heads = BTreeMap::from_iter(heads.iter().map(|head| (&head.env_id, head)));
    let mut dates = BTreeMap::new();
    for exposure in exposures {
        if let Some(until) = exposure.lapsed
            && let Some(head) = heads.get(&exposure.revision.env_id)
            && !head.removed
            && had_key_of(exposure, head)
        {
            dates.insert(&exposure.email, until);
        }
    }
    let lapsed = dates.into_iter().map(|(email, until)| Lapsed {
        email: email.clone(),
        until: text::time(until),
    });
    Ok(lapsed.collect())
}

/// Says what else ends with the date that `member` has just been given, and what outlasts it.
/// `before` is the org's members until then. The date stands, so a failure here is only a warning.
pub(crate) fn explain(
    project: &Project,
    client: &Client,
    before: &[Teammate],
    member: &Teammate,
    until: i64,
) {
    let explained = name_people(project, client, before, &member.email, until)
        .and_then(|()| warn_of_codes_and_leases(project, client, member, until));
    if let Err(failure) = explained {
        project.cx.warn(format_args!(
            "cannot list what the end date affects: {}",
            failure.cause
        ));
    }
}

fn name_people(
    project: &Project,
    client: &Client,
    before: &[Teammate],
    email: &Email,
    until: i64,
) -> Result<()> {
    let team = Team::fetch(client, &project.settings.org)?;
    let earlier = BTreeMap::from_iter(before.iter().map(|member| (&member.email, member.until)));
    let brought_in = team.lines.brought_in_by(email);
    let mut moved = Vec::new();
    let mut staying = Vec::new();
    for other in &team.members {
        if other.email == client.session().email || !brought_in.contains(&other.email) {
            continue;
        }
        if outlasts(other.until, Some(until)) {
            staying.push(&other.email);
        } else if other.email != *email && earlier.get(&other.email) != Some(&other.until) {
            moved.push(&other.email);
        }
    }
    if !moved.is_empty() {
        project.cx.warn(format_args!(
            "the access of {} now ends then too, since it came from {email}",
            text::whole_list(moved)
        ));
    }
    if !staying.is_empty() {
        project.cx.warn(format_args!(
            "{email} brought in {}, whose access does not end then; kick or give a date to any whom you do not know",
            text::whole_list(staying)
        ));
    }
    Ok(())
}

fn warn_of_codes_and_leases(
    project: &Project,
    client: &Client,
    member: &Teammate,
    until: i64,
) -> Result<()> {
    let verb = "unless an admin runs `cargo capy deploy take`, the end date revokes";
    deploy_codes::warn_of_codes(project, client, &member.email, |_| true, verb)?;

    // A lease from before the date was set was not cut short, and an offline machine does not hear of it.
    let mut terms = client.lease_terms(&project.settings.org)?;
    terms.retain(|term| member.grant.reaches(&term.env_id));
    let Some(longest) = terms.iter().map(|term| term.until).max() else {
        return Ok(());
    };
    if longest > until {
        project.cx.warn(lease_warning(longest));
    }
    Ok(())
}
