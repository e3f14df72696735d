//! What git knows about a checkout.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Command, Stdio};

use capy_core::workspace::normalize;

use crate::error::{Error, Result};

const MAX_QUOTED_LINES: usize = 5;

/// git's output, or `None` if git is missing, fails, or this is no repository. It is only for a
/// question to which no answer is as safe as any.
pub(crate) fn output(dir: &Path, arguments: &[&str]) -> Option<Vec<u8>> {
    run(dir, arguments).ok()
}

/// git's output. The error has git's own words.
pub(crate) fn run(dir: &Path, arguments: &[&str]) -> Result<Vec<u8>> {
    let output = Command::new("git")
        .args(arguments)
        .current_dir(dir)
        .stdin(Stdio::null())
        .output()
        .map_err(|error| {
            Error::failed(
                format!("cannot run git: {error}"),
                "install it, and put it on PATH",
            )
        })?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let said = String::from_utf8_lossy(&output.stderr);
    let lines = said.lines().map(str::trim).filter(|line| !line.is_empty());
    let failure = Error::failed(
        "git fails in this checkout",
        "check that `git status` and `git fsck` work here",
    );
    Err(failure.listing(lines.take(MAX_QUOTED_LINES).map(str::to_owned).collect()))
}

/// Like [`run`], for a list that is empty where there is no repository.
pub(crate) fn list(dir: &Path, arguments: &[&str]) -> Result<Vec<u8>> {
    match repository_root(dir) {
        Some(_) => run(dir, arguments),
        None => Ok(Vec::new()),
    }
}

/// Fails if there is a repository around `dir` of which git cannot say what it tracks.
pub(crate) fn check(dir: &Path) -> Result<()> {
    list(dir, &["ls-files", "--", ".gitignore"]).map(drop)
}

/// The root of the repository around `dir`.
pub(crate) fn repository_root(dir: &Path) -> Option<&Path> {
    dir.ancestors().find(|dir| dir.join(".git").exists())
}

pub(crate) fn tracks(dir: &Path, file: &str) -> bool {
    output(dir, &["ls-files", "--", file]).is_some_and(|listed| !listed.is_empty())
}

pub(crate) fn tracks_path(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    tracks(file.parent().unwrap_or(file), &format!(":(literal){name}"))
}

fn listed(dir: &Path, flags: &[&str], files: &[String]) -> Result<Vec<String>> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let mut arguments = [&["--literal-pathspecs", "ls-files", "-z"], flags, &["--"]].concat();
    arguments.extend(files.iter().map(String::as_str));
    let listed = list(dir, &arguments)?;
    let listed = String::from_utf8_lossy(&listed);
    Ok(listed.split_terminator('\0').map(str::to_owned).collect())
}

/// Those of `files` that git tracks.
pub(crate) fn tracked(dir: &Path, files: &[String]) -> Result<Vec<String>> {
    listed(dir, &[], files)
}

/// Those of `files` that the next `git add --all` would start to track.
pub(crate) fn unignored(dir: &Path, files: &[String]) -> Result<Vec<String>> {
    listed(dir, &["--others", "--exclude-standard"], files)
}

/// Whether a file that is yet to be written lies in a repository that does not ignore it. If git
/// fails, it may.
pub(crate) fn would_add(file: &Path) -> bool {
    let dir = file.parent().unwrap_or(file);
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    repository_root(dir).is_some() && output(dir, &["check-ignore", "--", &name]).is_none()
}

/// The whole name of the branch that the remote calls its default, or else of `main` or `master`.
pub(crate) fn default_branch(dir: &Path) -> Option<String> {
    let candidates = [
        "refs/remotes/origin/HEAD",
        "refs/remotes/origin/main",
        "refs/remotes/origin/master",
        "refs/heads/main",
        "refs/heads/master",
    ];
    candidates
        .into_iter()
        .find_map(|reference| branch_behind(dir, reference))
}

/// The whole name of the branch that `reference` is or points to, if that exists.
fn branch_behind(dir: &Path, reference: &str) -> Option<String> {
    let arguments = [
        "rev-parse",
        "--verify",
        "--quiet",
        "--symbolic-full-name",
        reference,
    ];
    let name = String::from_utf8(output(dir, &arguments)?).ok()?;
    Some(name.trim_end().to_owned())
}

/// The id of the commit that `revision` names, which may be anything that `git rev-parse` takes.
pub(crate) fn commit_of(dir: &Path, revision: &str) -> Result<String> {
    let commit = format!("{revision}^{{commit}}");
    let unknown = Error::failed(
        format!("git has no commit named {revision}"),
        "check the name; a shallow clone may have to fetch more, as with `git fetch --deepen 1`",
    );
    let id = match run(dir, &["rev-parse", "--verify", "--end-of-options", &commit]) {
        Ok(id) => String::from_utf8_lossy(&id).trim_end().to_owned(),
        Err(failure) => {
            // A missing git or repository has its own error, so that the name is not blamed for it.
            run(dir, &["rev-parse", "--git-dir"])?;
            return Err(unknown.listing(failure.details));
        }
    };
    // Git also verifies an exclusion such as `^main`, which names no commit.
    if !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(unknown);
    }
    Ok(id)
}

/// A file as `commit` has it, by its path from `dir`. It is `None` only if the commit's tree lacks
/// the path, since a failure of git must not pass for a file that is absent.
pub(crate) fn file_in(
    dir: &Path,
    commit: &str,
    path: &str,
    max_bytes: usize,
) -> Result<Option<Vec<u8>>> {
    let listed = run(
        dir,
        &[
            "--literal-pathspecs",
            "ls-tree",
            "--long",
            commit,
            "--",
            path,
        ],
    )?;
    let listed = String::from_utf8_lossy(&listed);
    let fields = Vec::from_iter(listed.split_whitespace());
    match fields[..] {
        [] => Ok(None),
        ["100644" | "100755", _, id, size, ..] => {
            if !size.parse().is_ok_and(|size: usize| size <= max_bytes) {
                return Err(Error::failed(
                    format!(
                        "{path} is missing from git's objects, or has more than {max_bytes} bytes"
                    ),
                    "compare another commit",
                ));
            }
            run(dir, &["cat-file", "blob", id]).map(Some)
        }
        _ => Err(Error::failed(
            format!("{path} is a link or a folder"),
            "compare a commit in which it is a file",
        )),
    }
}

/// Those of `files` that any commit on any branch has touched.
pub(crate) fn once_tracked(dir: &Path, files: &[String]) -> Result<Vec<String>> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let mut arguments = vec![
        "--literal-pathspecs",
        "log",
        "--all",
        "--no-show-signature",
        "--no-renames",
        "--format=",
        "--name-only",
        "-z",
        "--",
    ];
    arguments.extend(files.iter().map(String::as_str));
    let touched = list(dir, &arguments)?;
    let touched = String::from_utf8_lossy(&touched);
    let top = repository_root(dir).unwrap_or(dir);
    let touched = BTreeSet::from_iter(touched.split('\0').map(|file| top.join(file)));
    let mut found = files.to_vec();
    found.retain(|file| touched.contains(&normalize(&dir.join(file))));
    Ok(found)
}

/// A pattern for `.gitignore` that matches just this path below the root.
pub(crate) fn literal_pattern(file: &Path) -> String {
    let mut pattern = String::new();
    for part in file {
        pattern.push('/');
        for c in part.to_string_lossy().chars() {
            match c {
                '*' | '?' | '[' | '\\' | ' ' => pattern.extend(['\\', c]),
                c if c.is_control() => pattern.push('?'),
                c => pattern.push(c),
            }
        }
    }
    pattern
}
