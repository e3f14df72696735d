//! Turns stored values into final texts, with the precedence and the warnings of `exec`.

use std::env;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use capy_core::{
    EnvKey, Exported, Precedence, SERVICE_LINK_WARNING, is_service_link, needing_paths,
    resolve_sorted,
};

use crate::embedded::{Embedded, Layout, Variables, put};
use crate::fields::{Stored, Texts, callers_value};
use crate::{Error, checkout};

pub(crate) fn warn(message: impl Display) {
    // If stderr is closed, there is nobody to tell.
    let _ = writeln!(io::stderr(), "warning: {message}");
}

/// Like [`texts`], with the `.local` files over the stored values. Only a program in its own checkout
/// has a `project_dir`, and so such files. None applies to a guarded environment.
pub(crate) fn with_overrides(
    embedded: &Embedded,
    layout: Layout,
    mut variables: Variables,
    key: &EnvKey,
    project_dir: Option<&Path>,
) -> Result<Texts, Error> {
    let env = &key.id().env;
    refuse_exported(embedded, env.as_str())?;
    if let (Some(project_dir), false) = (project_dir, embedded.is_guarded(env)) {
        for file in layout.override_files(env) {
            for (name, value) in checkout::personal_values(project_dir, &file, key, &variables)? {
                let has_replaced = put(&mut variables, name.clone(), value);
                if has_replaced && !env.is_dev() {
                    warn(format_args!("a .local file overrides {name} of {env}"));
                }
            }
        }
    }
    texts(&variables)
}

/// The process's values win over the stored ones, which must not happen if a shell has them from
/// `cargo capy export` for another environment.
pub(crate) fn refuse_exported(embedded: &Embedded, env: &str) -> Result<(), Error> {
    let would_win = embedded
        .wanted
        .iter()
        .any(|(name, _)| callers_value(name).is_some());
    let latest = Exported::of_process()
        .into_iter()
        .rfind(|exported| exported.id.project.as_str() == embedded.project);
    match latest {
        Some(Exported { id, .. }) if would_win && id.env.as_str() != env => Err(Error::new(
            format!(
                "`cargo capy export` has put the values of {} in this process, and they would win over those of {env}",
                id.env
            ),
            format!("start the program with `cargo capy run --env {env}`, or from another shell"),
        )),
        _ => Ok(()),
    }
}

/// Resolves the references. A variable that the process's environment wins is left out.
pub(crate) fn texts(variables: &Variables) -> Result<Texts, Error> {
    let mut sorted: Vec<_> = variables
        .iter()
        .map(|(name, value)| (name, value))
        .collect();
    let with_paths = needing_paths(&sorted);
    let mut files = Texts::new();
    sorted.retain(|(name, value)| {
        let is_text = with_paths.binary_search(name).is_err();
        if !is_text {
            let stored = value.as_file().map_or(Stored::RefersToFile, |file| {
                Stored::file(file.expose_bytes())
            });
            files.push_back((name.to_string(), stored));
        }
        is_text
    });
    let resolved = resolve_sorted(&sorted, &|name| env::var_os(name), Precedence::Caller)
        .map_err(Error::from_core)?;
    for name in &resolved.shadowed {
        if is_service_link(&|name| env::var_os(name), name.as_str()) {
            warn(format_args!("{name} {SERVICE_LINK_WARNING}"));
        }
        // Windows ignores case, so a stored `path` or `username` loses to the system's own variable.
        if cfg!(windows) && env::vars_os().all(|(own, _)| own != name.as_str()) {
            warn(format_args!(
                "Windows takes {name} for a variable of this process in another case, which wins; if they mean different things, rename {name}"
            ));
        }
    }
    for (name, to) in &resolved.unset {
        warn(format_args!(
            "{name} refers to {to}, which is not set here, so that part is empty"
        ));
    }
    Ok(sorted
        .iter()
        .zip(resolved.values)
        .filter_map(|((name, _), text)| Some((name.to_string(), Stored::Text(text?))))
        .chain(files)
        .collect())
}
