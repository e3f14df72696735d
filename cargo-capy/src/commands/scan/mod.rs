//! `scan`: finds the project's real values in the tree, the index or git's history.

mod findings;
mod old_news;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use capy_core::EnvName;
use clap::Args;

use crate::context::Context;
use crate::engine::secrets::{Secret, secrets};
use crate::error::{Error, Result};
use crate::keys::Offline;
use crate::leaks::{DotenvRule, Finding, Needles, Owner, Search, one_for_each_line};
use crate::ui::options::{Format, examples};
use crate::ui::shell;
use crate::workspace::{Before, Exempt, FileKind, Project, hooks};
use crate::{git, text};

pub(crate) const EXAMPLES: &str = examples!["cargo capy scan --history"];

#[derive(Args, Default)]
pub(crate) struct Opts {
    /// Files or folders [default: all of the repository that git does not ignore]
    #[arg(value_name = "PATH", conflicts_with_all = ["staged", "history"])]
    paths: Vec<PathBuf>,
    /// The files that the next commit adds or changes, as the index has them
    #[arg(long, conflicts_with = "history")]
    staged: bool,
    /// Every commit of every branch, with its message, and for earlier values too
    #[arg(long)]
    history: bool,
    #[command(flatten)]
    format: Format,
}

/// Where a scan looks.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Target {
    Files,
    Staged,
    History,
}

impl Opts {
    fn target(&self) -> Target {
        if self.staged {
            Target::Staged
        } else if self.history {
            Target::History
        } else {
            Target::Files
        }
    }
}

impl Target {
    fn describe(self) -> &'static str {
        match self {
            Self::Files => "the files",
            Self::Staged => "the staged files",
            Self::History => "git's history",
        }
    }

    /// What to do about leaks that were found there.
    fn help(self) -> &'static str {
        match self {
            Self::Files => {
                "take each out, or have git ignore the file; in Cargo.toml, `never-secret` lists values that are no secret, and `exempt` paths such as fixtures"
            }
            Self::Staged => {
                "take each out and `git add` again, or `git rm --cached` a .env file; in Cargo.toml, `never-secret` lists values that are no secret, and `exempt` paths such as fixtures"
            }
            Self::History => {
                "change each value at its provider, since every clone keeps the history"
            }
        }
    }
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    scan(&Project::open(cx)?, cx.env(), opts)
}

/// `__pre-commit`, which installed hooks rely on. Git runs it in the repository's root.
pub(crate) fn pre_commit(cx: &Context) -> Result<()> {
    let top = std::env::current_dir().map_err(|error| Error::io("find", Path::new("."), &error))?;
    let staged = Opts {
        staged: true,
        ..Opts::default()
    };
    for project in hooks::guarded(cx, &top).map_err(mention_no_verify)? {
        scan(&project, None, &staged).map_err(mention_no_verify)?;
    }
    Ok(())
}

fn mention_no_verify(failure: Error) -> Error {
    let help = format!(
        "{}; `git commit --no-verify` commits without this scan",
        failure.help
    );
    Error { help, ..failure }
}

fn scan(project: &Project, only: Option<&EnvName>, opts: &Opts) -> Result<()> {
    let target = opts.target();
    let repository = git::repository_root(project.workspace_dir());
    if repository.is_none() && target != Target::Files {
        return Err(Error::failed(
            "this workspace is not in a git repository",
            "leave out --staged and --history",
        ));
    }
    // The commit hook scans the staged files, and a lease lets its holder commit offline.
    let offline = match target {
        Target::Staged => Offline::UseLeases,
        Target::Files | Target::History => Offline::Fail,
    };
    let secrets = secrets(project, only, offline, opts.history)?;

    let top = repository.unwrap_or(project.workspace_dir());
    let found = search(project, top, &secrets, opts)?;

    findings::print(&found, &opts.format)?;
    findings::propose_public(&secrets, &found);
    if !found.is_empty() {
        let leaks = text::counted(found.len(), "leak");
        let cause = format!("found {leaks} in {}", target.describe());
        return Err(Error::failed(cause, target.help()));
    }
    report_clean(target, &secrets);
    Ok(())
}

/// Gives the findings in order, each once.
fn search(project: &Project, top: &Path, secrets: &[Secret], opts: &Opts) -> Result<Vec<Finding>> {
    let target = opts.target();
    let texts = secrets.iter().enumerate().map(|(id, secret)| {
        let owner = Owner {
            name: secret.name.clone(),
            is_part: secret.is_part,
            is_earlier: secret.is_earlier,
            id,
        };
        (owner, secret.text.as_str(), secret.file.as_ref())
    });
    let exempt = Exempt::of(&project.location.root)?;
    let adoption = LazyLock::new(|| Before::adoption(project.workspace_dir()));
    let contents_before = |path: &Path| {
        let contents = adoption.as_ref()?.contents_of(path)?;
        // A real key that such a file has always had is a leak in the history, and only there.
        Some(if target == Target::History {
            Vec::new()
        } else {
            contents
        })
    };
    let search = Search {
        cx: &project.cx,
        needles: Needles::with_files(texts),
        rule_for: &|path| rule_for(project, path, contents_before),
        // Paths that the user names are read even if the settings exempt them.
        is_exempt: &|path| opts.paths.is_empty() && exempt.covers(path),
        top,
    };
    let mut found = match target {
        Target::Files => search.tree(&opts.paths)?,
        Target::Staged => search.staged()?,
        Target::History => search.history()?,
    };
    old_news::set_aside(project, target, secrets, &mut found)?;
    one_for_each_line(&mut found);
    Ok(found)
}

/// What a `.env` file may show in plaintext, or `None` for a file that need not be encrypted.
fn rule_for(
    project: &Project,
    path: &Path,
    contents_before: impl Fn(&Path) -> Option<Vec<u8>>,
) -> Option<DotenvRule> {
    let kind = FileKind::of_path(path)?;
    let name = path.file_name()?.to_str()?;
    if let Some((owner, env)) = project.owner_of(path) {
        return Some(DotenvRule::WorkingCopy(owner.readable(&env)));
    }
    let is_dotenv = name == ".env" || name.starts_with(".env.");
    if !is_dotenv || kind == FileKind::Template || project.lists_as_template(path) {
        return None;
    }
    Some(match contents_before(path) {
        Some(contents) => DotenvRule::FromBefore(contents),
        None => DotenvRule::Stray(project.readable_everywhere()),
    })
}

fn report_clean(target: Target, secrets: &[Secret]) {
    let (earlier, present): (Vec<_>, Vec<_>) = secrets
        .iter()
        .filter(|secret| !secret.is_part)
        .partition(|secret| secret.is_earlier);
    let mut sought = text::counted(present.len(), "present value");
    if target == Target::History {
        sought += &format!(" and {}", text::counted(earlier.len(), "earlier one"));
    }
    let place = target.describe();
    shell::status(
        "Scanned",
        format_args!("{place} for {sought}, and found none"),
    );
}
