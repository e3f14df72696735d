//! Changes a secret in every place of the workspace that holds it under the same name.

use std::path::PathBuf;

use capy_core::wire::Action;
use capy_core::{EnvName, Name, Value};
use sha2::{Digest, Sha256};

use crate::engine::difference::Difference;
use crate::engine::shared_values::{self, Copies, Place, Since};
use crate::engine::{history, sync};
use crate::error::{Error, Result};
use crate::keys::{LazyOrg, UnlockedOrg};
use crate::sys::files::{self, Readers, Staged};
use crate::ui::options::Message;
use crate::ui::prompt::{self, Need};
use crate::ui::{questions, shell, variable};
use crate::workspace::Project;
use crate::{secrecy, text};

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
pub(super) fn approve(project: &Project, name: &Name, access: &UnlockedOrg) -> Result<()> {
    let env = project.cx.env_or_dev();
    let mut ids = vec![project.env_id(&env)];
    for other in project.all() {
        let id = other.env_id(&env);
        if access.keyring.reaches(&id) && is_in_lockfile(&other, &env, name) {
            ids.push(id);
        }
    }
    access.approve(project, Action::Change, ids)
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

    /// The file that has the revision at which an unfinished run began. Without it, a second run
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

    /// Notes that a run has begun, unless an earlier one is unfinished, and gives where that began.
    fn begin(&self, access: &UnlockedOrg) -> Result<u32> {
        let path = self.unfinished_path();
        let earlier = std::fs::read_to_string(&path)
            .ok()
            .and_then(|seq| seq.trim().parse().ok());
        if let Some(seq) = earlier {
            return Ok(seq);
        }
        let head = history::head(self.project, access, &self.origin().env)?;
        let seq = head.revision().seq;
        files::create_private_dir(&self.project.state_dir())?;
        Staged::new(&path, format!("{seq}\n").as_bytes(), Readers::Anyone)?.commit()?;
        self.project.settle_state_dir()?;
        Ok(seq)
    }

    fn copies(
        &self,
        access: &UnlockedOrg,
        since: Since,
        is_wanted: impl Fn(&Value) -> bool,
    ) -> Result<Option<Copies>> {
        let origin = self.origin();
        let head = history::head(self.project, access, &origin.env)?;
        let mut old = shared_values::replaced(access, &head, self.name, self.value, since)?;
        old.retain(is_wanted);
        if old.is_empty() {
            return Ok(None);
        }
        shared_values::find(&origin, access, self.name, &old, self.value).map(Some)
    }

    pub(super) fn push_everywhere(&self, access: &mut LazyOrg) -> Result<()> {
        let Self {
            project,
            name,
            value,
            message,
        } = *self;
        project.as_member()?;
        let unlocked = access.get(project)?;
        approve(project, name, unlocked)?;
        let since = Since::Revision(self.begin(unlocked)?);
        variable::push(project, name, Some(value.clone()), message, access)?;

        match self.copies(access.get(project)?, since, |_| true)? {
            Some(copies) => {
                self.note_what_stays(&copies);
                self.push_copies(copies, access)?;
            }
            None => shell::note(format_args!(
                "{name} held no secret in {} that could have copies, so it was changed only there",
                self.origin().label()
            )),
        }
        files::remove_if_present(&self.unfinished_path())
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
        let is_secret = |old: &Value| {
            !old.text()
                .is_some_and(|text| secrecy::is_mere_setting(name, text))
        };
        let search = access
            .get(project)
            .and_then(|access| self.copies(access, Since::LastChange, is_secret));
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
        // The page of an approval named no copy. And `--yes` has never meant every environment.
        let is_guarded = access
            .get(project)?
            .guards
            .has(&project.env_id(&self.origin().env));
        let may_ask = !is_guarded && !project.cx.yes && !prompt::is_in_ci();
        if may_ask && prompt::confirm("Change it there too?", false, Need::YesBesidePipe)? {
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
