//! Hands an environment to a program.

use std::convert::Infallible;
use std::ffi::OsString;
use std::io;
use std::process::Command;

use capy_core::workspace::Declarations;
use capy_core::{Name, Precedence, Resolved, Values, resolve};

use crate::failure::{Exit, Failure, Result};
use crate::shell;

/// Resolves `values` against this process, keeps what a package declares, and reports surprises.
pub(crate) fn environment(
    values: &Values,
    declared: Option<&Declarations>,
    precedence: Precedence,
) -> Result<Resolved> {
    let mut resolved = resolve(values, &|name| std::env::var_os(name), precedence)?;
    if let Some(declared) = declared {
        resolved.values.retain(|name, _| declared.contains_key(name));
        resolved.shadowed.retain(|name| declared.contains_key(name));
        resolved.unset.retain(|(name, _)| declared.contains_key(name));
        let is_missing =
            |name: &Name| !values.contains_key(name) && std::env::var_os(name.as_str()).is_none();
        let required =
            declared.iter().filter(|(_, declaration)| !declaration.optional).map(|(name, _)| name);
        let missing: Vec<&Name> = required.filter(|name| is_missing(name)).collect();
        if !missing.is_empty() {
            let cause = format!(
                "the package requires {}, which this environment lacks",
                shell::list(missing)
            );
            return Err(Exit::Failed.because(
                cause,
                "add each with `cargo capy set NAME`, or declare it `optional = true`",
            ));
        }
    }
    if !resolved.shadowed.is_empty() {
        let names = shell::list(&resolved.shadowed);
        shell::warn(format_args!(
            "your environment already sets {names}, and wins; --override reverses that"
        ));
    }
    warn_of_unset(&resolved);
    Ok(resolved)
}

pub(crate) fn warn_of_unset(resolved: &Resolved) {
    for (name, to) in &resolved.unset {
        shell::warn(format_args!(
            "{name} refers to {to}, which is not set here, so that part is empty"
        ));
    }
}

/// Becomes the program, so that its signals and exit code are this process's own.
pub(crate) fn replace_with(words: &[OsString], environment: &Resolved) -> Result<Infallible> {
    let [program, arguments @ ..] = words else {
        return Err(Exit::Usage.because("no program was given", "put it after `--`"));
    };
    let mut command = Command::new(program);
    command.args(arguments).env_remove("CAPY_DEPLOY_CODE");
    command.envs(environment.values.iter().map(|(name, text)| (name.as_str(), text.as_str())));

    #[cfg(unix)]
    let error = std::os::unix::process::CommandExt::exec(&mut command);
    #[cfg(not(unix))]
    let error = match command.status() {
        Ok(status) => std::process::exit(status.code().unwrap_or(1)),
        Err(error) => error,
    };
    Err(cannot_run(program, &error, environment))
}

fn cannot_run(program: &OsString, error: &io::Error, environment: &Resolved) -> Failure {
    let largest = environment.values.iter().max_by_key(|(_, text)| text.len());
    let help = match (error.kind(), largest) {
        (io::ErrorKind::ArgumentListTooLong, Some((name, text))) => format!(
            "the system limits a program's environment (Linux to 128 KiB a variable); the largest is {name}, at {} KiB, which `cargo capy get {name}` can read",
            text.len() >> 10
        ),
        _ => "check that the program exists, is on PATH and may be run".into(),
    };
    Exit::Failed.because(format!("cannot run {}: {error}", program.display()), help)
}
