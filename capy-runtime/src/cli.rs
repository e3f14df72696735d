//! Asks `cargo-capy __values` for a package's values. `docs/formats.md` specifies that command.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use capy_core::TAKES_FILES_VARIABLE;
use zeroize::Zeroizing;

use crate::Error;
use crate::embedded::Embedded;
use crate::fields::{Stored, Texts};

/// The exit code for a command line that the CLI does not understand.
const USAGE_EXIT_CODE: i32 = 2;
const DEFAULT_HELP: &str = "run `cargo capy status`";

/// Asks for the package's values, resolved as `exec` would.
pub(crate) fn values(
    project_dir: &Path,
    environment: Option<&str>,
    embedded: &Embedded,
) -> Result<Texts, Error> {
    let env_flag = environment.map(|environment| format!("--env={environment}"));
    let mut arguments = vec!["__values"];
    arguments.extend(env_flag.as_deref());
    arguments.push("--");
    arguments.extend(embedded.wanted.iter().map(|(name, _)| name));

    let output = run(project_dir, &arguments)?;
    let stdout = Zeroizing::new(output.stdout);
    if !output.status.success() {
        let failure = std::str::from_utf8(&stdout).ok().and_then(Failure::parse);
        let stderr = String::from_utf8_lossy(&output.stderr);
        return Err(explain(environment, output.status.code(), failure, &stderr));
    }
    // This passes on the CLI's warnings. If stderr is closed, there is nobody to tell.
    let _ = io::stderr().write_all(&output.stderr);
    parse_values(&stdout).ok_or_else(|| {
        Error::new(
            "the answer of `cargo capy` is malformed",
            "install it again",
        )
    })
}

/// Reads `NAME=text\0` for a text, and `NAME:length\0` and then the bytes for a file.
fn parse_values(mut records: &[u8]) -> Option<Texts> {
    let mut texts = Texts::new();
    while !records.is_empty() {
        let end = records.iter().position(|byte| *byte == 0)?;
        let record = std::str::from_utf8(&records[..end]).ok()?;
        records = &records[end + 1..];
        if let Some((name, text)) = record.split_once('=') {
            texts.push_back((name.to_owned(), Stored::text(text)));
            continue;
        }
        let (name, length) = record.split_once(':')?;
        let (bytes, rest) = records.split_at_checked(length.parse().ok()?)?;
        texts.push_back((name.to_owned(), Stored::file(bytes)));
        records = rest;
    }
    Some(texts)
}

/// The record that the CLI prints on stdout when it fails. Releases up to 0.1.1 print none.
struct Failure<'a> {
    cause: &'a str,
    help: Option<&'a str>,
    details: Vec<&'a str>,
}

impl<'a> Failure<'a> {
    fn parse(stdout: &'a str) -> Option<Self> {
        let fields: Vec<&str> = stdout.split_terminator('\0').collect();
        let ["error", cause, help, ref details @ .., "end"] = fields[..] else {
            return None;
        };
        Some(Self {
            cause,
            help: Some(help).filter(|help| !help.is_empty()),
            details: details.to_vec(),
        })
    }

    /// How many lines at the end of stderr say the same as this record.
    fn lines_on_stderr(&self) -> usize {
        1 + self.details.len() + usize::from(self.help.is_some())
    }
}

/// The error for a call that gave no values. What it takes from stderr, it shows without reading it.
fn explain(
    environment: Option<&str>,
    exit_code: Option<i32>,
    failure: Option<Failure<'_>>,
    stderr: &str,
) -> Error {
    let mut lines: Vec<&str> = stderr
        .lines()
        .map(str::trim_ascii)
        .filter(|line| !line.is_empty())
        .collect();
    let help = match failure {
        Some(failure) => {
            // The lines before the error are warnings, which may explain it.
            lines.truncate(lines.len().saturating_sub(failure.lines_on_stderr()));
            lines.push(failure.cause);
            lines.extend(failure.details);
            failure.help.unwrap_or(DEFAULT_HELP)
        }
        None if exit_code == Some(USAGE_EXIT_CODE) => {
            "cargo-capy is older than capy-runtime; upgrade it"
        }
        None => DEFAULT_HELP,
    };
    let wanted = environment.unwrap_or("the values");
    let mut problems = vec![format!("`cargo capy` could not unlock {wanted}")];
    problems.extend(lines.into_iter().map(str::to_owned));
    Error::listing(problems, help)
}

fn run(project_dir: &Path, arguments: &[&str]) -> Result<Output, Error> {
    for program in programs_to_try() {
        let output = Command::new(program)
            .arg("--color=never")
            .arg("--manifest-path")
            .arg(project_dir)
            .args(arguments)
            .env(TAKES_FILES_VARIABLE, "1")
            .stdin(Stdio::null())
            .output();
        match output {
            Ok(output) => return Ok(output),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => {
                let problem = format!("cannot run cargo-capy: {error}");
                return Err(Error::new(problem, "install it again"));
            }
        }
    }
    Err(Error::new(
        "this program is in its checkout, but cargo-capy is not installed",
        "install it, or write a .env of your own in plaintext, or set every secret in the environment, with the empty string for an optional one",
    ))
}

fn programs_to_try() -> Vec<PathBuf> {
    let mut programs = vec![PathBuf::from("cargo-capy")];
    // An IDE that was started from a menu often lacks Cargo's folder in its PATH.
    if let Some(cargo_home) = cargo_home() {
        programs.push(cargo_home.join("bin/cargo-capy"));
    }
    programs
}

#[allow(deprecated, reason = "`home_dir` is deprecated only before Rust 1.87")]
fn cargo_home() -> Option<PathBuf> {
    match env::var_os("CARGO_HOME") {
        Some(dir) => Some(dir.into()),
        None => Some(env::home_dir()?.join(".cargo")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The error's lines after the two that every such error starts with.
    fn shown(exit_code: i32, stdout: &str, stderr: &str) -> Vec<String> {
        let error = explain(None, Some(exit_code), Failure::parse(stdout), stderr).to_string();
        error.lines().skip(2).map(str::to_owned).collect()
    }

    #[test]
    fn record_gives_the_cause_details_and_help_after_any_warnings() {
        let stderr = "warning: w\nerror: cause\n  - detail\n  help: fix\n";
        assert_eq!(
            shown(2, "error\0cause\0fix\0detail\0end\0", stderr),
            ["  - warning: w", "  - cause", "  - detail", "  help: fix"]
        );
        assert_eq!(
            shown(1, "error\0cause\0\0end\0", "error: cause\n"),
            ["  - cause", "  help: run `cargo capy status`"]
        );
    }

    #[test]
    fn without_a_record_stderr_is_shown_and_a_usage_error_advises_an_upgrade() {
        assert_eq!(
            shown(4, "", "error: cause\n  help: fix\n"),
            [
                "  - error: cause",
                "  - help: fix",
                "  help: run `cargo capy status`"
            ]
        );
        assert_eq!(
            shown(2, "", "error: cause\n"),
            [
                "  - error: cause",
                "  help: cargo-capy is older than capy-runtime; upgrade it"
            ]
        );
    }
}
