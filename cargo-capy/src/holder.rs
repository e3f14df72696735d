//! Whose key a command reads with: a deploy code's, a key file's, or the member's.

use std::collections::BTreeMap;

use capy_client::{DeploySession, GivenCode};
use capy_core::workspace::Section;
use capy_core::{DeployCode, EnvKeys, EnvName, KeyFile, Revision};

use crate::access::{Access, LazyAccess};
use crate::checkout::Checkout;
use crate::failure::{Exit, Result};
use crate::given_code;
use crate::sync::no_such_env;

/// An environment and the way to its key. Choosing it sends nothing, and so spends no use.
pub(crate) struct Holder {
    pub(crate) env: EnvName,
    key: Key,
}

enum Key {
    Member,
    Code(DeployCode),
    File(EnvKeys),
}

/// The environment that was named, or else the one in `CAPY_ENV`.
pub(crate) fn or_from_variable(named: Option<&EnvName>) -> Result<Option<EnvName>> {
    let Some(name) =
        std::env::var_os("CAPY_ENV").filter(|name| !name.is_empty() && named.is_none())
    else {
        return Ok(named.cloned());
    };
    Ok(Some(
        name.to_string_lossy()
            .parse()
            .map_err(|error: capy_core::Error| error.in_file("CAPY_ENV"))?,
    ))
}

fn opens_only(what: &str, opened: &EnvName, named: &EnvName) -> crate::failure::Failure {
    Exit::Denied.because(
        format!("{what} opens only {opened}, and not {named}"),
        format!("use one for {named}, or leave out --env and CAPY_ENV"),
    )
}

/// Reads a code, and checks that it is for this project and for the environment that was named.
pub(crate) fn fitting_code(
    checkout: &Checkout,
    given: &GivenCode,
    named: Option<&EnvName>,
) -> Result<DeployCode> {
    let (code, what) = (given.read()?, format!("the code in {}", given.origin()));
    if code.org != checkout.settings.org || code.project_id.project != checkout.settings.project {
        let mint = "mint one here with `cargo capy deploy --env NAME`";
        let help = checkout
            .sibling(&code.project_id.project)
            .map_or(mint.into(), |its| format!("run this in {}, or {mint}", its.dir().display()));
        return Err(
            Exit::Denied.because(format!("{what} is for another project than this one"), help)
        );
    }
    match or_from_variable(named)?.filter(|named| *named != code.project_id.env) {
        Some(named) => Err(opens_only(&what, &code.project_id.env, &named)),
        None => Ok(code),
    }
}

impl Holder {
    /// A runner's key also says which environment is meant. A member's means `dev`.
    pub(crate) fn choose(checkout: &Checkout, named: Option<&EnvName>) -> Result<Self> {
        if let Some(given) = given_code::in_force(Some(&checkout.settings.org)) {
            let code = fitting_code(checkout, given, named)?;
            return Ok(Self { env: code.project_id.env.clone(), key: Key::Code(code) });
        }
        let from_file = Self::from_key_file(checkout, named);
        let member = Self { env: named.cloned().unwrap_or_else(EnvName::dev), key: Key::Member };
        if Access::is_held(&checkout.settings.org) {
            // A key file that lies around must not turn a member's reads away from what they write.
            return Ok(from_file.ok().flatten().filter(|_| named.is_some()).unwrap_or(member));
        }
        Ok(from_file?.unwrap_or(member))
    }

    fn from_key_file(checkout: &Checkout, named: Option<&EnvName>) -> Result<Option<Self>> {
        let Some(file) = KeyFile::find(&[checkout.dir()])? else { return Ok(None) };
        let (what, sections) =
            (format!("the key in {}", file.origin()), checkout.lock()?.into_live_sections());
        let opened = sections.iter().find_map(|(env, section)| {
            Some((
                env,
                EnvKeys::opening(file.opening(section.revision())?, section.revision()).ok()?,
            ))
        });
        match (opened, or_from_variable(named)?) {
            (Some((env, _)), Some(named)) if named != *env => Err(opens_only(&what, env, &named)),
            (Some((env, keys)), _) => Ok(Some(Self { env: env.clone(), key: Key::File(keys) })),
            (None, _) => Err(Exit::Denied.because(
                format!("{what} opens no environment in capy.lock"),
                "its key was rotated, it is another project's, or capy.lock was edited; replace or delete the key file",
            )),
        }
    }

    pub(crate) fn is_member(&self) -> bool {
        matches!(self.key, Key::Member)
    }

    /// The keys for the revision that is to be read. A working copy that was never synced has none.
    pub(crate) fn unlock(
        self,
        checkout: &Checkout,
        revision: Option<&Revision>,
        access: &mut LazyAccess,
    ) -> Result<EnvKeys> {
        match (self.key, revision) {
            (Key::File(keys), _) => Ok(keys),
            (Key::Code(code), Some(revision)) => {
                Ok(DeploySession::unlock(&code)?.keys_for(revision)?)
            }
            (Key::Code(_), None) => Err(Exit::Failed.because(
                format!("capy.lock has no values for {}", self.env),
                "have a member run `cargo capy sync`, and commit capy.lock",
            )),
            (Key::Member, _) => checkout
                .unlock_once(access)?
                .keys_to_read(&checkout.project_id(&self.env), revision),
        }
    }

    fn unlock_sections(
        self,
        checkout: &Checkout,
        sections: &Sections,
        access: &mut LazyAccess,
    ) -> Result<BTreeMap<EnvName, EnvKeys>> {
        if !self.is_member() {
            let env = self.env.clone();
            let section = sections.get(&env).ok_or_else(|| {
                no_such_env(&env, sections.keys(), "have a member sync, and commit capy.lock")
            })?;
            return Ok([(env, self.unlock(checkout, Some(section.revision()), access)?)].into());
        }
        if !Access::is_held(&checkout.settings.org) {
            return Ok(BTreeMap::new());
        }
        let access = checkout.unlock_once(access)?;
        let revisions = sections.iter().map(|(env, section)| (env, section.revision()));
        let held = revisions
            .filter(|(_, revision)| access.keys(&revision.project_id, revision.generation).is_ok());
        held.map(|(env, revision)| Ok((env.clone(), access.keys_for_past(revision)?))).collect()
    }
}

pub(crate) type Sections = BTreeMap<EnvName, Section>;

/// One project's lock, as far as this machine can open it.
pub(crate) struct OpenedLock {
    pub(crate) checkout: Checkout,
    pub(crate) sections: Sections,
    /// Those of the sections that it has a key for, which may be none.
    pub(crate) keys: BTreeMap<EnvName, EnvKeys>,
}

/// Opens the locks of several projects with one unlock. With `only`, it takes those that have that environment.
pub(crate) fn open_locks(
    mut locks: Vec<(Checkout, Sections)>,
    only: Option<&EnvName>,
) -> Result<Vec<OpenedLock>> {
    if let Some(env) = only {
        if !locks.iter().any(|(_, sections)| sections.contains_key(env)) {
            let known = locks.iter().flat_map(|(_, sections)| sections.keys());
            return Err(no_such_env(env, known, "run `cargo capy sync` to learn of new ones"));
        }
        locks.iter_mut().for_each(|(_, sections)| sections.retain(|name, _| name == env));
        locks.retain(|(_, sections)| !sections.is_empty());
    }
    let holders: Vec<_> =
        locks.iter().map(|(checkout, _)| Holder::choose(checkout, only)).collect();
    // A runner's key fits one project, and leaves the others closed.
    let fits_one = holders.iter().flatten().any(|holder| !holder.is_member());
    let mut access = LazyAccess::default();
    let open = |((checkout, sections), holder): ((Checkout, Sections), Result<Holder>)| {
        let keys = match holder {
            Err(_) if fits_one => BTreeMap::new(),
            holder => holder?.unlock_sections(&checkout, &sections, &mut access)?,
        };
        Ok(OpenedLock { checkout, sections, keys })
    };
    locks.into_iter().zip(holders).map(open).collect()
}
