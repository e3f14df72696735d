//! `exec`, which becomes a program, and the hidden commands that answer a program which asks by itself.
//! Built programs rely on the arguments and the output of those, which `docs/formats.md` specifies.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;

use capy_core::dotenv::Entry;
use capy_core::{FileValue, Name, Precedence, TAKES_FILES_VARIABLE, Values, needing_paths};
use clap::Args;
use zeroize::Zeroizing;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::keys::LazyOrg;

use crate::run::files::Delivery;
use crate::run::program::{self, ResolvedEnv, Unlocked};
use crate::run::redact::Secrets;
use crate::run::{cargo, redact, watch};
use crate::sys::{private_folder, process};
use crate::text;
use crate::ui::options::{PrecedenceFlag, WatchFlag, examples};
use crate::ui::shell;
use crate::workspace::{DotenvFile, Project, locate, start_dir};

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy exec -- sqlx migrate run",
    "cargo capy exec --redact --env production -- ./deploy.sh"
];

#[derive(Args, Default)]
pub(crate) struct Opts {
    #[command(flatten)]
    precedence: PrecedenceFlag,
    /// Mask the values in the program's output
    #[arg(long)]
    redact: bool,
    #[command(flatten)]
    watch: WatchFlag,
    /// Give only the secrets that this package declares
    #[arg(long, short, value_name = "NAME")]
    package: Option<String>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    words: Vec<OsString>,
}

impl Opts {
    /// `exec -- WORDS`, with no option.
    pub(crate) fn plain(words: &[OsString]) -> Self {
        Self {
            words: words.to_vec(),
            ..Self::default()
        }
    }

    pub(crate) fn program(&self) -> &OsString {
        &self.words[0]
    }
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let (project, declared) = Project::open(cx)?.for_package(opts.package.as_deref())?;
    if program::is_blank(&project)? {
        let folders = text::list(project.all().iter().skip(1).map(Project::folder_label));
        shell::warn(format_args!(
            "the workspace's root has no values; pass -p PACKAGE, or run this in {folders}"
        ));
    }
    let matters = |name: &Name| {
        declared
            .as_ref()
            .is_none_or(|declared| declared.contains_key(name))
    };
    let package = opts.package.as_deref().zip(declared.as_ref());
    if opts.watch.is_on && watch::is_possible(&project, cx.env_to_run()?.as_ref())? {
        let mut masked = Secrets::new();
        let prepare = |unlocked: Unlocked| {
            let resolved_env = unlocked.resolve(
                opts.precedence.get(),
                Delivery::TO_OWN_PROGRAM,
                matters,
                |_| None,
            )?;
            for warning in resolved_env.warnings() {
                shell::warn(warning);
            }
            // A restarted program may still print a value that an earlier one was given, as from its log.
            if opts.redact {
                add_secrets(&mut masked, &project, &resolved_env);
            }
            let additions = resolved_env.for_program(package)?;
            Ok(watch::Prepared {
                command: additions.command(&opts.words)?,
                additions,
                masked: opts.redact.then(|| masked.clone()),
            })
        };
        match watch::run(&project, cx.env_to_run()?.as_ref(), prepare)? {}
    }
    let resolved_env = ResolvedEnv::unlock(
        &project,
        cx.env_to_run()?.as_ref(),
        opts.precedence.get(),
        matters,
    )?;
    if opts.package.is_none()
        && let Some(warning) =
            program::unread_warning(&project, &start_dir(cx)?, resolved_env.env())
    {
        shell::warn(warning);
    }
    let mut masked = Secrets::new();
    if opts.redact {
        add_secrets(&mut masked, &project, &resolved_env);
    }
    let additions = resolved_env.for_program(package)?;
    if let [program, verb, ..] = &opts.words[..]
        && program == "cargo"
        && cargo::is_verb(verb)
    {
        shell::note(format_args!(
            "every build script sees the values this way; `cargo capy {}` keeps them from those",
            verb.display()
        ));
    }
    let mut command = additions.command(&opts.words)?;
    if !opts.redact {
        match additions.replace_with(&mut command)? {}
    }
    additions.apply(&mut command);
    let status = redact::run(command, &masked)
        .map_err(|error| additions.cannot_run(opts.program(), &error))?;
    process::end_like(status)
}

/// Adds the secrets that `masked` lacks, and names those of them that are too short to mask.
fn add_secrets(masked: &mut Secrets, project: &Project, resolved_env: &ResolvedEnv) {
    let mut secrets = resolved_env.secrets(&project.readable(resolved_env.env()));
    let known = BTreeSet::from_iter(masked.iter().map(|(name, text)| (name, text.as_str())));
    secrets.retain(|(name, text)| !known.contains(&(name, text.as_str())));

    let too_short = secrets
        .iter()
        .filter(|(_, text)| (1..redact::SHORTEST).contains(&text.trim().len()))
        .map(|(name, _)| name);
    let too_short = text::list(too_short);
    if !too_short.is_empty() {
        shell::note(format_args!("too short to mask: {too_short}"));
    }
    let unmasked = text::list(resolved_env.unmasked_files());
    if !unmasked.is_empty() {
        shell::warn(format_args!(
            "a file that is not UTF-8 text is not masked: {unmasked}"
        ));
    }
    masked.extend(secrets);
}

/// `__values`, which prints `NAME=value\0` for `capy-runtime`, and for a file `NAME:length\0` and its bytes.
pub(crate) fn values(cx: &Context, names: &[Name]) -> Result<()> {
    let names: BTreeSet<&Name> = names.iter().collect();
    let project = Project::open(cx)?;
    let unlocked = Unlocked::open(&project, cx.env(), &mut LazyOrg::default())?;
    let files = files_among(unlocked.values(), &names)?;
    let is_asked_for = |name: &Name| names.contains(name) && !files.contains_key(name);
    let resolved_env = unlocked.resolve(
        Precedence::Caller,
        Delivery::Unwritten,
        is_asked_for,
        |_| None,
    )?;
    for warning in resolved_env.warnings() {
        cx.warn(warning);
    }
    for (name, text) in &resolved_env.all().set {
        shell::raw(Zeroizing::new([name, "=", text, "\0"].concat()).as_bytes())?;
    }
    for (name, file) in files {
        let bytes = file.expose_bytes();
        shell::raw(format!("{name}:{}\0", bytes.len()).as_bytes())?;
        shell::raw(bytes)?;
    }
    Ok(())
}

/// The files that a runtime asks for. It refuses whatever would take a path, since that would be
/// dead once this command ends.
fn files_among<'a>(
    values: &'a Values,
    names: &BTreeSet<&Name>,
) -> Result<BTreeMap<Name, &'a FileValue>> {
    let takes_files = std::env::var_os(TAKES_FILES_VARIABLE).is_some();
    let mut files = BTreeMap::new();
    for name in needing_paths(&Vec::from_iter(values)) {
        if !names.contains(&name) {
            continue;
        }
        let Some(file) = values[&name].as_file() else {
            return Err(Error::failed(
                format!("{name} refers to a file, and an embedded file has no path"),
                "take the reference out, or start the program with `cargo capy run`",
            ));
        };
        if !takes_files {
            return Err(Error::failed(
                format!(
                    "{name} is a file, which this program's release of capy-runtime does not know"
                ),
                "upgrade capy-runtime and capy-build, and declare it with `type = \"file\"`",
            ));
        }
        files.insert(name, file);
    }
    Ok(files)
}

/// `__remove-files`, which waits for the end of the program that has the files in `folder`.
pub(crate) fn remove_files(folder: &Path) -> Result<()> {
    private_folder::remove_after_owner(folder).map_err(|error| Error::io("remove", folder, &error))
}

/// `__overrides`, which prints `.env.local` for release 0.1.0 of `capy-runtime`: `NAME=text`,
/// `NAME$template` or `NAME snippet`, each with a NUL.
pub(crate) fn overrides(cx: &Context) -> Result<()> {
    let path = locate(cx)?.root.dir().join(".env.local");
    let file = DotenvFile::read(path, ".env.local".into())?;
    for (name, entry) in file.entries() {
        let (kind, text) = match entry {
            Entry::Plain(value) if value.is_template() => ("$", value.expose_bytes()),
            Entry::Plain(value) => ("=", value.expose_bytes()),
            Entry::Snippet(snippet) => (" ", snippet.as_str().as_bytes()),
        };
        let record = [name.as_str().as_bytes(), kind.as_bytes(), text, b"\0"];
        shell::raw(&Zeroizing::new(record.concat()))?;
    }
    Ok(())
}
