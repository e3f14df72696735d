//! `diff`: the working copy, revisions and environments, side by side.

mod commits;
mod review;

use capy_core::wire::Action;
use capy_core::{EnvName, Name, Value, Values};
use clap::Args;
use serde::Serialize;

use crate::context::Context;
use crate::engine::difference::{self, Difference, Kind};
use crate::engine::history::{self, History};
use crate::engine::reading::{ReadKeys, Reader, Source, ValueFiles};
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::ui::options::{Format, examples};
use crate::ui::{shell, stored_file};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy diff",
    "cargo capy diff 12 14 --values",
    "cargo capy diff staging production",
    "cargo capy diff git:main git:HEAD"
];

#[derive(Args)]
pub(crate) struct Opts {
    /// From and to: SEQ, ENV, ENV@SEQ, local, ENV@local or git:REV [default: the server's newest, and local]
    #[arg(value_name = "SIDE")]
    sides: Vec<String>,
    /// Show the values
    #[arg(long)]
    values: bool,
    /// Exit with 1 if they differ
    #[arg(long)]
    exit_code: bool,
    #[command(flatten)]
    format: Format,
}

struct Side {
    env: EnvName,
    at: At,
}

enum At {
    Head,
    Revision(u32),
    WorkingCopy,
}

/// The values of one side, and what messages call that side.
struct Contents {
    label: String,
    values: Values,
}

impl At {
    fn parse(text: &str) -> Option<Self> {
        if text == "local" {
            return Some(Self::WorkingCopy);
        }
        text.parse().ok().map(Self::Revision)
    }
}

impl Side {
    fn new(env: &EnvName, at: At) -> Self {
        Self {
            env: env.clone(),
            at,
        }
    }

    fn parse(text: &str, default_env: &EnvName) -> Result<Self> {
        Self::try_parse(text, default_env).ok_or_else(|| {
            Error::usage(
                "that is not a side to compare",
                "give a revision, an environment or `local`, as in 14, production, production@14, production@local or git:main",
            )
        })
    }

    /// An environment's name starts with a letter and is never `local`, so no text is ambiguous.
    fn try_parse(text: &str, default_env: &EnvName) -> Option<Self> {
        if let Some((env, at)) = text.split_once('@') {
            return Some(Self::new(&env.parse().ok()?, At::parse(at)?));
        }
        if let Some(at) = At::parse(text) {
            return Some(Self::new(default_env, at));
        }
        Some(Self::new(&text.parse().ok()?, At::Head))
    }

    fn read(&self, project: &Project, access: &UnlockedOrg) -> Result<Contents> {
        let env = &self.env;
        let verified = match self.at {
            At::Head => history::head(project, access, env)?,
            At::Revision(seq) => {
                let head = history::head(project, access, env)?;
                History::up_to(access, head.revision())?.at(&project.cx, seq)?
            }
            At::WorkingCopy => return read_local(project, access, env),
        };
        Ok(Contents {
            label: format!("{env}@{}", verified.revision().seq),
            values: verified.variables().values().clone(),
        })
    }
}

/// Reads the working copy, or `capy.lock` where there is none.
fn read_local(project: &Project, access: &UnlockedOrg, env: &EnvName) -> Result<Contents> {
    let files = ValueFiles::shared(project, env)?;
    let label = match files.source {
        Source::Lockfile(_) => format!("{env} in capy.lock"),
        Source::WorkingCopy { .. } => project.working_copy_name(env),
    };
    let values = Reader::new(project, files, ReadKeys::OfMember(access))?.values()?;
    Ok(Contents { label, values })
}

#[derive(Serialize)]
struct Listed<'a> {
    name: &'a Name,
    change: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    old: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    new: Option<&'a str>,
    /// Whether either side is a file, whose bytes are never shown.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    file: bool,
}

impl<'a> Listed<'a> {
    fn without_values(difference: &'a Difference) -> Self {
        Self {
            name: &difference.name,
            change: difference.kind(),
            old: None,
            new: None,
            file: difference.has_file(),
        }
    }

    fn with_values(difference: &'a Difference) -> Self {
        Self {
            old: difference.old.as_ref().and_then(Value::text),
            new: difference.new.as_ref().and_then(Value::text),
            ..Self::without_values(difference)
        }
    }
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    if opts
        .sides
        .iter()
        .any(|side| side.starts_with(commits::PREFIX))
    {
        return commits::run(cx, opts);
    }
    let [from, to] = sides(cx, &opts.sides)?;
    let project = Project::open(cx)?;
    let access = UnlockedOrg::unlock(&project)?;
    access.approve(
        &project,
        Action::Read,
        [&from, &to].map(|side| project.env_id(&side.env)),
    )?;
    let old = from.read(&project, &access)?;
    let new = to.read(&project, &access)?;
    let differences = difference::between(&old.values, &new.values);

    let count = text::counted(differences.len(), "difference");
    shell::status(
        "Comparing",
        format_args!("{} with {}: {count}", old.label, new.label),
    );
    print(&differences, opts)?;
    exit_as_asked(opts, !differences.is_empty())
}

fn exit_as_asked(opts: &Opts, sides_differ: bool) -> Result<()> {
    if opts.exit_code && sides_differ {
        return Err(Error::failed("the two sides differ", ""));
    }
    Ok(())
}

/// The sides to compare from and to. The arguments name them, or else two uses of `--env` do.
fn sides(cx: &Context, given: &[String]) -> Result<[Side; 2]> {
    let env = cx.env_or_dev();
    let local = Side::new(&env, At::WorkingCopy);
    match (given, &cx.envs[..]) {
        ([], [from, to]) => Ok([Side::new(from, At::Head), Side::new(to, At::Head)]),
        ([], [] | [_]) => Ok([Side::new(&env, At::Head), local]),
        ([from], [] | [_]) => Ok([Side::parse(from, &env)?, local]),
        ([from, to], [] | [_]) => Ok([Side::parse(from, &env)?, Side::parse(to, &env)?]),
        _ => Err(Error::usage("diff compares two sides", "give at most two")),
    }
}

fn print(differences: &[Difference], opts: &Opts) -> Result<()> {
    if opts.format.json {
        let listed: Vec<_> = if opts.values {
            differences.iter().map(Listed::with_values).collect()
        } else {
            differences.iter().map(Listed::without_values).collect()
        };
        return shell::json(&listed);
    }
    if !opts.values {
        return shell::lines(differences);
    }
    shell::lines(differences.iter().flat_map(value_lines))
}

/// A line for the old value and one for the new, where there is one.
fn value_lines(difference: &Difference) -> Vec<String> {
    let mut lines = Vec::new();
    for (sign, value) in [('-', &difference.old), ('+', &difference.new)] {
        if let Some(value) = value {
            // A line end is printed as `\n`, so a backslash is doubled to tell it from such an escape.
            let text = stored_file::to_compare(value).replace('\\', "\\\\");
            lines.push(format!("{sign} {}={text}", difference.name));
        }
    }
    lines
}
