//! `__dotenv`, which tells `capy-dotenv` what a file stands for. Built programs rely on its
//! arguments and its output, which `docs/formats.md` specifies.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use capy_core::workspace::normalize;
use capy_core::{EnvName, Loaded, Name, Precedence, Resolved, callers_value};
use clap::Args;
use zeroize::Zeroizing;

use crate::context::{Context, named_or_capy_env};
use crate::engine::exported::ForeignExports;
use crate::engine::reading::{ReadKeys, Reader, Source, ValueFiles};
use crate::engine::value_warnings::{respelt_warnings, service_link_warnings, warn_of_unset};
use crate::error::{Error, Result};
use crate::keys::{KeySource, LazyOrg};
use crate::letter_case;
use crate::run::build_values::{self, BuildValues};
use crate::run::files::{Delivery, Wanted, with_paths};
use crate::run::program::{self, Unlocked};
use crate::sys::private_folder::Owner;
use crate::ui::shell;
use crate::workspace::{DotenvFile, Project, nearby, owner_anywhere};

#[derive(Args)]
pub(crate) struct Opts {
    /// The program asked for whichever .env is nearest, and not for this file
    #[arg(long)]
    nearest: bool,
    /// It has loaded a .env before
    #[arg(long)]
    again: bool,
    /// It found no snippet in the file
    #[arg(long)]
    plaintext: bool,
    /// A build script or a macro asks
    #[arg(long)]
    build: bool,
    path: PathBuf,
}

type Text = Zeroizing<String>;

struct Variable {
    name: Name,
    /// The text if the process's environment comes first in references.
    value: Text,
    /// The text if the file comes first.
    overriding: Text,
}

struct Answer {
    /// Nothing if the file stands for itself.
    variables: Option<Vec<Variable>>,
    /// The names that the file is to set although the process has them, because only an outer
    /// `cargo capy` put them there.
    yielding: BTreeSet<Name>,
}

impl Answer {
    fn plaintext(yielding: BTreeSet<Name>) -> Self {
        Self {
            variables: None,
            yielding,
        }
    }

    fn values(variables: Vec<Variable>) -> Self {
        Self {
            variables: Some(variables),
            yielding: BTreeSet::new(),
        }
    }

    fn print(&self) -> Result<()> {
        let kind = if self.variables.is_some() {
            "values"
        } else {
            "plaintext"
        };
        let yielding = Vec::from_iter(self.yielding.iter().map(Name::as_str)).join(" ");
        let mut fields = vec![kind, &yielding];
        for variable in self.variables.iter().flatten() {
            fields.extend([
                variable.name.as_str(),
                &variable.value,
                &variable.overriding,
            ]);
        }
        // The empty field gives `end` its NUL.
        fields.extend(["end", ""]);
        shell::raw(Zeroizing::new(fields.join("\0")).as_bytes())
    }
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let path =
        std::path::absolute(&opts.path).map_err(|error| Error::io("find", &opts.path, &error))?;
    let path = normalize(&path);
    let answer = match owner_anywhere(cx, &path)? {
        Some((owner, file_env)) if opts.build => for_build(&owner, &file_env, opts)?,
        None if opts.build && opts.plaintext => Answer::plaintext(BTreeSet::new()),
        Some((owner, file_env)) => for_working_copy(cx, &owner, &file_env, opts)?,
        None => for_other_file(cx, &path, opts)?,
    };
    answer.print()
}

/// The values that an outer `cargo capy` gave this process, and their project.
struct Outer {
    project: Project,
    loaded: Loaded,
}

impl Outer {
    fn in_workspace_of(project: &Project) -> Option<Self> {
        let loaded = Loaded::of_process()?;
        Some(Self {
            project: project.sibling(&loaded.id.project)?,
            loaded,
        })
    }

    /// Whether these values were chosen for this program, so that the `.env` of `nearest` only
    /// happens to be the first that it found.
    fn is_meant_over(&self, nearest: &Project) -> bool {
        let project_of_package = std::env::var_os("CARGO_MANIFEST_DIR")
            .and_then(|dir| nearest.nearest(dir.as_ref()).ok());
        self.project.dir().starts_with(nearest.dir())
            || project_of_package.is_some_and(|project| project.dir() == self.project.dir())
    }

    /// Those of `names` that the process has only from here. Without `cargo capy` they would be unset.
    fn gave<'a>(
        &self,
        names: impl Iterator<Item = &'a Name>,
        access: &mut LazyOrg,
    ) -> Result<BTreeSet<Name>> {
        let mut names: BTreeSet<Name> = names
            .filter(|name| std::env::var_os(name.as_str()).is_some())
            .cloned()
            .collect();
        if names.is_empty() {
            return Ok(names);
        }
        let unlocked = Unlocked::open(&self.project, Some(&self.loaded.id.env), access)?;
        let given = unlocked
            .resolve(Precedence::Stored, Delivery::Unwritten, |_| true, |_| None)?
            .all();
        names.retain(|name| {
            let Ok(in_process) = std::env::var(name.as_str()).map(Text::new) else {
                return false;
            };
            given.set.iter().any(|(given_name, text)| {
                letter_case::is_same(given_name, name.as_str()) && *text == in_process
            })
        });
        Ok(names)
    }
}

/// The answer for the working copy of `file_env` in the project `owner`.
fn for_working_copy(
    cx: &Context,
    owner: &Project,
    file_env: &EnvName,
    opts: &Opts,
) -> Result<Answer> {
    // dev's file stands for the environment that was chosen, and any other for its own.
    let mut wanted = if file_env.is_dev() {
        named_or_capy_env(None)?
    } else {
        Some(file_env.clone())
    };
    let mut project = owner.clone();
    let mut yielding_outer = None;
    if let Some(outer) = Outer::in_workspace_of(owner) {
        let Loaded { id, package } = &outer.loaded;
        if opts.nearest && outer.is_meant_over(owner) {
            project = outer.project.clone();
        }
        let env = wanted.get_or_insert_with(|| id.env.clone());
        let is_given = project.env_id(env) == *id;
        // A package that declares its secrets was given only those, so a member unlocks the rest.
        // A guarded environment has had its one approval, which was for what the program got.
        let can_unlock = project.holds_key() && !project.has_seen_guard(env);
        if is_given && (package.is_none() || !can_unlock) {
            return Ok(Answer::values(already_loaded(&project, env)?));
        }
        // If this project lacks the chosen environment, dev's values must not stand in for it.
        if file_env.is_dev() && !env.is_dev() && Source::find(&project, env).is_err() {
            return Ok(Answer::values(Vec::new()));
        }
        // An environment that was asked for by name yields to no other, and nothing yields to a second file.
        let may_yield = id.env.is_dev() || id.env == *env;
        if may_yield && !is_given && !opts.again {
            yielding_outer = Some(outer);
        }
    }
    let key_source = KeySource::choose(&project, wanted.as_ref())?;
    let stands_for_itself = opts.plaintext
        && key_source.env == *file_env
        && project.dir() == owner.dir()
        && is_read_as_it_is(&project, file_env);
    if stands_for_itself {
        return for_plaintext(project.working_copy(file_env).ok(), yielding_outer);
    }
    decrypt(cx, &project, key_source, yielding_outer)
}

/// The lockfile stands in for the working copy of a guarded environment, and for an emptied one.
fn is_read_as_it_is(project: &Project, env: &EnvName) -> bool {
    !project.has_seen_guard(env) && !matches!(Source::find(project, env), Ok(Source::Lockfile(_)))
}

/// The answer to a build for the working copy of `file_env`.
fn for_build(project: &Project, file_env: &EnvName, opts: &Opts) -> Result<Answer> {
    let env = if file_env.is_dev() {
        let outer_env = || Some(Outer::in_workspace_of(project)?.loaded.id.env);
        build_values::chosen_env()?
            .or_else(outer_env)
            .unwrap_or_else(EnvName::dev)
    } else {
        file_env.clone()
    };
    if opts.plaintext && env == *file_env && is_read_as_it_is(project, &env) {
        return Ok(Answer::plaintext(BTreeSet::new()));
    }
    let values = BuildValues::read(project, &env)?;
    let callers = values.resolve(Precedence::Caller)?;
    let stored = values.resolve(Precedence::Stored)?;
    Ok(Answer::values(in_order(
        values.names.iter(),
        &callers,
        stored,
    )))
}

/// The answer for a file that is no working copy, such as a fixture.
fn for_other_file(cx: &Context, path: &Path, opts: &Opts) -> Result<Answer> {
    if !opts.plaintext {
        return Err(Error::failed(
            "it is not the working copy of any project here",
            "run the program in its checkout, or start it with `cargo capy exec` and without this file",
        ));
    }
    // Only dev's values yield, and only to a file that the program names before it loads any `.env`.
    let yielding_outer = if let Ok(Some(project)) = nearby(cx)
        && let Some(outer) = Outer::in_workspace_of(&project)
        && outer.loaded.id.env.is_dev()
        && !opts.again
        && !opts.nearest
    {
        Some(outer)
    } else {
        None
    };
    let file = DotenvFile::read(path.to_owned(), String::new());
    for_plaintext(file.ok(), yielding_outer)
}

/// The answer for a file that the program reads by itself. `file` is nothing if Capy cannot parse it.
fn for_plaintext(file: Option<DotenvFile>, yielding_outer: Option<Outer>) -> Result<Answer> {
    let (Some(file), Some(outer)) = (file, yielding_outer) else {
        return Ok(Answer::plaintext(BTreeSet::new()));
    };
    let yielding = outer.gave(file.entries().keys(), &mut LazyOrg::default())?;
    Ok(Answer::plaintext(yielding))
}

/// Unlocks the environment of `key_source`, and gives its variables in the order of its file.
fn decrypt(
    cx: &Context,
    project: &Project,
    key_source: KeySource,
    yielding_outer: Option<Outer>,
) -> Result<Answer> {
    // This command ends at once, so the files are for the program that has asked.
    let delivery = Delivery::Path(Owner::parent());
    let mut access = LazyOrg::default();
    let env = key_source.env.clone();
    let files = ValueFiles::for_program(project, &env)?;
    let reader = Reader::new(project, files, ReadKeys::Unlock(key_source, &mut access))?;
    let values = reader.with_overrides(project)?;
    let mut yielding = match yielding_outer {
        Some(outer) => outer.gave(values.keys(), &mut access)?,
        None => BTreeSet::new(),
    };
    // Where no environment is chosen, what the shell has exported is the person's choice.
    if !env.is_dev() || named_or_capy_env(None)?.is_some() {
        let foreign = ForeignExports::find(project, &env);
        foreign.refuse_doubtful(&env, values.keys())?;
        yielding.extend(foreign.names);
    }
    let process = |name: &str| {
        let is_same = |yielded: &Name| letter_case::is_same(yielded.as_str(), name);
        if yielding.iter().any(is_same) {
            None
        } else {
            std::env::var_os(name)
        }
    };

    // The program has not said which precedence it will load with, so both are resolved and checked.
    let resolve = |precedence| {
        let wanted = Wanted {
            matters: &|_| true,
            process: &process,
            precedence,
        };
        let (values, _) = with_paths(project, &values, &wanted, delivery)?;
        program::resolve_values(project, &env, &values, &process, precedence)
    };
    let callers = resolve(Precedence::Caller)?;
    let stored = resolve(Precedence::Stored)?;
    letter_case::refuse_clashes(letter_case::texts(&stored))?;
    letter_case::refuse_clashes(letter_case::texts(&callers))?;
    warn_of_unset(cx, callers.unset.iter());
    for warning in
        respelt_warnings(&callers.shadowed).chain(service_link_warnings(&callers.shadowed))
    {
        cx.warn(warning);
    }

    let names = reader.names_in_order().chain(values.keys());
    Ok(Answer {
        variables: Some(in_order(names, &callers, stored)),
        yielding,
    })
}

/// Each of `names` with its text under either precedence.
fn in_order<'a>(
    names: impl Iterator<Item = &'a Name>,
    callers: &Resolved,
    mut stored: Resolved,
) -> Vec<Variable> {
    let mut variables = Vec::new();
    for name in names {
        // Each name is taken out of `stored`, so one that comes again is passed over.
        let Some((name, overriding)) = stored.values.remove_entry(name) else {
            continue;
        };
        let value = callers.values.get(&name).unwrap_or(&overriding).clone();
        variables.push(Variable {
            name,
            value,
            overriding,
        });
    }
    variables
}

/// What an outer `cargo capy` has put in the process. This takes no key.
fn already_loaded(project: &Project, env: &EnvName) -> Result<Vec<Variable>> {
    if program::is_blank(project)? {
        return Ok(Vec::new());
    }
    let files = ValueFiles::for_program(project, env)?;
    let names = files.names_in_order();
    let mut seen = BTreeSet::new();
    Ok(names
        .filter(|name| seen.insert(*name))
        .filter_map(from_process)
        .collect())
}

fn from_process(name: &Name) -> Option<Variable> {
    let text = callers_value(&|name| std::env::var_os(name), name.as_str())?;
    let text = Text::new(text.into_string().ok()?);
    Some(Variable {
        name: name.clone(),
        value: text.clone(),
        overriding: text,
    })
}
