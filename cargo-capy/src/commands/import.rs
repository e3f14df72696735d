//! `import`: adds the values that another tool printed.

use std::collections::BTreeSet;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use capy_core::wire::Action;
use capy_core::{EnvName, MAX_FILE_BYTES, Name, Values};
use clap::Args;
use zeroize::Zeroizing;

use crate::context::Context;
use crate::engine::copying::Original;
use crate::engine::difference::{self, Difference, Kind};
use crate::engine::reading::Source;
use crate::engine::{history, sync};
use crate::error::{Error, Result};
use crate::formats::{self, Input, Naming, Part, Reading};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::ui::options::{Message, checked, examples};
use crate::ui::prompt::{self, Need};
use crate::ui::{copies, questions, shell};
use crate::workspace::{FileKind, Project};

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy import secrets.yaml --dry-run",
    "cargo capy import base.yaml --prefix APP_ --separator __ --only database.password",
    "sops decrypt --output-type json secrets.yaml | cargo capy import --env production"
];

#[derive(Args)]
pub(crate) struct Opts {
    /// The file [default: stdin]
    file: Option<PathBuf>,
    /// dotenv, json, yaml, toml, or docker for an --env-file [default: by its extension or contents]
    #[arg(long, hide_possible_values = true)]
    format: Option<Input>,
    /// Take the values of this environment, in place of a file
    #[arg(long, value_name = "ENV", conflicts_with_all = ["file", "format", "only", "prefix", "separator", "profile", "quote"], value_parser = checked::<EnvName>)]
    pub(crate) from: Option<EnvName>,
    /// Take only this key or table, as in database.password; may be repeated
    #[arg(long, value_name = "KEY")]
    only: Vec<String>,
    /// Start each name with this, as in APP_, and write the keys in capitals
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
    /// Join nested keys with this, as in __, and write them in capitals [default: _]
    #[arg(long, value_name = "TEXT")]
    separator: Option<String>,
    /// Take this table, laid over `default` and under `global`, as Rocket does
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// With `figment`, quote the values that it and Rocket would change, such as 007
    #[arg(long, value_name = "READER", hide_possible_values = true)]
    quote: Option<Quote>,
    /// Add only the names that are new
    #[arg(long)]
    keep_existing: bool,
    /// Show what would change, and push nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    message: Message,
}

#[derive(Clone, Copy, clap::ValueEnum, Eq, PartialEq)]
enum Quote {
    /// figment and Rocket, which read 007 as 7 and [a] as a list
    Figment,
}

impl Opts {
    fn reading(&self) -> Result<Reading> {
        let starts_name = |prefix: &str| format!("{prefix}A").parse::<Name>();
        if let Some(Err(invalid)) = self.prefix.as_deref().map(starts_name) {
            return Err(Error::usage(
                format!("--prefix cannot start a name: {invalid}"),
                invalid.help(),
            ));
        }
        let is_separator = |text: &str| !text.is_empty() && text.chars().all(|c| "_.-".contains(c));
        if !self.separator.as_deref().is_none_or(is_separator) {
            return Err(Error::usage(
                "--separator cannot stand between the keys in a name",
                "make it of `_`, `.` and `-`, as in __",
            ));
        }
        Ok(Reading {
            format: self.format,
            part: Part {
                profile: self.profile.clone(),
                only: self.only.clone(),
            },
            naming: Naming {
                prefix: self.prefix.clone(),
                separator: self.separator.clone(),
                quotes_for_figment: self.quote == Some(Quote::Figment),
            },
        })
    }
}

/// Room for any usual input, since a buffer that grows leaves copies of the plaintext behind.
const INITIAL_BUFFER_BYTES: usize = 1 << 20;

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    match &opts.from {
        Some(source) => from_environment(cx, opts, source),
        None => from_file(cx, opts),
    }
}

fn from_environment(cx: &Context, opts: &Opts, source: &EnvName) -> Result<()> {
    let project = Project::open(cx)?;
    let env = cx.env_or_dev();
    project.as_member()?;
    let access = UnlockedOrg::unlock(&project)?;
    let mut original = Original::read(&project, &access, source, &env)?;
    let Some(review) = review(&project, &access, &original.values, opts)? else {
        return Ok(());
    };
    let is_copied = |name: &Name| {
        review
            .differences
            .iter()
            .any(|difference| difference.name == *name)
    };
    original.values.retain(|name, _| is_copied(name));
    copies::confirm(&project, &access, &original, &review.present, &env)?;
    push(&project, access, &review.differences, opts)
}

fn from_file(cx: &Context, opts: &Opts) -> Result<()> {
    let reading = opts.reading()?;
    let project = Project::open(cx)?;
    let env = cx.env_or_dev();
    project.as_member()?;
    let file = opts.file.as_deref().filter(|file| *file != Path::new("-"));
    if let Some(file) = file {
        confirm_other_environment(&project, file)?;
    }
    let origin = formats::Origin { file, env: &env };
    let stored = Source::find(&project, &env).ok();
    let stored_names = stored.iter().flat_map(Source::names);
    let stored_names = BTreeSet::from_iter(stored_names.map(Name::as_str));
    let is_stored = |name: &str| stored_names.contains(name);
    let imported = formats::read(cx, &read_input(file)?, origin, &reading, &is_stored)?;

    let access = UnlockedOrg::unlock(&project)?;
    let Some(review) = review(&project, &access, &imported, opts)? else {
        return Ok(());
    };
    push(&project, access, &review.differences, opts)?;
    if let Some(file) = file {
        warn_of_plaintext(file, &project.working_copy_path(&env));
    }
    Ok(())
}

/// Guards against a forgotten `--env`, which would put production's values where all of dev's readers get them.
fn confirm_other_environment(project: &Project, file: &Path) -> Result<()> {
    let cx = &project.cx;
    if cx.env().is_some() {
        return Ok(());
    }
    let path = dunce::canonicalize(file).ok();
    let owner = path.and_then(|path| project.owner_of(&path));
    let Some((_, env)) = owner.filter(|(_, env)| !env.is_dev()) else {
        return Ok(());
    };
    shell::warn(format_args!(
        "{} is the file of {env}, and without --env its values go to dev",
        file.display()
    ));
    if !prompt::confirm("Import them into dev?", cx.yes, Need::YesInTerminal)? {
        return Err(Error::needs_decision(
            "nothing was imported",
            format!("pass --env {env}"),
        ));
    }
    Ok(())
}

/// What the environment holds, and what an import changes in it.
struct Review {
    present: Values,
    differences: Vec<Difference>,
}

/// Shows the names that would change. Gives nothing if there is nothing to push.
fn review(
    project: &Project,
    access: &UnlockedOrg,
    imported: &Values,
    opts: &Opts,
) -> Result<Option<Review>> {
    let env = project.cx.env_or_dev();
    let action = if opts.dry_run {
        Action::Read
    } else {
        Action::Change
    };
    access.approve_env(project, action, &env)?;
    let present = history::present_values(project, access, &env)?;
    let differences = changes_to_push(&present, imported, opts);
    if differences.is_empty() {
        shell::status(
            "Fresh",
            format_args!("{env} already has all {} of the names", imported.len()),
        );
        return Ok(None);
    }
    shell::lines(&differences)?;
    if opts.dry_run {
        shell::status("Dry run", "nothing was pushed");
        return Ok(None);
    }
    Ok(Some(Review {
        present,
        differences,
    }))
}

fn push(
    project: &Project,
    access: UnlockedOrg,
    differences: &[Difference],
    opts: &Opts,
) -> Result<()> {
    let env = project.cx.env_or_dev();
    confirm_overwriting(&project.cx, &env, differences)?;
    let permit = project.permit_writes(project.as_member()?)?;
    let message = opts.message.text.clone();
    sync::push_reviewed(
        &permit,
        project,
        &mut Some(access).into(),
        &env,
        differences,
        message,
        questions::ask,
    )
}

/// Reads `file`, or else stdin. It need not be a regular file, since `<(sops decrypt …)` is a pipe.
fn read_input(file: Option<&Path>) -> Result<Zeroizing<Vec<u8>>> {
    let failed = |error| Error::io("read", file.unwrap_or(Path::new("standard input")), &error);
    let input: Box<dyn Read> = match file {
        Some(file) => Box::new(std::fs::File::open(file).map_err(failed)?),
        None if std::io::stdin().is_terminal() => {
            return Err(Error::usage(
                "there is nothing to import",
                "name a file, or pipe one in",
            ));
        }
        None => Box::new(std::io::stdin()),
    };
    let mut bytes = Zeroizing::new(Vec::with_capacity(INITIAL_BUFFER_BYTES));
    input
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(failed)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Error::failed(
            "the input passes the limit of 16 MiB",
            "check that it is the right file",
        ));
    }
    Ok(bytes)
}

/// An import adds names and may change values, but it never removes a name.
fn changes_to_push(present: &Values, imported: &Values, opts: &Opts) -> Vec<Difference> {
    let mut differences = difference::between(present, imported);
    let differing = text::list(difference::names(&differences, Kind::Changed));
    if opts.keep_existing && !differing.is_empty() {
        shell::note(format_args!(
            "keeping the present values of {differing}, which differ"
        ));
    }
    differences.retain(|difference| match difference.kind() {
        Kind::Added => true,
        Kind::Changed => !opts.keep_existing,
        Kind::Removed => false,
    });
    differences
}

fn confirm_overwriting(cx: &Context, env: &EnvName, differences: &[Difference]) -> Result<()> {
    let overwritten = difference::names(differences, Kind::Changed);
    if overwritten.is_empty() {
        return Ok(());
    }
    let what = format!("{} in {env}", text::list(&overwritten));
    if !prompt::confirm(&format!("Overwrite {what}?"), cx.yes, Need::YesBesidePipe)? {
        return Err(Error::needs_decision(
            format!("this would overwrite {what}, so nothing was pushed"),
            "pass --yes to overwrite, or --keep-existing to add only the new names",
        ));
    }
    Ok(())
}

/// The imported file keeps its plaintext, unless it is a pipe, or the working copy that the push rewrote.
fn warn_of_plaintext(imported: &Path, working_copy: &Path) {
    if !imported.is_file() || imported.canonicalize().ok() == working_copy.canonicalize().ok() {
        return;
    }
    // Any file but a `.env` may be a program's configuration, as Rocket.toml is, and hold settings that it needs.
    let is_dotenv = FileKind::of_path(imported).is_some_and(|kind| kind != FileKind::Template);
    let advice = if is_dotenv {
        "delete it"
    } else {
        "take the secrets out of it, once nothing reads them from there"
    };
    shell::warn(format_args!(
        "{} still holds the plaintext; {advice}",
        imported.display()
    ));
}
