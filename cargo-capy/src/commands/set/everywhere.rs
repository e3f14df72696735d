//! Changes a secret in every place of the workspace that holds it under the same name.

use std::collections::BTreeSet;
use std::path::PathBuf;

use capy_core::wire::Action;
use capy_core::{EnvName, Name, Value};
use sha2::{Digest, Sha256};

use crate::engine::difference::Difference;
use crate::engine::shared_values::{self, Copies, Past, Place};
use crate::engine::{history, sync};
use crate::error::{Error, Result};
use crate::keys::{LazyOrg, UnlockedOrg};
use crate::sys::files::{self, Readers, Staged};
use crate::ui::options::Message;
use crate::ui::prompt;
use crate::ui::{questions, shell, variable};
use crate::workspace::Project;
use crate::{secrecy, text};

/// How many of an environment's revisions are searched for the values that a name has had.
const MAX_REVISIONS: usize = 100;

/// A new value for one name, in the environment that the command names.
pub(super) struct Change<'a> {
    pub(super) project: &'a Project,
    pub(super) name: &'a Name,
    pub(super) value: &'a Value,
    pub(super) message: &'a Message,
}

pub(super) fn is_in_lockfile(project: &Project, env: &EnvName, name: &Name) -> bool {
    envs_with(project, name).contains(env)
}

/// The environments that have `name` in the project's lock. A lock that does not parse has none.
fn envs_with(project: &Project, name: &Name) -> Vec<EnvName> {
    let Ok(lockfile) = project.lockfile() else {
        return Vec::new();
    };
    let sections = lockfile
        .live_sections()
        .filter(|(_, section)| section.entries().contains_key(name));
    sections.map(|(env, _)| env.clone()).collect()
}

/// Gets one approval for the named environment, in each project that guards it and has `name` there.
/// Gives the environments that its page names, which are those that have `name` in any lock here.
pub(super) fn approve(
    project: &Project,
    name: &Name,
    access: &UnlockedOrg,
) -> Result<BTreeSet<EnvName>> {
    let env = project.cx.env_or_dev();
    let mut ids = vec![project.env_id(&env)];
    let mut destinations = BTreeSet::new();
    for other in project.all() {
        let envs = envs_with(&other, name);
        let id = other.env_id(&env);
        if access.keyring.reaches(&id) && envs.contains(&env) {
            ids.push(id);
        }
        destinations.extend(envs);
    }
    let listed = text::whole_list(&destinations);
    project
        .cx
        .approvals
        .name_copy(format!(", and to the same value in {listed}"));
    access.approve(project, Action::Change, ids)?;
    Ok(destinations)
}

impl Change<'_> {
    fn origin(&self) -> Place {
        Place {
            project: self.project.clone(),
            env: self.project.cx.env_or_dev(),
        }
    }

    /// The command that gives the present value to the copies of the one before it.
    fn finishing_command(&self) -> String {
        let env = self.project.cx.env_or_dev();
        format!(
            "`cargo capy set {} --env {env} --from {env} --everywhere`",
            self.name
        )
    }

    /// The file that has the revisions before and after an unfinished run. Without it, a second run
    /// with another value, as `--generate` makes, would miss the copies that the first did not reach.
    fn unfinished_path(&self) -> PathBuf {
        let project = &self.project.settings.project;
        let env = self.project.cx.env_or_dev();
        // A name may be too long for a file's, or differ from another only in case.
        let name = hex::encode(&Sha256::digest(self.name.as_str())[..8]);
        self.project
            .state_dir()
            .join(format!("everywhere-{project}-{env}-{name}"))
    }

    /// The revision before an unfinished run, unless the name has changed between that run and
    /// revision `before`. Whoever changed it may have meant the origin to differ from its copies.
    fn unfinished_since(&self, past: &Past, before: u32) -> Option<u32> {
        let text = std::fs::read_to_string(self.unfinished_path()).ok()?;
        let (since, pushed) = text.trim().split_once(' ')?;
        if !past.is_steady(pushed.parse().ok()?..=before) {
            return None;
        }
        since.parse().ok()
    }

    fn record_unfinished(&self, since: u32, pushed: u32) -> Result<()> {
        files::create_private_dir(&self.project.state_dir())?;
        let text = format!("{since} {pushed}\n");
        Staged::new(&self.unfinished_path(), text.as_bytes(), Readers::Anyone)?.commit()?;
        self.project.settle_state_dir()
    }

    /// With `is_finishing`, the value is the origin's own, and replaces the one before it.
    pub(super) fn push_everywhere(&self, is_finishing: bool, access: &mut LazyOrg) -> Result<()> {
        let Self {
            project,
            name,
            value,
            message,
        } = *self;
        let origin = self.origin();
        project.as_member()?;
        let unlocked = access.get(project)?;
        let approved = approve(project, name, unlocked)?;
        let before = history::head(project, unlocked, &origin.env)?
            .revision()
            .seq;
        variable::push(project, name, Some(value.clone()), message, access)?;

        let unlocked = access.get(project)?;
        let past = Past::read(&origin, unlocked, name, MAX_REVISIONS)?;
        let since = match self.unfinished_since(&past, before) {
            Some(since) => since,
            None if is_finishing => past.last_without(value).unwrap_or(before),
            None => before,
        };
        self.record_unfinished(since, past.newest())?;
        let mut copies = shared_values::find(&origin, unlocked, &past.sought(name, value, since))?;
        if unlocked.guards.has(&project.env_id(&origin.env)) {
            self.keep_to_approval(&mut copies, &approved, unlocked);
        }
        self.note_what_stays(&copies);
        self.push_copies(copies, access)?;
        files::remove_if_present(&self.unfinished_path())
    }

    /// A guarded value goes only to the environments that its approval named.
    fn keep_to_approval(
        &self,
        copies: &mut Copies,
        approved: &BTreeSet<EnvName>,
        access: &UnlockedOrg,
    ) {
        for (place, _) in copies
            .same
            .extract_if(.., |(place, _)| !approved.contains(&place.env))
        {
            let unnamed =
                Error::needs_decision("the approval did not name it", "run `cargo capy sync`");
            copies.failed.push((place.label(), unnamed));
        }
        let places = copies.same.iter().map(|(place, _)| place);
        let open = places.filter(|place| !access.guards.has(&place.project.env_id(&place.env)));
        let open = text::whole_list(open.map(Place::label));
        if !open.is_empty() {
            shell::warn(format_args!(
                "members read {} with no approval in {open}",
                self.name
            ));
        }
    }

    /// The copies of the secret that the newest revision replaced, if it replaced one.
    fn copies_of_replaced(&self, access: &UnlockedOrg) -> Result<Option<Copies>> {
        let origin = self.origin();
        let past = Past::read(&origin, access, self.name, 2)?;
        let mut sought = past.sought(self.name, self.value, 0);
        sought.replaced.retain(|old| {
            !old.text()
                .is_some_and(|text| secrecy::is_mere_setting(self.name, text))
        });
        if sought.replaced.is_empty() {
            return Ok(None);
        }
        shared_values::find(&origin, access, &sought).map(Some)
    }

    /// After a plain `set`, says where the replaced secret still is, and offers to change it there.
    pub(super) fn offer_to_change_copies(&self, access: &mut LazyOrg) -> Result<()> {
        let Self { project, name, .. } = *self;
        let places: usize = project
            .all()
            .iter()
            .map(|other| envs_with(other, name).len())
            .sum();
        if places < 2 {
            return Ok(());
        }
        let search = access
            .get(project)
            .and_then(|access| self.copies_of_replaced(access));
        // The value has been set, so a failure to look further must not fail the command.
        let mut copies = match search {
            Ok(Some(copies)) => copies,
            Ok(None) => return Ok(()),
            Err(failure) => {
                shell::warn(format_args!(
                    "other places were not checked for the old value: {}",
                    failure.cause
                ));
                return Ok(());
            }
        };
        copies.same.retain(|(_, value)| value != self.value);
        self.note_unchecked(&copies);
        for (place, failure) in copies.failed.drain(..) {
            shell::warn(format_args!(
                "{place} was not checked for the old value: {}",
                failure.cause
            ));
        }
        if copies.same.is_empty() {
            return Ok(());
        }

        let places = text::whole_list(copies.same.iter().map(|(place, _)| place.label()));
        shell::warn(format_args!("{name} still has the old value in {places}"));
        // The page of an approval named no copy. And neither `--yes` nor a script that
        // pipes a value in has ever meant every environment.
        let is_guarded = access
            .get(project)?
            .guards
            .has(&project.env_id(&self.origin().env));
        if !is_guarded && !project.cx.yes && prompt::confirm_in_person("Change it there too?")? {
            return self.push_copies(copies, access);
        }
        shell::note(format_args!(
            "{} changes it there too",
            self.finishing_command()
        ));
        Ok(())
    }

    fn note_unchecked(&self, copies: &Copies) {
        for (place, why) in &copies.unchecked {
            shell::warn(format_args!(
                "{} in {} is unchecked, since {why}",
                self.name,
                place.label()
            ));
        }
    }

    fn note_what_stays(&self, copies: &Copies) {
        self.note_unchecked(copies);
        for place in &copies.earlier {
            shell::warn(format_args!(
                "{} stays in {}, whose value {} has had too; it was not just replaced, or is no secret, so set it there if it is a copy",
                self.name,
                place.label(),
                self.origin().label()
            ));
        }
        if !copies.different.is_empty() {
            let places = text::whole_list(copies.different.iter().map(Place::label));
            shell::note(format_args!(
                "{} has another value in {places}, which stays",
                self.name
            ));
        }
    }

    /// One place that fails does not hold up the others.
    fn push_copies(&self, copies: Copies, access: &mut LazyOrg) -> Result<()> {
        let permit = self.project.permit_writes(self.project.as_member()?)?;
        let mut failed = copies.failed;
        for (place, old) in copies.same {
            let difference = Difference {
                name: self.name.clone(),
                old: Some(old),
                new: Some(self.value.clone()),
            };
            let message = self.message.text.clone();
            match sync::push_reviewed(
                &permit,
                &place.project,
                access,
                &place.env,
                &[difference],
                message,
                questions::ask,
            ) {
                Ok(()) => variable::note_override(&place.project, &place.env, self.name),
                Err(failure) => failed.push((place.label(), failure)),
            }
        }

        let Some((_, first)) = failed.first() else {
            return Ok(());
        };
        let failure = Error::new(
            first.kind,
            format!(
                "{} may still have the old value in {}",
                self.name,
                text::counted(failed.len(), "place")
            ),
            format!("mend that, and finish with {}", self.finishing_command()),
        );
        let line = |(place, failure): &(String, Error)| {
            format!("{place}: {}; {}", failure.cause, failure.help)
        };
        Err(failure.listing(failed.iter().map(line).collect::<Vec<_>>()))
    }
}
