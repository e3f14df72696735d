//! An environment's values for a reader: from the working copy, or `capy.lock` where there is none.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::EnvId;
use capy_core::dotenv::Entry;
use capy_core::wire::Action;
use capy_core::workspace::{Lockfile, Section};
use capy_core::{EnvKeys, EnvName, Name, Revision, Snippet, Value, Values};

use crate::context::Context;
use crate::engine::value_warnings::warn_of_risks;
use crate::error::ErrorKind;
use crate::error::{Error, Result};
use crate::keys::{Held, KeySource, LazyOrg, UnlockedOrg};
use crate::text;
use crate::workspace::{DotenvFile, LoadedLockfile, Project, no_such_env};

/// Where an environment's values are, found without a key.
pub(crate) enum Source {
    WorkingCopy {
        file: DotenvFile,
        /// The revision that it last synced, or else the lockfile's.
        synced: Option<Revision>,
    },
    Lockfile(Section),
}

/// The lockfile's section for `env`. A missing or removed environment is an error.
pub(crate) fn live_section(mut lockfile: Lockfile, env: &EnvName) -> Result<Section> {
    match lockfile.sections.remove(env) {
        Some(section) if !section.revision().removed => Ok(section),
        _ if env.is_dev() => Err(Error::failed(
            "there is no .env, and capy.lock has no values for dev",
            "run `cargo capy sync`",
        )),
        _ => {
            let fix = format!(
                "run `cargo capy sync` to learn of new ones, or `cargo capy env add {env}`"
            );
            let known = lockfile.live_sections().map(|(env, _)| env);
            Err(no_such_env(env, known, &fix))
        }
    }
}

/// How to get an emptied working copy back.
pub(crate) fn refill_advice(project: &Project, env: &EnvName) -> String {
    let file = project.working_copy_name(env);
    format!("delete {file}, and run `cargo capy sync --env {env}` to have it written again")
}

impl Source {
    pub(crate) fn find(project: &Project, env: &EnvName) -> Result<Self> {
        Self::find_as(project, env, project.has_seen_guard(env))
    }

    /// A guarded environment has no working copy, which any program could write.
    fn find_as(project: &Project, env: &EnvName, is_guarded: bool) -> Result<Self> {
        if is_guarded {
            return live_section(project.lockfile()?, env).map(Self::Lockfile);
        }
        let file = project.working_copy(env)?;
        if !file.exists() {
            return live_section(project.lockfile()?, env).map(Self::Lockfile);
        }
        let mut synced = project.base_revision(env)?;
        // A shell empties the file before it starts `export > FILE`, and an editor does before it saves.
        if file.entries().is_empty()
            && let Ok(section) = live_section(project.lockfile()?, env)
            && !section.entries().is_empty()
        {
            if synced.is_some_and(|synced| synced.seq > section.revision().seq) {
                return Err(Error::failed(
                    format!(
                        "{} is empty, and capy.lock is older than its last sync",
                        file.name
                    ),
                    refill_advice(project, env),
                ));
            }
            return Ok(Self::Lockfile(section));
        }
        if synced.is_none() {
            let lockfile = project.lockfile()?;
            // Only dev can be read before its first sync.
            if !env.is_dev() || lockfile.sections.contains_key(env) {
                synced = Some(live_section(lockfile, env)?.revision().clone());
            }
        }
        Ok(Self::WorkingCopy { file, synced })
    }

    pub(crate) fn names(&self) -> Vec<&Name> {
        match self {
            Self::WorkingCopy { file, .. } => file.entries().keys().collect(),
            Self::Lockfile(section) => section.entries().keys().collect(),
        }
    }

    /// The names in the file's order. One that is defined twice comes twice.
    pub(crate) fn names_in_order(&self) -> Vec<&Name> {
        match self {
            Self::WorkingCopy { file, .. } => file.names_in_order().collect(),
            Self::Lockfile(_) => self.names(),
        }
    }

    /// Whether reading it takes a key. A member checks the seal of a lockfile even if it has no values.
    fn needs_key(&self, project: &Project) -> bool {
        match self {
            Self::WorkingCopy { file, .. } => file.has_snippets(),
            Self::Lockfile(section) => !section.entries().is_empty() || project.holds_key(),
        }
    }

    fn held(&self) -> Held<'_> {
        match self {
            Self::WorkingCopy { synced, .. } => Held::WorkingCopy(synced.as_ref()),
            Self::Lockfile(section) => Held::Lockfile(section.revision()),
        }
    }

    pub(crate) fn revision(&self) -> Option<&Revision> {
        match self {
            Self::WorkingCopy { synced, .. } => synced.as_ref(),
            Self::Lockfile(section) => Some(section.revision()),
        }
    }
}

/// The files that a read takes an environment's values from, found without a key.
pub(crate) struct ValueFiles {
    env: EnvName,
    pub(crate) source: Source,
    /// The files of personal values, such as `.env.local`.
    overrides: Vec<DotenvFile>,
    purpose: Purpose,
    /// Whether the files were chosen as for a guarded environment.
    is_guarded: bool,
    /// Whether the lockfile stands in for a working copy with no values.
    is_copy_empty: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Shared,
    Program,
}

impl ValueFiles {
    /// The values that the team shares.
    pub(crate) fn shared(project: &Project, env: &EnvName) -> Result<Self> {
        Self::find(project, env, Purpose::Shared, project.has_seen_guard(env))
    }

    /// The values as the lockfile has them, whatever the working copy holds.
    pub(crate) fn synced(project: &Project, env: &EnvName) -> Result<Self> {
        Ok(Self {
            source: Source::Lockfile(live_section(project.lockfile()?, env)?),
            ..Self::shared(project, env)?
        })
    }

    /// The shared values and the personal ones, as a program gets them.
    pub(crate) fn for_program(project: &Project, env: &EnvName) -> Result<Self> {
        Self::find(project, env, Purpose::Program, project.has_seen_guard(env))
    }

    /// No personal file applies to a guarded environment. Any program could write one, and so have
    /// the approved command send a value to a host of its choice.
    fn find(project: &Project, env: &EnvName, purpose: Purpose, is_guarded: bool) -> Result<Self> {
        let source = Source::find_as(project, env, is_guarded)?;
        let overrides = if purpose == Purpose::Program && !is_guarded {
            project.overrides_of(env, &|| source.names())?
        } else {
            Vec::new()
        };
        let is_from_lockfile = matches!(source, Source::Lockfile(_));
        Ok(Self {
            is_copy_empty: is_from_lockfile
                && !is_guarded
                && project.working_copy_path(env).exists(),
            env: env.clone(),
            source,
            overrides,
            purpose,
            is_guarded,
        })
    }

    /// The names in the files, in their order.
    pub(crate) fn names_in_order(&self) -> impl Iterator<Item = &Name> {
        let personal = self.overrides.iter().flat_map(DotenvFile::names_in_order);
        self.source.names_in_order().into_iter().chain(personal)
    }

    pub(crate) fn personal_names(&self) -> BTreeSet<Name> {
        self.overrides
            .iter()
            .flat_map(DotenvFile::names_in_order)
            .cloned()
            .collect()
    }

    /// What stands for each name in the working copy and the personal files, where the later wins.
    fn winning_entries(&self) -> BTreeMap<&Name, &Entry> {
        let copy = match &self.source {
            Source::WorkingCopy { file, .. } => Some(file),
            Source::Lockfile(_) => None,
        };
        copy.into_iter()
            .chain(&self.overrides)
            .flat_map(DotenvFile::entries)
            .collect()
    }

    /// The values that take no key.
    pub(crate) fn plaintext(&self) -> Values {
        let mut values = Values::new();
        for (name, entry) in self.winning_entries() {
            if let Entry::Plain(value) = entry {
                values.insert(name.clone(), value.clone());
            }
        }
        values
    }

    pub(crate) fn encrypted_in_working_copy(&self) -> BTreeSet<Name> {
        let entries = self.winning_entries().into_iter();
        let encrypted = entries.filter(|(_, entry)| matches!(entry, Entry::Snippet(_)));
        encrypted.map(|(name, _)| name.clone()).collect()
    }

    fn need_key(&self, project: &Project) -> bool {
        self.source.needs_key(project) || self.overrides.iter().any(DotenvFile::has_snippets)
    }

    fn warn_of_empty_copy(&self, project: &Project) {
        if self.is_copy_empty {
            project.cx.warn(format_args!(
                "{} is empty, so the values come from capy.lock; {}",
                project.working_copy_name(&self.env),
                refill_advice(project, &self.env)
            ));
        }
    }

    /// Git may have brought a newer `capy.lock`, but it leaves the working copy alone.
    fn warn_if_behind_lockfile(&self, project: &Project) {
        if let Source::WorkingCopy { file, synced } = &self.source
            && let Some(synced) = synced
            && let Some(committed) = project.glimpse_lockfile(&self.env)
            && committed > synced.seq
        {
            project.cx.warn(format_args!(
                "{} is from revision {} of {}, and capy.lock has revision {committed}; run `cargo capy sync`",
                file.name, synced.seq, self.env
            ));
        }
    }
}

/// Where a [`Reader`] gets its keys.
pub(crate) enum ReadKeys<'a> {
    /// Unlocks them now, if anything is encrypted. A member's unlock is kept for later reads.
    Unlock(KeySource, &'a mut LazyOrg),
    /// Takes them from the keyring of a member who has unlocked it.
    OfMember(&'a UnlockedOrg),
    /// Uses those of an earlier read, which got none if nothing was encrypted then.
    Earlier(Option<EnvKeys>),
}

/// An environment, unlocked.
pub(crate) struct Reader {
    env: EnvName,
    source: Source,
    overrides: Vec<DotenvFile>,
    /// There are no keys if no value is encrypted.
    keys: Option<EnvKeys>,
}

impl Reader {
    /// An unlock makes at most one request, unless the files are from before a rotation.
    pub(crate) fn new(project: &Project, files: ValueFiles, keys: ReadKeys<'_>) -> Result<Self> {
        files.warn_of_empty_copy(project);
        let held = files.source.held();
        let keys = match keys {
            ReadKeys::Unlock(key_source, access) if key_source.is_member() && files.is_guarded => {
                return Self::of_member(project, files, access.get(project)?);
            }
            ReadKeys::Unlock(key_source, access) => {
                // A deploy code is always shown to the server, so that a revoked one stops the job.
                let mut keys = None;
                if !key_source.is_member() || files.need_key(project) {
                    keys = match key_source.unlock(project, held, access) {
                        // The guard has begun since this machine last asked.
                        Err(guarded) if guarded.kind == ErrorKind::Guarded => {
                            return Self::of_member(project, files, access.get(project)?);
                        }
                        unlocked => Some(unlocked?),
                    };
                }
                files.warn_if_behind_lockfile(project);
                keys
            }
            ReadKeys::OfMember(access) => return Self::of_member(project, files, access),
            ReadKeys::Earlier(None) if files.need_key(project) => {
                return Err(Error::denied(
                    "the values are now encrypted",
                    "start the command again",
                ));
            }
            ReadKeys::Earlier(keys) => keys,
        };
        Ok(Self::with_keys(files, keys))
    }

    fn with_keys(files: ValueFiles, keys: Option<EnvKeys>) -> Self {
        Self {
            env: files.env,
            source: files.source,
            overrides: files.overrides,
            keys,
        }
    }

    /// Reads with a keyring that is unlocked, which has told for sure whether there is a guard.
    fn of_member(project: &Project, mut files: ValueFiles, access: &UnlockedOrg) -> Result<Self> {
        let env = files.env.clone();
        let id = project.env_id(&env);
        if let Source::Lockfile(section) = &files.source {
            access.heed_guard(&project.cx, section.revision())?;
        }
        let is_guarded = access.guards.has(&id);
        if is_guarded != files.is_guarded {
            files = ValueFiles::find(project, &env, files.purpose, is_guarded)?;
        }
        if is_guarded && let Some(held) = files.source.revision() {
            // Nobody should be asked to approve a command that is bound to fail.
            access.refuse_from_before_guard(held)?;
            warn_of_unused_copy(project, &env);
        }

        access.approve_env(project, Action::Read, &env)?;
        let keys = access.keys_to_read(&id, files.source.held())?;
        if is_guarded && let Some(held) = files.source.revision() {
            warn_if_behind_server(project, access, held)?;
        }
        Ok(Self::with_keys(files, Some(keys)))
    }

    pub(crate) fn into_keys(self) -> Option<EnvKeys> {
        self.keys
    }

    pub(crate) fn source(&self) -> &Source {
        &self.source
    }

    /// The values of the personal files.
    pub(crate) fn personal(&self) -> Result<Values> {
        let mut values = Values::new();
        for file in &self.overrides {
            values.extend(self.open(file)?);
        }
        Ok(values)
    }

    pub(crate) fn names_in_order(&self) -> impl Iterator<Item = &Name> {
        self.source.names_in_order().into_iter()
    }

    /// The project's own values. One that cannot be decrypted is an error.
    pub(crate) fn values(&self) -> Result<Values> {
        match (&self.source, &self.keys) {
            (Source::WorkingCopy { file, .. }, _) => self.open(file),
            (Source::Lockfile(section), Some(keys)) => {
                let verified = LoadedLockfile::verify(section, keys)?;
                Ok(verified.variables().values().clone())
            }
            (Source::Lockfile(_), None) => Ok(Values::new()),
        }
    }

    /// The values for a program: the project's, under the personal ones.
    pub(crate) fn with_overrides(&self, project: &Project) -> Result<Values> {
        let mut values = self.values()?;
        match &self.source {
            Source::WorkingCopy { file, .. } => self.warn_of_plaintext(project, file),
            Source::Lockfile(_) => warn_of_risks(&project.cx, &values),
        }
        for file in &self.overrides {
            self.warn_of_stray_overrides(&project.cx, file, &values);
            for (name, value) in self.open(file)? {
                let value = value.laid_over(&name, values.get(&name), project.dir());
                values.insert(name, value.map_err(|error| error.in_file(&file.name))?);
            }
        }
        Ok(values)
    }

    fn warn_of_plaintext(&self, project: &Project, file: &DotenvFile) {
        // An outside contributor has nothing to sync with.
        if self.keys.is_none() && !project.holds_key() {
            return;
        }
        let exposed = text::list(file.unsynced(&project.readable_unguarded(&self.env)));
        if !exposed.is_empty() {
            project.cx.warn(format_args!(
                "{} has {exposed} in plaintext; run `cargo capy sync`",
                file.name
            ));
        }
    }

    /// `.env.local` applies to every environment, so what it overrides may have been meant for dev only.
    fn warn_of_stray_overrides(&self, cx: &Context, file: &DotenvFile, values: &Values) {
        let env = &self.env;
        if env.is_dev() || !file.path().ends_with(".env.local") {
            return;
        }
        let names = file.entries().keys();
        let replaced = text::list(names.filter(|name| values.contains_key(*name)));
        if !replaced.is_empty() {
            cx.warn(format_args!("{} overrides {replaced} of {env}", file.name));
        }
    }

    fn open(&self, file: &DotenvFile) -> Result<Values> {
        let open = |(name, entry): (&Name, &Entry)| {
            let value = match entry {
                Entry::Plain(value) => value.clone(),
                Entry::Snippet(snippet) => self.open_snippet(file, name, snippet)?,
            };
            Ok((name.clone(), value))
        };
        file.entries().iter().map(open).collect()
    }

    /// Refuses another variable's snippet, so that moving one cannot give a program the wrong secret.
    fn open_snippet(&self, file: &DotenvFile, name: &Name, snippet: &Snippet) -> Result<Value> {
        let keys = self
            .keys
            .as_ref()
            .expect("a file with snippets is read with a key");
        // Nearly every snippet is this name's under the current key, and that case hashes no resource id.
        if let Ok(value) = keys.current().open_as(name, snippet) {
            return Ok(value);
        }
        match keys.open(snippet) {
            Ok((owner, value)) if owner == *name => Ok(value),
            Ok((owner, _)) => Err(Error::integrity(
                format!("{}: {name} holds the snippet of {owner}", file.place(name)),
                "if it is a rename or a copy, run `cargo capy sync`",
            ).about_file(&file.name)),
            Err(_) => Err(Error::integrity(
                format!(
                    "{}: {name} has a damaged snippet, or one from another environment or project",
                    file.place(name)
                ),
                format!(
                    "replace it with a new value, or run `cargo capy sync --theirs {name}` to take the server's; CAPY_ENV or --env chooses another environment"
                ),
            ).about_file(&file.name)),
        }
    }
}

/// Says that a guarded environment's old working copy has no effect.
pub(crate) fn warn_of_unused_copy(project: &Project, env: &EnvName) {
    if project.working_copy_path(env).exists() {
        let file = project.working_copy_name(env);
        project.cx.warn(format_args!("{file} is passed over, since {env} is guarded; make any edit of yours again with `cargo capy set NAME --env {env}`, and delete the file"));
    }
}

/// No plain sync keeps a guarded environment's part of the lockfile up to date, so it may be far behind.
fn warn_if_behind_server(project: &Project, access: &UnlockedOrg, held: &Revision) -> Result<()> {
    let EnvId {
        project: project_id,
        env,
    } = &held.env_id;
    let heads = access.client.heads(&access.org, project_id)?;
    if let Some(head) = heads.get(env)
        && head.seq > held.seq
    {
        project.cx.warn(format_args!("these are the values of revision {} of {env}, which capy.lock has, and the server is at {}; run `cargo capy sync --env {env}`", held.seq, head.seq));
    }
    Ok(())
}
