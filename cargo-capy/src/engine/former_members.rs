//! The values that former members could read, and that have not changed since.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use capy_core::{Email, EnvId, Name, Precedence, Resolved, VerifiedRevision, resolve};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::workspace::Checkout;

#[derive(Serialize)]
pub(crate) struct KnownValues {
    pub(crate) email: Email,
    pub(crate) project: capy_core::ProjectId,
    pub(crate) environment: capy_core::EnvName,
    pub(crate) names: Vec<Name>,
}

/// A template counts as changed when what it refers to has.
fn resolved(verified: &VerifiedRevision) -> Result<Resolved> {
    Ok(resolve(verified.variables().values(), &|_| None, Precedence::Stored)?)
}

/// Compares values and not snippets, since a rotation changes every snippet and no value.
pub(crate) fn find(
    checkout: &Checkout,
    access: &UnlockedOrg,
    matters: impl Fn(&Email, &EnvId) -> bool,
) -> Result<Vec<KnownValues>> {
    let mut exposures = access.client.exposures(&access.org)?;
    exposures.retain(|exposure| matters(&exposure.email, &exposure.revision.project_id));
    let heads =
        if exposures.is_empty() { Vec::new() } else { access.client.all_heads(&access.org)? };
    let (mut present, mut found) = (BTreeMap::new(), Vec::new());
    for exposure in exposures {
        let (past, id) = (&exposure.revision, exposure.revision.project_id.clone());
        let is_readable = |head: &&capy_core::Revision| {
            head.project_id == id && access.keys(&id, head.generation).is_ok()
        };
        let Some(head) = heads.iter().find(is_readable) else { continue };
        let now = match present.entry(id.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(resolved(&access.open_head(head)?.1)?),
        };
        let then = (past.blob != head.blob).then(|| {
            let verified = past.verify_as_history(
                &access.keys_for_past(past)?,
                &access.client.blob(&access.org, past)?,
            );
            resolved(&verified.map_err(Error::from_server)?)
        });
        let then = then.transpose()?;
        let project = checkout.sibling(&id.project);
        let is_public = |name: &Name| {
            project.as_ref().is_some_and(|project| project.settings.is_public(&id.env, name))
        };
        let known = now.values.iter().filter(|(name, text)| {
            then.as_ref().is_none_or(|then| then.values.get(*name) == Some(text))
        });
        let names: Vec<Name> = known
            .filter(|(name, text)| !text.is_empty() && !is_public(name))
            .map(|(name, _)| name.clone())
            .collect();
        if !names.is_empty() {
            found.push(KnownValues {
                email: exposure.email,
                project: id.project,
                environment: id.env,
                names,
            });
        }
    }
    Ok(found)
}
