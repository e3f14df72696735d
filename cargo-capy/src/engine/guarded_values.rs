//! What former members know of a guarded environment, worked out with no approval.
//!
//! An unchanged value keeps its snippet for as long as its key stays. So comparing snippets shows
//! which names have kept the value that a person could read, without opening any guarded one.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::Exposure;
use capy_core::{Email, EnvId, EnvName, Name, ProjectId, Revision, Snippet};
use serde::Serialize;

use super::former_members::{KnownValues, had_key_of};
use crate::error::Result;
use crate::keys::UnlockedOrg;
use crate::secrecy;
use crate::workspace::Project;

/// The former members who never had any guarded key of one environment.
#[derive(Serialize)]
pub(crate) struct ShutOut {
    pub(crate) project: ProjectId,
    pub(crate) environment: EnvName,
    pub(crate) emails: Vec<Email>,
}

#[derive(Default)]
pub(crate) struct Findings {
    /// Only for the environments that this command cannot open. Those that it can are compared by value.
    pub(crate) known: Vec<KnownValues>,
    pub(crate) shut_out: Vec<ShutOut>,
}

/// Looks at each guarded environment that `is_shown`, for one former member or for all.
pub(crate) fn find(
    project: &Project,
    access: &UnlockedOrg,
    whose: Option<&Email>,
    is_shown: impl Fn(&EnvId) -> bool,
) -> Result<Findings> {
    let mut findings = Findings::default();
    if !access.guards.ids().iter().any(&is_shown) {
        return Ok(findings);
    }
    let mut exposures = access.client.exposures(&access.org)?;
    exposures.retain(|exposure| whose.is_none_or(|whose| exposure.email == *whose));
    let mut people = BTreeSet::from_iter(exposures.iter().map(|exposure| &exposure.email));
    people.extend(whose);
    if people.is_empty() {
        return Ok(findings);
    }
    let members = access.client.roster(&access.org)?.members;
    let grants = BTreeMap::from_iter(members.iter().map(|member| (&member.email, &member.grant)));
    let mut first_exposures = BTreeMap::new();
    for exposure in &exposures {
        let place = (&exposure.email, &exposure.revision.env_id);
        first_exposures.entry(place).or_insert(exposure);
    }

    for head in access.client.all_heads(&access.org)? {
        let id = &head.env_id;
        if !head.guarded || head.removed || !is_shown(id) {
            continue;
        }
        let mut shut_out = Vec::new();
        for email in &people {
            let may_read = grants.get(email).is_some_and(|grant| grant.reaches(id));
            if may_read {
                continue;
            }
            let exposure = first_exposures.get(&(*email, id)).copied();
            if exposure.is_none_or(|exposure| !exposure.revision.guarded) {
                shut_out.push((*email).clone());
            }
            if let Some(exposure) = exposure
                && access.guards.shuts_out(id)
            {
                findings
                    .known
                    .extend(known_values(project, access, exposure, &head)?);
            }
        }
        if !shut_out.is_empty() {
            findings.shut_out.push(ShutOut {
                project: id.project.clone(),
                environment: id.env.clone(),
                emails: shut_out,
            });
        }
    }
    Ok(findings)
}

fn known_values(
    project: &Project,
    access: &UnlockedOrg,
    exposure: &Exposure,
    head: &Revision,
) -> Result<Option<KnownValues>> {
    let unchanged = unchanged_since(access, &exposure.revision, head)?;
    let mut names = BTreeSet::new();
    for (name, snippet) in named_snippets(project, access, &exposure.revision)? {
        if unchanged.contains(snippet.resource_id()) && !secrecy::names_setting(&name) {
            names.insert(name);
        }
    }
    if names.is_empty() {
        return Ok(None);
    }
    Ok(Some(KnownValues {
        email: exposure.email.clone(),
        project: head.env_id.project.clone(),
        environment: head.env_id.env.clone(),
        names: Vec::from_iter(names),
        key_held: had_key_of(exposure, head),
    }))
}

/// The names that can be told with no approval, each with a snippet of it: those in the lockfile,
/// and those of `read` if that is from before the guard.
fn named_snippets(
    project: &Project,
    access: &UnlockedOrg,
    read: &Revision,
) -> Result<Vec<(Name, Snippet)>> {
    let id = &read.env_id;
    let mut named = Vec::new();
    if let Some(owner) = project.sibling(&id.project)
        && let Some(section) = owner.settled_lockfile()?.lockfile.sections.get(&id.env)
    {
        let entries = section.entries().iter();
        named.extend(entries.map(|(name, entry)| (name.clone(), entry.snippet.clone())));
    }
    if let Some(keys) = access.keyring.env_keys(id, read.generation)
        && let Ok(verified) = read.verify_as_history(&keys, &access.client.blob(&access.org, read)?)
    {
        named.extend(verified.variables().snippets().clone());
    }
    Ok(named)
}

/// A revision's snippets, by their resource ids. Names that share one count as changed only if all do.
fn snippets(
    access: &UnlockedOrg,
    revision: &Revision,
) -> Result<BTreeMap<String, BTreeSet<Snippet>>> {
    let mut by_id = BTreeMap::<_, BTreeSet<_>>::new();
    for snippet in access.client.blob(&access.org, revision)?.snippets() {
        by_id
            .entry(snippet.resource_id().to_owned())
            .or_default()
            .insert(snippet.clone());
    }
    Ok(by_id)
}

/// The resource ids whose values are the same in `head` as in `read`. A rotation changes every
/// snippet and no value, so under each key the first revision is compared with the last.
fn unchanged_since(
    access: &UnlockedOrg,
    read: &Revision,
    head: &Revision,
) -> Result<BTreeSet<String>> {
    let mut chain = vec![read.clone()];
    if head.seq > read.seq {
        chain.extend(
            access
                .client
                .revisions_between(&access.org, read.seq, head)?,
        );
        chain.push(head.clone());
    }

    let mut unchanged = BTreeSet::from_iter(snippets(access, read)?.into_keys());
    for under_one_key in chain.chunk_by(|earlier, later| earlier.key_label() == later.key_label()) {
        let [first, .., last] = under_one_key else {
            continue;
        };
        let first = snippets(access, first)?;
        let last = snippets(access, last)?;
        unchanged.retain(|id| {
            first
                .get(id)
                .zip(last.get(id))
                .is_some_and(|(first, last)| !first.is_disjoint(last))
        });
    }
    Ok(unchanged)
}
