//! Chooses where this process's values come from.

use std::env;
use std::path::Path;

use capy_core::{KeyFile, Loaded};

use crate::choice::{Age, check_choice};
use crate::embedded::{Embedded, Layout};
use crate::fields::{Fields, Texts, callers_value};
use crate::{Error, checkout, cli, key_file, resolve};

/// Where a deploy code may be given.
const CODE_VARIABLES: [&str; 2] = ["CAPY_DEPLOY_CODE", "CAPY_DEPLOY_CODE_FILE"];

/// What it takes for a changed value to reach the program. Each ends the help of [`stored_in`].
const RESTART: &str = "start the program again";
const REBUILD: &str = "build again";

#[allow(
    missing_docs,
    reason = "only the generated code of release 0.1 calls it"
)]
pub fn load(embedded: &Embedded) -> Result<Fields, Error> {
    load_in(embedded, Layout::default())
}

#[allow(
    missing_docs,
    reason = "only the generated code of release 0.1 calls it"
)]
pub fn load_latest(embedded: &Embedded) -> Result<Fields, Error> {
    load_latest_in(embedded, Layout::default())
}

#[allow(missing_docs, reason = "only generated code calls it")]
pub fn load_in(embedded: &Embedded, layout: Layout) -> Result<Fields, Error> {
    choose(embedded, layout, Age::Embedded)
}

#[allow(missing_docs, reason = "only generated code calls it")]
pub fn load_latest_in(embedded: &Embedded, layout: Layout) -> Result<Fields, Error> {
    choose(embedded, layout, Age::Latest)
}

pub(crate) fn named_environment() -> Option<String> {
    let named = env::var_os("CAPY_ENV").filter(|name| !name.is_empty());
    named.map(|name| name.to_string_lossy().into_owned())
}

/// What an outer `cargo capy` has put in this process, if it is of this program's project.
pub(crate) fn loaded_for(embedded: &Embedded) -> Option<Loaded> {
    Loaded::of_process().filter(|loaded| loaded.id.project.as_str() == embedded.project)
}

fn choose(embedded: &Embedded, layout: Layout, age: Age) -> Result<Fields, Error> {
    let fields = from_first_source(embedded, layout, age)?;
    if loaded_for(embedded).is_some() {
        return Ok(fields.loaded());
    }
    Ok(fields)
}

/// Tries each source of values, in the order that the crate's documentation gives.
fn from_first_source(embedded: &Embedded, layout: Layout, age: Age) -> Result<Fields, Error> {
    let mut wanted = named_environment();
    if let Some(loaded) = loaded_for(embedded) {
        let loaded_env = loaded.id.env.as_str();
        refuse_other_environment(wanted.as_deref(), loaded_env)?;
        let is_for_this_package = loaded
            .package
            .as_ref()
            .is_none_or(|package| package == embedded.package);
        if is_for_this_package {
            return Ok(stored_in(loaded_env, Texts::new(), RESTART));
        }
        wanted = Some(loaded_env.to_owned());
    }
    let wanted = wanted.as_deref();
    if let Some(env) = wanted {
        resolve::refuse_exported(embedded, env)?;
    }
    let project_dir = checkout::project_dir(embedded, layout);
    let project_dir = project_dir.as_deref();

    #[cfg(feature = "deploy")]
    if let Some((key, variables)) = crate::deploy::open(embedded, wanted, age)? {
        let then = match age {
            Age::Embedded => REBUILD,
            Age::Latest => RESTART,
        };
        let texts = resolve::with_overrides(embedded, layout, variables, &key, project_dir)?;
        return Ok(stored_in(key.id().env.as_str(), texts, then));
    }
    if let Some(fields) = from_key_file(embedded, layout, wanted, project_dir, age)? {
        return Ok(fields);
    }
    if process_has_every_secret(embedded, project_dir) {
        return Ok(from_process("correct the variable"));
    }
    match project_dir {
        Some(project_dir) => from_checkout(embedded, layout, wanted, project_dir),
        None => Ok(without_key(embedded)),
    }
}

/// Keeps two environments from mixing. The values that `cargo capy` has put in the process count as
/// the caller's, so they would win over those of the environment that `CAPY_ENV` names.
fn refuse_other_environment(named: Option<&str>, loaded: &str) -> Result<(), Error> {
    match named {
        Some(named) if named != loaded => Err(Error::new(
            format!(
                "CAPY_ENV asks for {named}, but `cargo capy` has put the values of {loaded} in this process"
            ),
            format!("pass --env {named} to `cargo capy` instead"),
        )),
        _ => Ok(()),
    }
}

/// Gives nothing if there is no key file.
fn from_key_file(
    embedded: &Embedded,
    layout: Layout,
    wanted: Option<&str>,
    project_dir: Option<&Path>,
    age: Age,
) -> Result<Option<Fields>, Error> {
    let current_dir = Path::new("");
    let mut dirs = vec![current_dir];
    dirs.extend(project_dir);
    let Some(file) = KeyFile::find(&dirs).map_err(Error::from_core)? else {
        return Ok(None);
    };
    let (environment, key) = key_file::select(embedded, &file)?;
    let what = format!("the key in {}", file.origin());
    check_choice(wanted, environment.name, &what)?;
    if age == Age::Latest {
        resolve::warn(format_args!(
            "a key file reaches no server, so these are the values of revision {}, from the build",
            environment.seq
        ));
    }
    let texts =
        resolve::with_overrides(embedded, layout, environment.open(&key)?, &key, project_dir)?;
    Ok(Some(stored_in(environment.name, texts, REBUILD)))
}

fn process_has_every_secret(embedded: &Embedded, project_dir: Option<&Path>) -> bool {
    // An optional secret that may have a stored value must not turn into `None` for want of a key.
    let has_no_stored_value = |name: &str| project_dir.is_none() && !embedded.has(name);
    embedded.wanted.iter().all(|(name, is_optional)| {
        callers_value(name).is_some() || (*is_optional && has_no_stored_value(name))
    })
}

fn from_process(help: &str) -> Fields {
    let place = "the process's environment";
    Fields::new(Texts::new(), place.into(), help.into())
}

fn has_deploy_code() -> bool {
    CODE_VARIABLES
        .iter()
        .any(|name| env::var_os(name).is_some())
}

/// Reads a working copy that is in plaintext, and otherwise asks the CLI. Without the `deploy`
/// feature, it is also the CLI that uses a deploy code.
fn from_checkout(
    embedded: &Embedded,
    layout: Layout,
    wanted: Option<&str>,
    project_dir: &Path,
) -> Result<Fields, Error> {
    let env = if has_deploy_code() {
        wanted.unwrap_or("the code's environment")
    } else {
        let env = wanted.unwrap_or("dev");
        if let Some((file, variables)) = checkout::plaintext(project_dir, layout, env, embedded) {
            let texts = resolve::texts(&variables)?;
            return Ok(Fields::new(texts, file, "correct that file".into()));
        }
        env
    };
    let texts = cli::values(project_dir, wanted, embedded)?;
    Ok(stored_in(env, texts, RESTART))
}

/// Fields that are bound to fail, with an error that also lists each secret which the process lacks.
fn without_key(embedded: &Embedded) -> Fields {
    let help = if has_deploy_code() && !cfg!(feature = "deploy") {
        "to take the deploy code itself, the program must be built with capy-runtime's `deploy` feature; or set CAPY_KEY_FILE"
    } else if let Some(help) = KeyFile::help_under_systemd() {
        help
    } else if cfg!(feature = "deploy") {
        "set CAPY_DEPLOY_CODE to a deploy code, or CAPY_KEY_FILE to the path of a key file"
    } else {
        "set CAPY_KEY_FILE to the path of a key file, or start the program with `cargo capy exec`"
    };
    let problem = format!(
        "there is no key for any embedded environment ({})",
        embedded.environment_names()
    );
    from_process(help).with_problem(&problem)
}

/// Fields from an environment's stored values. `then` says how a changed value reaches the program.
pub(crate) fn stored_in(environment: &str, texts: Texts, then: &str) -> Fields {
    let help =
        format!("change a stored value with `cargo capy set NAME --env {environment}`, and {then}");
    Fields::new(texts, environment.into(), help)
}
