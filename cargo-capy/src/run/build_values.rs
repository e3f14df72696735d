//! What a build script or a macro gets when it loads a working copy. Whatever it reads can end up in
//! `target/` or in the binary, so that is only the `public` and the `build-env` names, and no file.

use std::collections::BTreeSet;

use capy_core::{EnvName, Name, Precedence, Resolved, Value, Values, without_files};

use super::program::resolve_values;
use crate::context::named_or_capy_env;
use crate::engine::reading::{ReadKeys, Reader, ValueFiles};
use crate::error::Result;
use crate::keys::{KeySource, LazyOrg};
use crate::workspace::Project;

/// The variable by which a Cargo command of Capy's names the environment that it builds for. The
/// process then has that environment's `build-env` values already.
pub(crate) const BUILD_ENV: &str = "CAPY_BUILD_ENV";

/// The environment that dev's working copy stands for in this build, if one was chosen.
pub(crate) fn chosen_env() -> Result<Option<EnvName>> {
    match env_of_cargo_command() {
        Some(env) => Ok(Some(env)),
        None => named_or_capy_env(None),
    }
}

fn env_of_cargo_command() -> Option<EnvName> {
    std::env::var(BUILD_ENV).ok()?.parse().ok()
}

pub(crate) struct BuildValues {
    project: Project,
    env: EnvName,
    /// The names that the build gets, in the order of the files.
    pub(crate) names: Vec<Name>,
    /// Their values, and those that they may refer to.
    values: Values,
}

impl BuildValues {
    /// It unlocks only for a value that it cannot have otherwise. Without a key it leaves that out,
    /// since most builds need none.
    pub(crate) fn read(project: &Project, env: &EnvName) -> Result<Self> {
        let files = ValueFiles::for_program(project, env)?;
        let mut seen = BTreeSet::new();
        let mut names = Vec::from_iter(
            files
                .names_in_order()
                .filter(|name| seen.insert(*name))
                .cloned(),
        );
        let all_names = BTreeSet::from_iter(names.clone());
        let personal = files.personal_names();
        let build_env = project.settings.build_env(env);
        let readable = project.readable(env);
        names.retain(|name| build_env.contains(name) || readable.lists(name));

        // A public name that the working copy has encrypted holds a secret, so no key is spent on it.
        let hidden = files.encrypted_in_working_copy();
        names.retain(|name| build_env.contains(name) || !hidden.contains(name));

        let given = given_by_cargo_command(env, &build_env);
        let mut values = files.plaintext();
        values.extend(given.clone());
        let is_complete = names.iter().all(|name| is_whole(name, &values, &all_names));
        if !is_complete && let Some(unlocked) = unlock(project, env, files) {
            values = without_files(&unlocked);
            values.extend(given);
        }
        names.retain(|name| is_whole(name, &values, &all_names));

        let is_shown = |name: &Name, value: &Value| {
            readable.shows(name, value) || (readable.tolerates(name) && !personal.contains(name))
        };
        let mut shown = values.clone();
        shown.retain(|name, value| build_env.contains(name) || is_shown(name, value));
        // A public value must not bring a secret along by referring to it.
        names.retain(|name| build_env.contains(name) || is_whole(name, &shown, &all_names));

        Ok(Self {
            project: project.clone(),
            env: env.clone(),
            names,
            values,
        })
    }

    pub(crate) fn resolve(&self, precedence: Precedence) -> Result<Resolved> {
        resolve_values(
            &self.project,
            &self.env,
            &self.values,
            &|name| std::env::var_os(name),
            precedence,
        )
    }
}

fn given_by_cargo_command(env: &EnvName, build_env: &BTreeSet<Name>) -> Values {
    let mut given = Values::new();
    if env_of_cargo_command().as_ref() != Some(env) {
        return given;
    }
    for name in build_env {
        let text = capy_core::callers_value(&|name| std::env::var_os(name), name.as_str());
        if let Some(text) = text.and_then(|text| text.into_string().ok())
            && let Ok(value) = Value::literal(&text)
        {
            given.insert(name.clone(), value);
        }
    }
    given
}

/// Whether `values` has `name`, and each of the project's variables that it refers to, however indirectly.
fn is_whole(name: &Name, values: &Values, all_names: &BTreeSet<Name>) -> bool {
    let mut seen = BTreeSet::new();
    let mut pending = vec![name];
    while let Some(name) = pending.pop() {
        let Some(value) = values.get(name) else {
            return false;
        };
        if seen.insert(name) {
            pending.extend(
                value
                    .references()
                    .into_iter()
                    .filter_map(|to| all_names.get(to)),
            );
        }
    }
    true
}

/// A build never asks for an approval, since any dependency's build script could be the one that asks.
fn unlock(project: &Project, env: &EnvName, files: ValueFiles) -> Option<Values> {
    if project.has_seen_guard(env) {
        return None;
    }
    let read = KeySource::choose(project, Some(env)).and_then(|key_source| {
        let mut access = LazyOrg::default();
        let reader = Reader::new(project, files, ReadKeys::Unlock(key_source, &mut access))?;
        let mut values = reader.values()?;
        values.extend(reader.personal()?);
        Ok(values)
    });
    match read {
        Ok(values) => Some(values),
        Err(failure) if project.holds_key() => {
            project.cx.warn(format_args!(
                "this build gets no encrypted value: {}; {}",
                failure.cause, failure.help
            ));
            None
        }
        Err(_) => None,
    }
}
