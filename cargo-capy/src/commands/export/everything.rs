//! `export --all`: all that the caller can read of the org, as one JSON document.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use capy_core::wire::Action;
use capy_core::wire::{Deploy, Event, EventFilter, Role, Teammate};
use capy_core::{EnvName, FileValue, Name, OrgId, ProjectId, Revision, Value, Values};
use serde::Serialize;
use zeroize::Zeroizing;

use crate::context::Context;
use crate::engine::history::History;
use crate::engine::log_entry::LogEntry;
use crate::engine::{deploy_codes, difference, sync};
use crate::error::Result;
use crate::keys::UnlockedOrg;
use crate::text;
use crate::ui::shell;
use crate::workspace::Project;

/// The `version` of the document, for the programs that read it.
const FORMAT_VERSION: u32 = 1;

type Texts = BTreeMap<Name, Zeroizing<String>>;

#[derive(Serialize)]
struct Everything<'a> {
    version: u32,
    org: &'a OrgId,
    environments: Vec<Environment>,
    members: Vec<Teammate>,
    deploys: Vec<Deploy>,
    audit: Vec<Event>,
}

#[derive(Serialize)]
struct Environment {
    project: ProjectId,
    name: EnvName,
    removed: bool,
    #[serde(flatten)]
    newest: Contents,
    history: Vec<Step>,
}

#[derive(Serialize)]
struct Contents {
    values: Texts,
    /// The names among `values` whose text has references.
    templates: Vec<Name>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    files: BTreeMap<Name, StoredFile>,
}

#[derive(Serialize)]
struct StoredFile {
    extension: String,
    base64: Zeroizing<String>,
}

impl StoredFile {
    fn of(file: &FileValue) -> Self {
        Self {
            extension: file.extension().to_owned(),
            base64: Zeroizing::new(BASE64_STANDARD.encode(file.expose_bytes())),
        }
    }
}

#[derive(Serialize)]
struct Step {
    #[serde(flatten)]
    entry: LogEntry,
    /// The values that the revision added or changed.
    #[serde(flatten)]
    new: Contents,
}

impl Contents {
    fn of<'a>(values: impl Iterator<Item = (&'a Name, &'a Value)>) -> Self {
        let mut contents = Self {
            values: Texts::new(),
            templates: Vec::new(),
            files: BTreeMap::new(),
        };
        for (name, value) in values {
            if let Some(file) = value.as_file() {
                contents.files.insert(name.clone(), StoredFile::of(file));
                continue;
            }
            contents.values.insert(name.clone(), value.shown());
            if value.is_template() {
                contents.templates.push(name.clone());
            }
        }
        contents
    }

    /// The values that were added or changed. A side that the caller has no key for counts as empty.
    fn new_since(before: Option<&Values>, after: Option<&Values>) -> Self {
        let empty = Values::new();
        let differences = difference::between(before.unwrap_or(&empty), after.unwrap_or(&empty));
        let new_values = differences
            .iter()
            .filter_map(|difference| Some((&difference.name, difference.new.as_ref()?)));
        Self::of(new_values)
    }
}

/// Decrypts the whole history that ends in `head`, oldest first.
fn environment(cx: &Context, access: &UnlockedOrg, head: &Revision) -> Result<Environment> {
    let history = History::up_to(access, head)?;
    let progress = cx.progress("Exporting", Some(history.chain.len()));
    let mut steps = Vec::new();
    // The values of the revision that was read last, or `None` if the caller has no key for it.
    let mut latest = Some(Values::new());
    for revision in &history.chain {
        let opened = history.open(revision)?;
        let values = opened
            .as_ref()
            .map(|opened| opened.variables().values().clone());
        steps.push(Step {
            entry: LogEntry::new(revision, opened.as_ref(), latest.as_ref()),
            new: Contents::new_since(latest.as_ref(), values.as_ref()),
        });
        latest = values;
        progress.step();
    }
    Ok(Environment {
        project: head.env_id.project.clone(),
        name: head.env_id.env.clone(),
        removed: head.removed,
        newest: Contents::of(latest.iter().flatten()),
        history: steps,
    })
}

pub(super) fn json(project: &Project) -> Result<Zeroizing<String>> {
    let access = UnlockedOrg::unlock(project)?;
    let UnlockedOrg { client, org, .. } = &access;
    access.approve(project, Action::Read, access.guards.ids())?;

    // A server that was rolled back would give an export without the newest revisions, so its
    // history is first compared with what this workspace holds.
    sync::verify_workspace(project, &access)?;
    let grant = access.grant()?;
    let is_admin = grant.role >= Role::Admin;
    if grant.scope.is_some() || !is_admin {
        shell::warn("this holds only your environments, and the audit log only for an admin");
    }

    let mut environments = Vec::new();
    for head in &client.all_heads(org)? {
        environments.push(environment(&project.cx, &access, head)?);
    }
    let members = client.roster(org)?.members;
    let deploys = deploy_codes::matching(project, client, |_| true)?;
    let audit = if is_admin {
        client.events_up_to(org, EventFilter::default(), usize::MAX)?
    } else {
        Vec::new()
    };
    let everything = Everything {
        version: FORMAT_VERSION,
        org,
        environments,
        members,
        deploys,
        audit,
    };
    Ok(Zeroizing::new(text::to_json(&everything)))
}
