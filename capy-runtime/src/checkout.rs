//! A program in its own checkout, which may ask `cargo capy` for its values.

use std::env;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use zeroize::Zeroizing;

use crate::Error;
use crate::embedded::Embedded;
use crate::fields::Texts;

/// The workspace that this program was built in, if it still lies where Cargo put it.
///
/// No path is embedded, which keeps builds reproducible. A copy of the binary has no checkout, even
/// when it is run from within one.
pub(crate) fn own(project: &str) -> Option<PathBuf> {
    let program = env::current_exe().ok()?;
    let cargo_dir = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from);
    let is_doctest = |dir: &Path| {
        dir.file_name().is_some_and(|name| name.to_string_lossy().starts_with("rustdoctest"))
    };
    let is_cargos =
        |dir: &Path| dir.join(".cargo-lock").exists() || (cargo_dir.is_some() && is_doctest(dir));
    if !program.ancestors().skip(1).take(6).any(is_cargos) {
        return None;
    }
    // The target folder may lie outside the checkout, or be shared by several worktrees.
    let starts = [cargo_dir, Some(program), env::current_dir().ok()];
    starts
        .iter()
        .flatten()
        .flat_map(|start| start.ancestors())
        .find(|dir| locks(dir, project))
        .map(Path::to_owned)
}

fn locks(dir: &Path, project: &str) -> bool {
    let mut start = Vec::new();
    let read =
        File::open(dir.join("capy.lock")).and_then(|file| file.take(1024).read_to_end(&mut start));
    // Without its zero bytes, UTF-16 reads as ASCII.
    start.retain(|byte| *byte != 0);
    read.is_ok() && !project.is_empty() && String::from_utf8_lossy(&start).contains(project)
}

/// Asks for the package's values, resolved as `exec` would. They come back as `NAME=value\0`.
pub(crate) fn ask(root: &Path, environment: &str, embedded: &Embedded) -> Result<Texts, Error> {
    let Output { status, stdout, stderr } = run_cli(|command| {
        command.arg("__values").arg("--manifest-path").arg(root.join("Cargo.toml"));
        command.args([&format!("--env={environment}"), "--color=never", "--"]);
        command.args(embedded.wanted.iter().map(|(name, _)| name));
    })?;
    let stdout = Zeroizing::new(stdout);
    let text = std::str::from_utf8(&stdout).ok().filter(|_| status.success());
    let Some(text) = text else {
        let said = String::from_utf8_lossy(&stderr);
        let help = said
            .lines()
            .find_map(|line| line.trim().strip_prefix("help: "))
            .unwrap_or("run `cargo capy status`");
        let causes = said
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty() && !line.starts_with("help: "));
        let causes = causes
            .map(|line| line.trim_start_matches("error: ").trim_start_matches("- ").to_owned());
        let first = format!("`cargo capy` could not unlock {environment}");
        return Err(Error::listing([first].into_iter().chain(causes).collect(), help));
    };
    // Its warnings, such as a shadowed name. With stderr gone there is nobody to tell.
    let _ = io::stderr().write_all(&stderr);
    let pairs = text.split_terminator('\0').filter_map(|pair| pair.split_once('='));
    Ok(pairs.map(|(name, text)| (name.to_owned(), Zeroizing::new(text.to_owned()))).collect())
}

fn run_cli(arguments: impl Fn(&mut Command)) -> Result<Output, Error> {
    // An IDE that was started from a menu often lacks Cargo's folder in its PATH.
    let cargo_home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")));
    for program in [Some("cargo-capy".into()), cargo_home.map(|home| home.join("bin/cargo-capy"))]
        .into_iter()
        .flatten()
    {
        let mut command = Command::new(program);
        arguments(command.stdin(Stdio::null()));
        match command.output() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            other => {
                return other.map_err(|error| {
                    Error::new(format!("cannot run cargo-capy: {error}"), "install it again")
                });
            }
        }
    }
    Err(Error::new(
        "there is no key file, and cargo-capy is not installed",
        "install cargo-capy, or set CAPY_KEY_FILE",
    ))
}
