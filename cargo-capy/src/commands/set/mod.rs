//! `set`: takes a value from the user, another environment or the system's generator, and pushes it.

mod everywhere;
mod generate;
mod input;

use std::io::IsTerminal;
use std::path::PathBuf;

use capy_core::wire::Action;
use capy_core::{EnvName, Name, Value};
use clap::{ArgGroup, Args};

use crate::context::Context;
use crate::engine::copying::Original;
use crate::engine::history;
use crate::error::{Error, Result};
use crate::keys::LazyOrg;
use crate::ui::options::{Message, Variable, checked, examples};
use crate::ui::prompt::Need;
use crate::ui::{copies, prompt, shell, stored_file, variable};
use crate::workspace::Project;
use generate::Alphabet;

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy set STRIPE_KEY --env production -m rotated",
    "cargo capy set TLS_KEY --as-file key.p12",
    "cargo capy set SESSION_KEY --generate --everywhere"
];

#[derive(Args)]
#[command(group(ArgGroup::new("source").args(["file", "as_file", "from", "generate"])))]
pub(crate) struct Opts {
    #[command(flatten)]
    variable: Variable,
    /// Read the value from this file
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Store this file's bytes. Programs get the path of a private copy
    #[arg(long, value_name = "FILE")]
    as_file: Option<PathBuf>,
    /// Copy the value from this environment
    #[arg(long, value_name = "ENV", value_parser = checked::<EnvName>)]
    pub(crate) from: Option<EnvName>,
    /// Store 32 random bytes
    #[arg(long)]
    generate: bool,
    /// With that: this many bytes, or this many letters and digits
    #[arg(long, value_name = "N", requires = "generate")]
    length: Option<usize>,
    /// With that: hex, base64 or alphanumeric [default: hex]
    #[arg(
        long,
        value_name = "NAME",
        requires = "generate",
        hide_possible_values = true
    )]
    encoding: Option<Alphabet>,
    /// Also change it wherever in the workspace it has the same value
    #[arg(long)]
    everywhere: bool,
    #[command(flatten)]
    message: Message,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let name = opts.variable.name()?;
    let project = Project::open(cx)?;
    let env = cx.env_or_dev();
    let mut access = LazyOrg::default();
    let mut blanks_a_value = false;
    let value = if let Some(path) = &opts.as_file {
        Value::file(stored_file::read(&name, path)?)
    } else if let Some(source) = &opts.from {
        copied(&project, &name, source, opts, &mut access)?
    } else if opts.generate {
        let value = generate::value(opts.encoding.unwrap_or_default(), opts.length)?;
        confirm_replacing(&project, &name)?;
        value
    } else {
        let value = input::read(&name, opts.file.as_deref())?;
        let is_typed = opts.file.is_none() && std::io::stdin().is_terminal();
        if is_blank(&value) && opts.everywhere {
            return Err(Error::failed(
                format!("the input was empty, so {name} was left as it is everywhere"),
                "check the command that gave the input",
            ));
        }
        if is_blank(&value) && !is_typed {
            blanks_a_value = confirm_blanking(&project, &name, &mut access)?;
        }
        value
    };

    if value.as_file().is_none() {
        stored_file::confirm_replacing_with_text(&project, &name)?;
    }

    let change = everywhere::Change {
        project: &project,
        name: &name,
        value: &value,
        message: &opts.message,
    };
    if opts.everywhere {
        change.push_everywhere(opts.from == Some(env.clone()), &mut access)?;
    } else {
        variable::push(
            &project,
            &name,
            Some(value.clone()),
            &opts.message,
            &mut access,
        )?;
        if !is_blank(&value) {
            change.offer_to_change_copies(&mut access)?;
        }
    }

    if let Some(path) = &opts.as_file {
        stored_file::advise(path);
    }
    if blanks_a_value {
        shell::warn(format_args!(
            "{name} had a value in {env}; if the command that gave the input failed, `cargo capy log --env {env}` shows the revision to give to `cargo capy rollback`"
        ));
    }
    Ok(())
}

fn is_blank(value: &Value) -> bool {
    value.text().is_some_and(|text| text.trim().is_empty())
}

/// The value that `name` has in `source`.
fn copied(
    project: &Project,
    name: &Name,
    source: &EnvName,
    opts: &Opts,
    access: &mut LazyOrg,
) -> Result<Value> {
    let env = project.cx.env_or_dev();
    project.as_member()?;
    let access = access.get(project)?;
    // An environment that is its own source finishes an `--everywhere`, with nothing to type again.
    if opts.everywhere && *source == env {
        everywhere::approve(project, name, access)?;
        let original = Original::read_own(project, access, source)?.only(name)?;
        return Ok(original.values[name].clone());
    }
    let original = Original::read(project, access, source, &env)?.only(name)?;
    if opts.everywhere {
        everywhere::approve(project, name, access)?;
    }
    access.approve_env(project, Action::Change, &env)?;
    let present = history::present_values(project, access, &env)?;
    copies::confirm(project, access, &original, &present, &env)?;
    Ok(original.values[name].clone())
}

/// Nobody has seen a generated value, so a person confirms before it replaces one that works.
fn confirm_replacing(project: &Project, name: &Name) -> Result<()> {
    let env = project.cx.env_or_dev();
    if !everywhere::is_in_lockfile(project, &env, name) {
        return Ok(());
    }
    let question = format!("Replace {name} in {env} with a random value?");
    if prompt::confirm(&question, project.cx.yes, Need::YesInTerminal)? {
        return Ok(());
    }
    Err(Error::needs_decision(
        format!("{name} was left as it is"),
        "",
    ))
}

/// A command that fails at the start of a pipe leaves the input empty. Gives whether that replaces a value.
fn confirm_blanking(project: &Project, name: &Name, access: &mut LazyOrg) -> Result<bool> {
    let env = project.cx.env_or_dev();
    project.as_member()?;
    let access = access.get(project)?;
    access.approve_env(project, Action::Change, &env)?;
    let present = history::present_values(project, access, &env)?;
    if present.get(name).is_none_or(is_blank) {
        return Ok(false);
    }

    let question = format!("Replace the value of {name} in {env} with nothing?");
    if !prompt::confirm(&question, project.cx.yes, Need::YesInTerminalBesidePipe)? {
        return Err(Error::needs_decision(
            format!("the input was empty, so {name} was left as it is"),
            "check the command that gave the input, or pass --yes",
        ));
    }
    Ok(true)
}
