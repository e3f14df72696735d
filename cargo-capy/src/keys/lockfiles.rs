//! Gets the keys for the lockfiles of a workspace's projects, with one unlock at most.

use std::collections::BTreeMap;

use capy_client::DeploySession;
use capy_core::wire::Action;
use capy_core::workspace::Section;
use capy_core::{EnvKeys, EnvName, Revision};

use super::at_hand::{self, AtHand};
use super::org::{LazyOrg, UnlockedOrg};
use super::past::Held;
use super::source::KeySource;
use crate::error::Result;
use crate::workspace::{Project, no_such_env};

pub(crate) type Sections = BTreeMap<EnvName, Section>;
type KeysByEnv = BTreeMap<EnvName, EnvKeys>;
type LeasedKeys = BTreeMap<EnvName, AtHand>;

/// One project's lockfile, as far as this machine can open it.
pub(crate) struct OpenedLockfile {
    pub(crate) project: Project,
    pub(crate) sections: Sections,
    /// The keys of those sections that this machine can open, which may be none.
    pub(crate) keys: KeysByEnv,
    /// The use of a deploy code that gave the keys. Further requests within it spend no other.
    pub(crate) session: Option<DeploySession>,
}

/// What to do about the environments that have no lease, if the server is down.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Offline {
    Fail,
    UseLeases,
}

/// Opens the lockfiles of several projects. With `only`, it opens just that environment, and leaves
/// out the projects that lack it.
pub(crate) fn open_lockfiles(
    mut lockfiles: Vec<(Project, Sections)>,
    only: Option<&EnvName>,
    offline: Offline,
    access: &mut LazyOrg,
) -> Result<Vec<OpenedLockfile>> {
    if let Some(env) = only {
        keep_only(&mut lockfiles, env)?;
    }
    let mut unopened = Vec::new();
    for (project, sections) in lockfiles {
        unopened.push(Unopened {
            key_source: KeySource::choose(&project, only),
            leased: LeasedKeys::new(),
            project,
            sections,
        });
    }
    for lockfile in &mut unopened {
        lockfile.leased = leased_keys(&lockfile.project, &lockfile.sections);
    }
    let has_leases = unopened.iter().any(|lockfile| !lockfile.leased.is_empty());
    let mut opener = Opener {
        access,
        session: None,
        has_runners_key: unopened.iter().any(Unopened::fits_runners_key),
        may_go_offline: offline == Offline::UseLeases && has_leases,
        is_offline: false,
        is_named: only.is_some(),
    };
    if let Some(env) = only {
        opener.approve_together(&unopened, env)?;
    }

    let mut opened = Vec::new();
    for lockfile in unopened {
        opened.push(opener.open(lockfile)?);
    }
    Ok(opened)
}

fn keep_only(lockfiles: &mut Vec<(Project, Sections)>, env: &EnvName) -> Result<()> {
    let is_known = lockfiles
        .iter()
        .any(|(_, sections)| sections.contains_key(env));
    if !is_known {
        let known = lockfiles.iter().flat_map(|(_, sections)| sections.keys());
        return Err(no_such_env(
            env,
            known,
            "run `cargo capy sync` to learn of new ones",
        ));
    }
    for (_, sections) in lockfiles.iter_mut() {
        sections.retain(|name, _| name == env);
    }
    lockfiles.retain(|(_, sections)| !sections.is_empty());
    Ok(())
}

/// A lockfile, with the ways to its keys that are known before any request.
struct Unopened {
    project: Project,
    sections: Sections,
    key_source: Result<KeySource>,
    leased: LeasedKeys,
}

impl Unopened {
    fn fits_runners_key(&self) -> bool {
        matches!(&self.key_source, Ok(source) if !source.is_member())
    }
}

/// What the projects share while they are opened in turn.
struct Opener<'a> {
    access: &'a mut LazyOrg,
    /// The use of a deploy code for the project that is being opened.
    session: Option<DeploySession>,
    /// Whether a deploy code or a key file fits one of the projects.
    has_runners_key: bool,
    may_go_offline: bool,
    /// Whether the server was found to be down, so that later projects do not wait for it again.
    is_offline: bool,
    /// Whether the command names its environment, and so asks for an approval if that is guarded.
    is_named: bool,
}

impl Opener<'_> {
    /// Asks once for all the projects in which the named environment is guarded.
    fn approve_together(&mut self, lockfiles: &[Unopened], env: &EnvName) -> Result<()> {
        let projects = lockfiles
            .iter()
            .filter(|lockfile| !lockfile.fits_runners_key())
            .map(|lockfile| &lockfile.project);
        self.access.approve_reads(&Vec::from_iter(projects), env)
    }

    fn open(&mut self, lockfile: Unopened) -> Result<OpenedLockfile> {
        let Unopened {
            project,
            sections,
            key_source,
            leased,
        } = lockfile;
        let keys = match key_source {
            Ok(source) => self.keys(&project, &sections, source, leased)?,
            // A runner's key fits one project, so it is no error that it leaves the others closed.
            Err(_) if self.has_runners_key => KeysByEnv::new(),
            Err(failure) => return Err(failure),
        };
        Ok(OpenedLockfile {
            project,
            sections,
            keys,
            session: self.session.take(),
        })
    }

    fn keys(
        &mut self,
        project: &Project,
        sections: &Sections,
        source: KeySource,
        leased: LeasedKeys,
    ) -> Result<KeysByEnv> {
        let is_served = |env: &EnvName| match leased.get(env) {
            Some(lease) => lease.is_sure(),
            None => !self.is_named && project.has_seen_guard(env),
        };
        let is_all_leased = sections.keys().all(is_served);
        let unlocked = if !source.is_member() {
            self.unlock_as_runner(project, sections, source)
        } else if self.is_offline || is_all_leased {
            return use_leases(project, leased);
        } else {
            unlock_as_member(project, sections, self.access, self.is_named)
        };
        match unlocked {
            Ok(keys) => Ok(keys),
            Err(down) if down.is_outage() && self.may_go_offline => {
                project.cx.warn(format_args!(
                    "{}, so only the leased environments are opened",
                    down.cause
                ));
                self.is_offline = true;
                use_leases(project, leased)
            }
            Err(failure) => {
                let unleased = sections.keys().find(|env| !leased.contains_key(*env));
                let env = unleased.cloned().unwrap_or_else(EnvName::dev);
                Err(at_hand::suggest_lease(project, &env, failure))
            }
        }
    }

    /// The keys of the one section that a deploy code or a key file is for.
    fn unlock_as_runner(
        &mut self,
        project: &Project,
        sections: &Sections,
        source: KeySource,
    ) -> Result<KeysByEnv> {
        let env = source.env.clone();
        let Some(section) = sections.get(&env) else {
            return Err(no_such_env(
                &env,
                sections.keys(),
                "have a member sync, and commit capy.lock",
            ));
        };
        let revision = section.revision();
        let keys = match source.code() {
            Some(code) => self
                .session
                .insert(DeploySession::unlock(code)?)
                .keys_for(revision)?,
            None => source.unlock(project, Held::Lockfile(revision), self.access)?,
        };
        Ok(KeysByEnv::from([(env, keys)]))
    }
}

/// The keys of every section that the member may read.
fn unlock_as_member(
    project: &Project,
    sections: &Sections,
    access: &mut LazyOrg,
    is_named: bool,
) -> Result<KeysByEnv> {
    let mut unlocked = KeysByEnv::new();
    if !project.holds_key() {
        return Ok(unlocked);
    }
    let access = access.get(project)?;
    for (env, section) in sections {
        let revision = section.revision();
        access.heed_guard(&project.cx, revision)?;
        if is_named {
            access.approve_env(project, Action::Read, env)?;
        }
        let is_wanted = if access.guards.has(&revision.env_id) {
            is_named
        } else {
            can_reach(access, revision)
        };
        if is_wanted {
            let keys = access.keys_to_read(&revision.env_id, Held::Lockfile(revision))?;
            unlocked.insert(env.clone(), keys);
        }
    }
    Ok(unlocked)
}

/// Whether the member holds the key of `revision`, or one from which the server's history leads
/// back to the earlier phrase that it is under.
fn can_reach(access: &UnlockedOrg, revision: &Revision) -> bool {
    let id = &revision.env_id;
    let is_of_other_phrase = revision.key_check != access.keyring.key_check();
    access.keys(id, revision.generation).is_ok()
        || (is_of_other_phrase && access.keyring.reaches(id))
}

fn leased_keys(project: &Project, sections: &Sections) -> LeasedKeys {
    let mut leased = LeasedKeys::new();
    let is_local_mode = project.address.url().is_none();
    if is_local_mode {
        return leased;
    }
    for (env, section) in sections {
        if let Some(keys) = at_hand::keys(project, env, Held::Lockfile(section.revision())) {
            leased.insert(env.clone(), keys);
        }
    }
    leased
}

fn use_leases(project: &Project, leased: LeasedKeys) -> Result<KeysByEnv> {
    let mut keys = KeysByEnv::new();
    for (env, at_hand) in leased {
        keys.insert(env, at_hand.into_keys(project)?);
    }
    Ok(keys)
}
