//! `list --long`: when and by whom each of the server's values last changed.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::workspace::Declarations;
use capy_core::{EnvName, Name};
use serde::Serialize;

use crate::engine::ages::{self, Archive, Dated, Stamp, State};
use crate::engine::sync::{self, Change, Env, Files, OnRollback};
use crate::error::Result;
use crate::keys::{LazyOrg, UnlockedOrg};
use crate::ui::options::Format;
use crate::ui::shell;
use crate::workspace::{Project, no_such_env};

#[derive(Serialize)]
struct Row {
    name: Name,
    #[serde(flatten)]
    stamp: Stamp,
    max_age: Option<String>,
    state: Option<State>,
    /// How the working copy differs from the value that is dated.
    unsynced: Option<Change>,
}

pub(super) fn run(
    project: &Project,
    env: &EnvName,
    declared: Option<&Declarations>,
    format: &Format,
) -> Result<()> {
    let mut access = LazyOrg::default();
    access.approve_reads(&[project], env)?;
    let scope = Some(env.clone()).into();
    let mut files = Files::read(project, &scope)?;
    let access = access.get(project)?;
    files.catch_up_with_guards(project, access, &scope)?;
    let envs = files.verify(project, access, OnRollback::Refuse)?;
    // Only dev may be missing on the server, since its first push makes it.
    let exists =
        |found: &&Env<'_>| found.name == *env && (found.live_head().is_some() || env.is_dev());
    let Some(found) = envs.iter().find(exists) else {
        let known = files.lockfile.lockfile.live_sections().map(|(env, _)| env);
        return Err(no_such_env(env, known, "`cargo capy env list` shows them"));
    };

    let rows = rows(project, access, found, declared)?;
    if format.json {
        return shell::json(&rows);
    }
    shell::table(rows.iter().map(Row::cells))
}

fn rows(
    project: &Project,
    access: &UnlockedOrg,
    env: &Env<'_>,
    declared: Option<&Declarations>,
) -> Result<Vec<Row>> {
    let is_wanted = |name: &&Name| declared.is_none_or(|declared| declared.contains_key(*name));
    let mut stored = BTreeSet::new();
    let mut changes = BTreeMap::new();
    if let Some(revision) = env.live_head() {
        stored.extend(
            revision
                .variables()
                .values()
                .keys()
                .filter(is_wanted)
                .cloned(),
        );
        let keys = &env.keys;
        let dated = Dated {
            project,
            keys,
            revision,
        };
        changes = dated.last_changes(Some(Archive::Member(access)), &stored)?;
    }
    let unsynced = BTreeMap::from_iter(sync::changes(project, env));
    let names = BTreeSet::from_iter(stored.iter().chain(unsynced.keys().filter(is_wanted)));

    let limits = project.max_ages(&env.name);
    let mut rows = Vec::new();
    for name in names {
        let change = changes.get(name);
        let limit = limits.get(name).filter(|_| stored.contains(name));
        rows.push(Row {
            name: name.clone(),
            stamp: Stamp::of(change),
            max_age: limit.map(ToString::to_string),
            state: limit.map(|limit| ages::state(change, *limit)),
            unsynced: unsynced.get(name).copied(),
        });
    }
    Ok(rows)
}

impl Row {
    fn cells(&self) -> [String; 4] {
        let mut remarks = Vec::new();
        if let (Some(limit), Some(state)) = (&self.max_age, self.state) {
            remarks.push(match state {
                State::Fresh => format!("max-age {limit}"),
                State::Due => format!("due, max-age {limit}"),
                State::Undated | State::Unchecked => format!("age unknown, max-age {limit}"),
            });
        }
        if let Some(change) = self.unsynced {
            remarks.push(format!("not in sync: {}", change.describe()));
        }
        let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".to_owned());
        [
            self.name.to_string(),
            or_dash(self.stamp.when()),
            or_dash(self.stamp.author.clone()),
            remarks.join("; "),
        ]
    }
}
