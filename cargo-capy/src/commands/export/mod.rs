//! `export`: one environment in another tool's format, the whole org, or a `.env.example`.

mod everything;
mod example;
mod github;
mod stored_files;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use capy_core::workspace::Declarations;
use capy_core::{EnvId, EnvName, Exported, Precedence, Value, Values, resolve};
use clap::Args;
use same_file::Handle;
use zeroize::Zeroizing;

use crate::context::Context;
use crate::engine::exported::{self, Audience};
use crate::engine::inherited::Inherited;
use crate::engine::reading::{ReadKeys, Reader, ValueFiles, refill_advice};
use crate::engine::value_warnings::warn_of_unset;
use crate::error::{Error, Result};
use crate::formats::{self, Output};
use crate::keys::{KeySource, LazyOrg};
use crate::sys::files;
use crate::ui::options::examples;
use crate::ui::shell;
use crate::workspace::Project;
use crate::{git, letter_case, text};
use example::IfStale;

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy export --format json --env production",
    "cargo capy export --all --output ../everything.json",
    "cargo capy export --example"
];

#[derive(Args)]
pub(crate) struct Opts {
    /// dotenv, json, yaml, shell, powershell, docker, compose, systemd, kubernetes or github [default: dotenv]
    #[arg(long, hide_possible_values = true)]
    format: Option<Output>,
    /// The name of the Secret, for --format kubernetes
    #[arg(long, required_if_eq("format", "kubernetes"), value_parser = formats::secret_name)]
    name: Option<String>,
    /// Write to this new file, which only you can read [default: stdout]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Only the secrets that this package declares
    #[arg(long, short, value_name = "NAME")]
    package: Option<String>,
    /// Leave references unresolved
    #[arg(long)]
    raw: bool,
    /// The whole org as JSON: every project's values and history, the members and the audit log
    #[arg(long, conflicts_with_all = ["package", "raw"])]
    all: bool,
    /// Bring the names in .env.example up to date, without values
    #[arg(long, conflicts_with_all = ["format", "output", "package", "raw", "all"])]
    example: bool,
    /// Only fail if .env.example is out of date
    #[arg(long, requires = "example")]
    check: bool,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    if opts.name.is_some() && opts.format != Some(Output::Kubernetes) {
        return Err(Error::usage(
            "--name names a Secret",
            "add --format kubernetes, or leave it out",
        ));
    }
    let (project, declared) = Project::open(cx)?.for_package(opts.package.as_deref())?;
    if opts.example {
        let if_stale = if opts.check {
            IfStale::Fail
        } else {
            IfStale::Update
        };
        return example::run(&project, cx.env(), if_stale);
    }
    let output = opts.output.as_deref().map(new_file).transpose()?;
    if opts.all {
        export_org(&project, opts, output.as_deref())
    } else {
        export_env(&project, declared, opts, output.as_deref())
    }
}

fn export_org(project: &Project, opts: &Opts, output: Option<&Path>) -> Result<()> {
    if project.cx.env().is_some() || opts.format.is_some_and(|format| format != Output::Json) {
        return Err(Error::usage(
            "--all writes every environment, as JSON",
            "leave out --env and --format",
        ));
    }
    deliver(&everything::json(project)?, output)
}

/// Exports one environment, and of that only the names in `declared`, if there is such a list.
fn export_env(
    project: &Project,
    declared: Option<Declarations>,
    opts: &Opts,
    output: Option<&Path>,
) -> Result<()> {
    let cx = &project.cx;
    let format = opts.format.unwrap_or(Output::Dotenv);
    let github_env = if format == Output::Github {
        Some(github::EnvFile::open(output)?)
    } else {
        None
    };

    let (env, mut values) = read_env(project, declared.as_ref(), opts)?;
    let carried = stored_files::take(&mut values, declared.as_ref(), format, opts.raw);
    if !opts.raw {
        values = resolve_references(cx, &values)?;
    }
    values.extend(carried);
    if let Some(declared) = declared {
        values.retain(|name, _| declared.contains_key(name));
    }

    // These formats set variables on this machine, so its rules for names apply. The others are
    // files, or are meant for a container or another machine.
    if matches!(format, Output::Shell | Output::Powershell | Output::Github) {
        letter_case::refuse_clashes(texts(&values))?;
    }
    if format == Output::Powershell {
        warn_of_powershell_limits(&values, &project.env_label(&env));
    }
    let mut text = match &opts.name {
        Some(name) => formats::kubernetes_secret(&values, name)?,
        None => formats::write(&values, format)?,
    };
    if format == Output::Dotenv
        && let Some(warning) = formats::warning_of_sourcing(&values)
    {
        shell::warn(warning);
    }
    if let Some(line) = record_of_export(project.env_id(&env), &values, format) {
        text = Zeroizing::new([text.as_str(), &line].concat());
    }
    match github_env {
        Some(file) => file.deliver(&text, &values, &project.readable(&env)),
        None => deliver(&text, output),
    }
}

/// The line that tells later commands whose values a shell has, in the formats that fill one.
fn record_of_export(id: EnvId, values: &Values, format: Output) -> Option<String> {
    let name = Exported::VARIABLE;
    // The record holds only ids and hex digits, so it needs no escapes.
    let record = |audience| exported::record(id, values, audience);
    match format {
        Output::Shell => Some(format!("export {name}='{}'\n", record(Audience::Shell))),
        Output::Powershell => Some(format!("$env:{name} = '{}'\n", record(Audience::Shell))),
        Output::Github => Some(format!("{name}={}\n", record(Audience::Log))),
        Output::Dotenv
        | Output::Json
        | Output::Docker
        | Output::Yaml
        | Output::Kubernetes
        | Output::Systemd
        | Output::Compose => None,
    }
}

fn read_env(
    project: &Project,
    declared: Option<&Declarations>,
    opts: &Opts,
) -> Result<(EnvName, Values)> {
    let named = project.cx.env();
    if let Some(outer) = Inherited::find(project, named)? {
        if opts.raw {
            return Err(outer.takes_key("their references are resolved, which --raw forbids"));
        }
        let values = outer
            .shared_values(|name| declared.is_none_or(|declared| declared.contains_key(name)))?;
        return Ok((outer.env().clone(), values));
    }
    let key_source = KeySource::choose(project, named)?;
    let env = key_source.env.clone();
    refuse_synced_copy_as_output(project, &env)?;
    let files = ValueFiles::shared(project, &env)?;
    let mut access = LazyOrg::default();
    let keys = ReadKeys::Unlock(key_source, &mut access);
    Ok((env, Reader::new(project, files, keys)?.values()?))
}

/// The next sync would take the export for edits, and push resolved references over the stored ones.
fn refuse_synced_copy_as_output(project: &Project, env: &EnvName) -> Result<()> {
    if !project.base_path(env).exists() || !is_stdout(&project.working_copy_path(env)) {
        return Ok(());
    }
    Err(Error::failed(
        format!(
            "the output goes to {}, the working copy that sync keeps",
            project.working_copy_name(env)
        ),
        format!(
            "export to another file; if the shell has emptied this one, {}",
            refill_advice(project, env)
        ),
    ))
}

fn is_stdout(path: &Path) -> bool {
    match (Handle::from_path(path), Handle::stdout()) {
        (Ok(file), Ok(stdout)) => file == stdout,
        _ => false,
    }
}

fn resolve_references(cx: &Context, values: &Values) -> Result<Values> {
    let resolved = resolve(values, &|name| std::env::var_os(name), Precedence::Stored)?;
    warn_of_unset(cx, resolved.unset.iter());
    let mut literals = Values::new();
    for (name, text) in resolved.values {
        literals.insert(name, Value::literal(&text)?);
    }
    Ok(literals)
}

/// Each name with its value, as plain text.
fn texts(values: &Values) -> impl Iterator<Item = (&str, &str)> {
    values
        .iter()
        .filter_map(|(name, value)| Some((name.as_str(), value.text()?)))
}

fn warn_of_powershell_limits(values: &Values, env_label: &str) {
    let empty = texts(values).filter(|(_, text)| text.is_empty());
    let empty = text::list(empty.map(|(name, _)| name));
    if !empty.is_empty() {
        shell::note(format_args!(
            "PowerShell before 7.5 holds no empty variable, and unsets {empty}"
        ));
    }
    for clash in letter_case::clashes(texts(values)) {
        shell::warn(clash.warning(env_label));
    }
}

/// The path for `--output`. It refuses one that exists, even as a link that leads nowhere.
fn new_file(given: &Path) -> Result<PathBuf> {
    let path = files::in_real_folder(given)?;
    if path.symlink_metadata().is_ok() {
        return Err(Error::failed(
            format!("{} already exists", given.display()),
            "give --output the name of a new file",
        ));
    }
    Ok(path)
}

/// Writes to `output`, or else to stdout. A terminal gets the text escaped, so that a value cannot steer it.
fn deliver(text: &str, output: Option<&Path>) -> Result<()> {
    match output {
        Some(path) => write_file(text, path),
        None if std::io::stdout().is_terminal() => shell::lines(text.split_terminator('\n')),
        None => shell::raw(text.as_bytes()),
    }
}

fn write_file(text: &str, path: &Path) -> Result<()> {
    files::create_private(path, text.as_bytes())
        .map_err(|error| Error::io("write", path, &error))?;
    let unignored = if git::would_add(path) {
        ", and git does not ignore it"
    } else {
        ""
    };
    shell::warn(format_args!(
        "{} holds plaintext{unignored}; delete it when you are done",
        path.display()
    ));
    Ok(())
}
