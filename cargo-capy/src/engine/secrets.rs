//! The values that `scan` looks for.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::once;

use base64::prelude::{BASE64_STANDARD, Engine};
use capy_core::dotenv::Entry;
use capy_core::text::Encoding;
use capy_core::{EnvName, FileValue, Name, Precedence, Values, resolve, with_blank_paths};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::engine::earlier_values;
use crate::error::{Error, Result};
use crate::keys::{LazyOrg, Offline, OpenedLockfile, open_lockfiles};
use crate::secrecy::{self, Look};
use crate::text;
use crate::workspace::{DotenvFile, LoadedLockfile, Project};

/// Shorter texts are not looked for, since they would match other text by chance.
const MIN_BYTES: usize = 8;

/// A text that would be worth changing if it leaked.
pub(crate) struct Secret {
    pub(crate) name: Name,
    /// For a file that is not text, this is its base64.
    pub(crate) text: Zeroizing<String>,
    /// The file, if this is the whole of one.
    pub(crate) file: Option<FileValue>,
    /// The list in Cargo.toml that would make it public.
    pub(crate) setting: String,
    /// Whether it is only a secret from inside the value.
    pub(crate) is_part: bool,
    /// Whether the variable no longer has it.
    pub(crate) is_earlier: bool,
    /// Whether a lockfile has its name, as it need not for a personal or an unsynced value.
    pub(crate) is_in_lockfile: bool,
}

impl Secret {
    /// Whether it looks like a real key or password, and not like a stand-in for one.
    pub(crate) fn looks_real(&self) -> bool {
        self.file.is_some()
            || secrecy::is_real_secret(&self.name, &self.text)
            || (self.is_part && secrecy::looks_real(&self.text))
    }
}

/// Every value in the lockfiles, the working copies and the `.local` files, with its references resolved.
/// `with_earlier` adds those of every earlier revision.
pub(crate) fn secrets(
    project: &Project,
    only: Option<&EnvName>,
    offline: Offline,
    with_earlier: bool,
) -> Result<Vec<Secret>> {
    let mut unopened = Vec::new();
    for covered in project.covered() {
        let sections = covered.settled_lockfile()?.lockfile.into_live_sections();
        unopened.push((covered, sections));
    }
    let lockfiles = open_lockfiles(unopened, only, offline, &mut LazyOrg::default())?;
    check_missing_keys(project, &lockfiles)?;

    let mut found = Found::default();
    for lockfile in &lockfiles {
        for set in present_values(lockfile)? {
            found.add(lockfile, &set, Age::Present);
        }
    }
    if with_earlier {
        let mut access = LazyOrg::default();
        for lockfile in &lockfiles {
            earlier_values::visit(lockfile, only, &mut access, |env, values| {
                found.add(lockfile, &ValueSet::synced(env, values), Age::Earlier)
            })?;
        }
    }
    // A value that one environment shows is no secret in another.
    let Found { mut secret, public } = found;
    secret.retain(|key, _| !public.contains(key));
    Ok(secret.into_values().collect())
}

/// Names the environments that no key here opens. If none opens, a scan would find nothing and
/// pass for clean, so that is an error.
fn check_missing_keys(project: &Project, lockfiles: &[OpenedLockfile]) -> Result<()> {
    let mut closed = Vec::new();
    let mut guarded = Vec::new();
    for lockfile in lockfiles {
        for env in lockfile.sections.keys() {
            if lockfile.keys.contains_key(env) {
                continue;
            }
            let list = if lockfile.project.has_seen_guard(env) {
                &mut guarded
            } else {
                &mut closed
            };
            list.push(lockfile.project.env_label(env));
        }
    }
    if !guarded.is_empty() {
        project.cx.note(format_args!(
            "the guarded values of {} are looked for only by `cargo capy scan --env NAME`",
            text::list(guarded)
        ));
    }
    if closed.is_empty() {
        return Ok(());
    }
    if lockfiles.iter().all(|lockfile| lockfile.keys.is_empty()) {
        return Err(Error::denied(
            "scanning takes the values, and this machine has no key for them",
            "run `cargo capy redeem`, or set CAPY_DEPLOY_CODE",
        ));
    }
    project.cx.note(format_args!(
        "with no key for {}, its values are not looked for",
        text::list(closed)
    ));
    Ok(())
}

/// A name, and the hash of one of its values.
type NamedHash = (Name, [u8; 32]);

/// Whether values are those of now, or from the history.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Age {
    Present,
    Earlier,
}

#[derive(Default)]
struct Found {
    secret: BTreeMap<NamedHash, Secret>,
    public: BTreeSet<NamedHash>,
}

/// The values of one environment, as one revision or one file has them.
struct ValueSet {
    env: EnvName,
    values: Values,
    /// The names that a working copy has encrypted, or that a personal file has. No setting
    /// tolerates a secret there.
    private: BTreeSet<Name>,
}

impl ValueSet {
    fn synced(env: &EnvName, values: &Values) -> Self {
        Self {
            env: env.clone(),
            values: values.clone(),
            private: BTreeSet::new(),
        }
    }
}

impl Found {
    fn add(&mut self, lockfile: &OpenedLockfile, set: &ValueSet, age: Age) {
        let Ok(resolved) = resolve(
            &with_blank_paths(&set.values),
            &|_| None,
            Precedence::Stored,
        ) else {
            return;
        };
        let incomplete: BTreeSet<Name> = resolved.unset.into_iter().map(|(name, _)| name).collect();
        let setting = public_setting(&lockfile.project, &set.env);
        let readable = lockfile.project.readable(&set.env);
        for (name, text) in resolved.values {
            // With a part missing, what is left of a template is no secret.
            if incomplete.contains(&name) {
                continue;
            }
            let file = set.values[&name].as_file();
            let text = file.map_or(text, text_of_file);
            if file.is_none() && readable.shows_text(&name, &text) {
                self.public.insert(named_hash(&name, &text));
                continue;
            }
            if file.is_none() && Look::of(&name, &text) == Look::Setting {
                continue;
            }

            let mut sections = lockfile.sections.values();
            let is_in_lockfile = sections.any(|section| section.entries().contains_key(&name));
            let mut texts = Vec::from_iter(
                secrecy::parts_of(&text)
                    .into_iter()
                    .map(|part| (part, true)),
            );
            // A key that a team has listed as public, such as a browser's, may well be in its code.
            if file.is_some() || !readable.tolerates(&name) || set.private.contains(&name) {
                texts.push((text, false));
            }
            for (text, is_part) in texts {
                if text.trim().len() < MIN_BYTES || secrecy::is_weak(&text) {
                    continue;
                }
                self.secret
                    .entry(named_hash(&name, &text))
                    .or_insert_with(|| Secret {
                        name: name.clone(),
                        text,
                        file: file.filter(|_| !is_part).cloned(),
                        setting: setting.clone(),
                        is_part,
                        is_earlier: age == Age::Earlier,
                        is_in_lockfile,
                    });
            }
        }
    }
}

/// A search decodes a file with a byte-order mark, so a stored one is decoded too.
fn text_of_file(file: &FileValue) -> Zeroizing<String> {
    match Encoding::decode(file.expose_bytes()) {
        Ok((_, text)) if !text.contains('\0') => text,
        _ => Zeroizing::new(BASE64_STANDARD.encode(file.expose_bytes())),
    }
}

fn named_hash(name: &Name, text: &str) -> NamedHash {
    (name.clone(), Sha256::digest(text).into())
}

/// Where Cargo.toml lists the public names of `env`, as a message says it.
fn public_setting(project: &Project, env: &EnvName) -> String {
    let owner = project.location.root.settings_owner();
    let subtable = if project.is_root() {
        String::new()
    } else {
        format!(".projects.{:?}", project.settings.folder)
    };
    format!("`env.{env}.public` under [{owner}.metadata.capy{subtable}]")
}

/// Each set of values that one project has here: the lockfile's sections, the working copies and
/// the personal files.
fn present_values(lockfile: &OpenedLockfile) -> Result<Vec<ValueSet>> {
    let project = &lockfile.project;
    let mut sets = Vec::new();
    for (env, keys) in &lockfile.keys {
        let verified = LoadedLockfile::verify(&lockfile.sections[env], keys)?;
        sets.push(ValueSet::synced(env, verified.variables().values()));
    }
    let mut seen_files = BTreeSet::new();
    for env in once(&EnvName::dev()).chain(lockfile.keys.keys()) {
        for file in once(project.settings.file(env)).chain(project.settings.override_files(env)) {
            let is_new = seen_files.insert(file.clone());
            if !is_new {
                continue;
            }
            let is_personal = file != project.settings.file(env);
            match DotenvFile::read(project.dir().join(&file), project.shown(&file)) {
                Ok(file) => sets.push(ValueSet {
                    env: env.clone(),
                    values: readable_values(&file, lockfile),
                    private: private_names(&file, is_personal),
                }),
                Err(failure) => project.cx.warn(format_args!(
                    "{}; its unsynced values are not looked for",
                    failure.cause
                )),
            }
        }
    }
    Ok(sets)
}

/// A file's plaintext, and each of its snippets that the key of any environment opens.
fn readable_values(file: &DotenvFile, lockfile: &OpenedLockfile) -> Values {
    let open = |(name, entry): (&Name, &Entry)| match entry {
        Entry::Plain(value) => Some((name.clone(), value.clone())),
        Entry::Snippet(snippet) => lockfile
            .keys
            .values()
            .find_map(|keys| keys.open(snippet).ok()),
    };
    file.entries().iter().filter_map(open).collect()
}

fn private_names(file: &DotenvFile, is_personal: bool) -> BTreeSet<Name> {
    let private = file
        .entries()
        .iter()
        .filter(|(_, entry)| is_personal || matches!(entry, Entry::Snippet(_)));
    private.map(|(name, _)| name.clone()).collect()
}
