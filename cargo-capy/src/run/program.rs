//! Hands an environment to a program.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::process::Command;

use capy_core::workspace::{Declarations, LOCKFILE, normalize};
use capy_core::{
    EnvId, EnvName, Exported, FILES_VARIABLE, Loaded, Name, Precedence, Resolved, Values,
    callers_value, resolve,
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::files::{self, Delivery, StoredFiles, Wanted};
use crate::engine::exported::ForeignExports;
use crate::engine::inherited::{Inherited, Receipt};
use crate::engine::reading::{ReadKeys, Reader, ValueFiles};
use crate::engine::references;
use crate::engine::value_warnings::{respelt_warnings, service_link_warnings, unset_warning};
use crate::error::{Error, Result};
use crate::keys::{KeySource, LazyOrg};
use crate::sys::{Changes, process};
use crate::workspace::{Project, Readable};
use crate::{git, letter_case, text};

/// An environment's values, decrypted and with their references still in them.
pub(crate) struct Unlocked {
    project: Project,
    id: EnvId,
    values: Values,
    /// Where the values are from, if not from an unlock.
    outer: Option<Inherited>,
}

/// An environment's values, resolved for one program.
pub(crate) struct ResolvedEnv {
    id: EnvId,
    resolved: Resolved,
    foreign: ForeignExports,
    /// The names that the caller's environment won, also with the stored text.
    callers: Vec<Name>,
    files: StoredFiles,
    receipt: Option<String>,
}

/// The variables to add to one program's environment.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Additions {
    pub(crate) set: BTreeMap<String, Zeroizing<String>>,
    /// What the caller's shell has from another environment.
    pub(super) unset: BTreeSet<Name>,
}

/// The way to an environment's key, unless an outer `cargo capy` has given this process another's values.
pub(super) fn key_source(project: &Project, named: Option<&EnvName>) -> Result<KeySource> {
    let key_source = KeySource::choose(project, named)?;
    let id = project.env_id(&key_source.env);
    let outer =
        Loaded::of_process().filter(|outer| outer.id.project == id.project && outer.id != id);
    let Some(outer) = outer else {
        return Ok(key_source);
    };
    let cause = format!(
        "an outer `cargo capy` has put the values of {} in this process, and they would mix with those of {}",
        outer.id.env, id.env
    );
    Err(Error::failed(cause, "run this outside it"))
}

/// Resolves the references in values that a program is to get. It refuses a reference that a teammate
/// pushed, that nobody here confirmed, and that would read a variable of this machine into a value.
pub(crate) fn resolve_values(
    project: &Project,
    env: &EnvName,
    values: &Values,
    process: &dyn Fn(&str) -> Option<OsString>,
    precedence: Precedence,
) -> Result<Resolved> {
    let resolved = resolve(values, process, precedence)?;
    references::refuse_unasked(project, env, values, &resolved.shadowed)?;
    Ok(resolved)
}

impl Unlocked {
    pub(super) fn new(project: &Project, env: &EnvName, values: Values) -> Self {
        Self {
            project: project.clone(),
            id: project.env_id(env),
            values,
            outer: None,
        }
    }

    pub(crate) fn open(
        project: &Project,
        named: Option<&EnvName>,
        access: &mut LazyOrg,
    ) -> Result<Self> {
        if is_blank(project)? {
            let env = named.cloned().unwrap_or_else(EnvName::dev);
            return Ok(Self::new(project, &env, Values::new()));
        }
        if let Some(outer) = Inherited::find(project, named)? {
            let mut unlocked = Self::new(project, outer.env(), outer.values()?);
            unlocked.outer = Some(outer);
            return Ok(unlocked);
        }
        let key_source = key_source(project, named)?;
        let env = key_source.env.clone();
        let files = ValueFiles::for_program(project, &env)?;
        let reader = Reader::new(project, files, ReadKeys::Unlock(key_source, access))?;
        let values = reader.with_overrides(project)?;
        Ok(Self::new(project, &env, values))
    }

    pub(crate) fn values(&self) -> &Values {
        &self.values
    }

    /// Keeps the names that `matters` accepts. `from_cargo` gives what Cargo has set for the program,
    /// such as `CARGO_MANIFEST_DIR`; references read that, but it wins over no stored value.
    pub(crate) fn resolve(
        &self,
        precedence: Precedence,
        delivery: Delivery,
        matters: impl Fn(&Name) -> bool,
        from_cargo: impl Fn(&str) -> Option<OsString>,
    ) -> Result<ResolvedEnv> {
        let foreign = ForeignExports::find(&self.project, &self.id.env);
        if let Some(outer) = &self.outer {
            outer.check(precedence, &matters)?;
        }
        let process = |name: &str| {
            if foreign.names.contains(name) {
                return None;
            }
            let would_win = || precedence == Precedence::Caller && self.values.contains_key(name);
            match from_cargo(name) {
                Some(text) if !would_win() => Some(text),
                Some(_) | None => std::env::var_os(name),
            }
        };
        let wanted = Wanted {
            matters: &matters,
            process: &process,
            precedence,
        };
        let (values, files) = match self.outer {
            None => files::with_paths(&self.project, &self.values, &wanted, delivery)?,
            Some(_) => (Cow::Borrowed(&self.values), StoredFiles::of_outer_command()),
        };
        let matters = |name: &Name| matters(name) || files.is_written(name);
        let mut resolved =
            resolve_values(&self.project, &self.id.env, &values, &process, precedence)?;
        resolved.values.retain(|name, _| matters(name));
        resolved.shadowed.retain(|name| matters(name));
        resolved.unset.retain(|(name, _)| matters(name));
        foreign.refuse_doubtful(&self.id.env, resolved.shadowed.iter())?;
        // Both maps are sorted, and the resolved names are among the stored ones.
        let mut given = resolved.values.keys().peekable();
        let is_callers = |name: &&Name| given.next_if_eq(name).is_none() && matters(name);
        let callers = self.values.keys().filter(is_callers).cloned().collect();
        // Only an unlock shows what is stored, so inherited values keep the receipt that came with them.
        let receipt = match self.outer {
            None => Receipt::for_program(&self.project, &values, &resolved.values),
            Some(_) => None,
        };
        Ok(ResolvedEnv {
            foreign,
            id: self.id.clone(),
            callers,
            receipt: receipt.as_ref().map(Receipt::to_text),
            resolved,
            files,
        })
    }
}

/// Whether this is the root of a workspace whose values are all in other folders. It has none in any
/// environment, so a program there needs no key.
pub(crate) fn is_blank(project: &Project) -> Result<bool> {
    let dev = EnvName::dev();
    let has_file = || {
        project.working_copy_path(&dev).exists()
            || project
                .settings
                .override_files(&dev)
                .iter()
                .any(|file| project.dir().join(file).exists())
    };
    if !project.is_root() || !project.has_siblings() || has_file() {
        return Ok(false);
    }
    let lockfile = project.lockfile()?;
    Ok(lockfile
        .live_sections()
        .all(|(env, section)| env.is_dev() && section.entries().is_empty()))
}

/// What to say to someone who starts a program in `dir`, if dotenvy would have read another file there.
pub(crate) fn unread_warning(project: &Project, dir: &Path, env: &EnvName) -> Option<String> {
    let file = project
        .unread_dotenv(dir, &EnvName::dev())
        .or_else(|| project.unread_dotenv(dir, env))?;
    let path = normalize(&project.workspace_dir().join(&file));
    let fix = match project.owner_of(&path) {
        Some((owner, file_env)) => format!("it holds {}", owner.env_label(&file_env)),
        // A file that git tracks was left alone on purpose, and the program still reads it by itself.
        None if git::tracks_path(&path) => return None,
        None => "`cargo capy adopt` takes it in".into(),
    };
    let lockfile = project.shown(LOCKFILE);
    Some(format!(
        "{file} is passed over, and the program gets {env} of {lockfile}; {fix}"
    ))
}

impl ResolvedEnv {
    /// Unlocks an environment for this process's program, and reports what may surprise among the
    /// names that `matters` accepts.
    pub(crate) fn unlock(
        project: &Project,
        named: Option<&EnvName>,
        precedence: Precedence,
        matters: impl Fn(&Name) -> bool,
    ) -> Result<Self> {
        let unlocked = Unlocked::open(project, named, &mut LazyOrg::default())?;
        let resolved_env =
            unlocked.resolve(precedence, Delivery::TO_OWN_PROGRAM, matters, |_| None)?;
        for warning in resolved_env.warnings() {
            project.cx.warn(warning);
        }
        Ok(resolved_env)
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let shadowed = &self.resolved.shadowed;
        let mut warnings = Vec::from_iter(self.foreign.warning());
        if !shadowed.is_empty() {
            warnings.push(format!(
                "your environment already sets {}, and wins; unset it, or use `cargo capy run` or `exec` with --override",
                text::list(shadowed)
            ));
        }
        warnings.extend(service_link_warnings(shadowed));
        warnings.extend(respelt_warnings(shadowed));
        warnings.extend(self.resolved.unset.iter().map(unset_warning));
        warnings
    }

    pub(crate) fn env(&self) -> &EnvName {
        &self.id.env
    }

    /// The texts to mask in a program's output: each value that may be a secret. Where the caller's
    /// environment won, that is the caller's text. Of a file it is the content, and not the path.
    pub(crate) fn secrets(&self, readable: &Readable) -> Vec<(String, Zeroizing<String>)> {
        let callers = self
            .callers
            .iter()
            .filter_map(|name| Some((name, std::env::var(name.as_str()).ok()?.into())));
        let all = self
            .resolved
            .values
            .iter()
            .map(|(name, text)| (name, text.clone()))
            .chain(callers);
        // With the receipt, a reader of the output could test guesses of the values.
        let receipt = self.receipt.clone();
        let receipt = receipt.map(|text| (Receipt::VARIABLE.to_owned(), text.into()));
        all.filter(|(name, text)| !self.files.contains(name) && !readable.shows_text(name, text))
            .map(|(name, text)| (name.to_string(), text))
            .chain(self.files.texts())
            .chain(receipt)
            .collect()
    }

    /// The files that [`ResolvedEnv::secrets`] leaves out.
    pub(crate) fn unmasked_files(&self) -> Vec<&Name> {
        self.files.not_texts()
    }

    pub(crate) fn all(&self) -> Additions {
        self.only(|_| true)
    }

    /// The values whose names `wanted` accepts.
    pub(crate) fn only(&self, wanted: impl Fn(&Name) -> bool) -> Additions {
        let values = self.resolved.values.iter().filter(|(name, _)| wanted(name));
        let set = values.map(|(name, text)| (name.as_str().to_owned(), text.clone()));
        Additions {
            set: set.collect(),
            unset: self.foreign.names.clone(),
        }
    }

    /// Those of `names` that neither this environment nor the caller has.
    pub(crate) fn lacking<'a>(&self, names: impl Iterator<Item = &'a Name>) -> Vec<&'a Name> {
        let is_callers = |name: &Name| {
            let text = callers_value(&|name| std::env::var_os(name), name.as_str());
            text.is_some() && !self.foreign.names.contains(name)
        };
        names
            .filter(|name| !self.resolved.values.contains_key(*name) && !is_callers(name))
            .collect()
    }

    fn refuse_missing(&self, package: &str, declared: &Declarations) -> Result<()> {
        let required = declared
            .iter()
            .filter(|(_, declaration)| !declaration.optional)
            .map(|(name, _)| name);
        let missing = self.lacking(required);
        if missing.is_empty() {
            return Ok(());
        }
        let env = &self.id.env;
        Err(Error::failed(
            format!(
                "{package} requires {}, which {env} lacks",
                text::list(missing)
            ),
            format!(
                "add each with `cargo capy set NAME --env {env}`, or declare it `optional = true`"
            ),
        ))
    }

    /// What a program gets: its package's declared secrets, or else everything.
    pub(crate) fn for_program(self, package: Option<(&str, &Declarations)>) -> Result<Additions> {
        if let Some((package, declared)) = package {
            self.refuse_missing(package, declared)?;
        }
        let is_declared =
            |name: &Name| package.is_none_or(|(_, declared)| declared.contains_key(name));
        let sets_all_aside = self.foreign.is_all_set_aside();
        let given = self
            .resolved
            .values
            .into_iter()
            .filter(|(name, _)| is_declared(name) || self.files.is_written(name));
        let mut additions = Additions {
            set: given
                .map(|(name, text)| (name.as_str().to_owned(), text))
                .collect(),
            unset: self.foreign.names,
        };
        additions.refuse_clashes()?;
        let loaded = Loaded {
            id: self.id.clone(),
            package: package.map(|(name, _)| name.to_owned()),
        };
        additions.insert(Loaded::VARIABLE, loaded.to_string());
        additions.insert("CAPY_ENV", self.id.env.to_string());
        // The program has none of those values, so a nested command must not look for them.
        if sets_all_aside {
            additions.insert(Exported::VARIABLE, String::new());
        }
        if let Some(listing) = self.files.listing() {
            additions.insert(FILES_VARIABLE, listing);
        }
        if let Some(receipt) = &self.receipt {
            additions.insert(Receipt::VARIABLE, receipt.clone());
        }
        Ok(additions)
    }
}

impl Additions {
    pub(super) fn insert(&mut self, name: &str, text: String) {
        self.set.insert(name.into(), text.into());
    }

    /// A command for a program and its arguments. The additions are not yet applied to it.
    pub(crate) fn command(&self, words: &[OsString]) -> Result<Command> {
        let [program, arguments @ ..] = words else {
            return Err(Error::usage("no program was given", "put it after `--`"));
        };
        let stored_path = self
            .set
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case("PATH"));
        let path = stored_path
            .map(|(_, text)| text.as_str().into())
            .or_else(|| std::env::var_os("PATH"));
        let mut command = process::command(program, path);
        command.args(arguments);
        Ok(command)
    }

    /// Refuses names that Windows would take for one variable, or for one of Capy's own. It must run
    /// before Capy's own variables are added.
    pub(super) fn refuse_clashes(&self) -> Result<()> {
        letter_case::refuse_clashes(self.set.iter().map(|(name, text)| (&**name, text.as_str())))
    }

    fn changes(&self) -> Changes<'_> {
        Changes {
            set: &self.set,
            unset: &self.unset,
        }
    }

    pub(crate) fn apply(&self, command: &mut Command) {
        self.changes().apply(command);
    }

    /// Becomes the program, so that its signals and exit code are this process's own.
    pub(crate) fn replace_with(&self, command: &mut Command) -> Result<Infallible> {
        let error = process::replace_with(command, &self.changes());
        Err(self.cannot_run(command.get_program(), &error))
    }

    pub(crate) fn cannot_run(&self, program: &OsStr, error: &io::Error) -> Error {
        let largest = self.set.iter().max_by_key(|(_, text)| text.len());
        let help = match (error.kind(), largest) {
            (io::ErrorKind::ArgumentListTooLong, Some((name, text))) => format!(
                "the system limits a program's environment (Linux to 128 KiB a variable, and macOS to 1 MiB in all); the largest is {name}, at {} KiB, which `cargo capy get {name}` can read",
                text.len() / 1024
            ),
            (io::ErrorKind::InvalidInput, _) => {
                "a batch file cannot be given a line break; pass that text in a variable".into()
            }
            _ => "check that the program exists, is on PATH and may be run".into(),
        };
        Error::failed(format!("cannot run {}: {error}", program.display()), help)
    }
}
