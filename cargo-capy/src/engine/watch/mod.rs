//! An environment's values as they change, in this checkout's files and on the server. It writes nothing.

mod feed;
mod files;

use std::sync::mpsc::Receiver;
use std::time::Instant;

use capy_client::DeploySession;
use capy_core::merge::{Step, merge, open_working_copy, risks};
use capy_core::workspace::LOCKFILE;
use capy_core::{EnvKeys, EnvName, Revision, Values, VerifiedRevision};

use crate::engine::reading::{ReadKeys, Reader, Source, ValueFiles};
use crate::engine::references;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::{KeySource, LazyOrg};
use crate::text;
use crate::workspace::{DotenvFile, Project};
use feed::{Feed, Head};
use files::{Files, State};

pub(crate) struct Watch {
    project: Project,
    env: EnvName,
    /// There are no keys if no value is encrypted.
    keys: Option<EnvKeys>,
    feed: Option<Receiver<Result<Option<Head>>>>,
    /// The revision that this checkout had at the start, if the server is followed from there.
    first: Option<Revision>,
    /// The server's newest revision.
    newest: Option<VerifiedRevision>,
    /// The server's newest revision whose values were taken.
    taken: Option<VerifiedRevision>,
    values: Values,
    files: Files,
    /// Whether the server has a head that `values` has yet to be worked out from.
    has_new_head: bool,
    /// The last warning about the server, which is not repeated.
    outage: Option<String>,
    /// The last warning about values that were not taken, which is not repeated.
    held_back: Option<String>,
}

impl Watch {
    /// Starts from the server's newest values, or from this checkout's if it must.
    pub(crate) fn start(project: &Project, key_source: KeySource) -> Result<Self> {
        let env = key_source.env.clone();
        let is_member = key_source.is_member();
        let files = Files::of(project, &env);
        let seen = Source::find(project, &env)?.revision().cloned();
        let mut runner = match key_source.code() {
            Some(code) if seen.is_some() => Some(DeploySession::unlock(code)?),
            _ => None,
        };
        let mut access = LazyOrg::default();
        let keys = match runner.as_mut().zip(seen.as_ref()) {
            Some((runner, seen)) => ReadKeys::Earlier(Some(runner.keys_for(seen)?)),
            None => ReadKeys::Unlock(key_source, &mut access),
        };
        let reader = Reader::new(project, ValueFiles::for_program(project, &env)?, keys)?;
        let mut watch = Self {
            project: project.clone(),
            values: reader.with_overrides(project)?,
            keys: reader.into_keys(),
            env: env.clone(),
            feed: None,
            first: None,
            newest: None,
            taken: None,
            files,
            has_new_head: false,
            outage: None,
            held_back: None,
        };
        let seen = match seen {
            Some(seen) if runner.is_some() || (is_member && project.holds_key()) => seen,
            _ => {
                project.cx.note(
                    "only this checkout's files are watched, since nothing here reaches a server",
                );
                return Ok(watch);
            }
        };
        watch.first = Some(seen.clone());
        let mut feed = Feed::new(project, env, runner, seen);
        watch.receive(feed.newest().map(Some))?;
        if watch.has_new_head {
            watch.update();
        }
        watch.feed = Some(feed.follow());
        Ok(watch)
    }

    pub(crate) fn env(&self) -> &EnvName {
        &self.env
    }

    pub(crate) fn values(&self) -> &Values {
        &self.values
    }

    /// Gives whether the values have changed since the last look. An error means that access has ended.
    pub(crate) fn look(&mut self) -> Result<bool> {
        while let Some(outcome) = self.feed.as_ref().and_then(|feed| feed.try_recv().ok()) {
            self.receive(outcome)?;
        }
        match self.files.look(Instant::now()) {
            State::Changed => Ok(self.update()),
            State::Unchanged => Ok(self.has_new_head && self.update()),
            State::Settling => Ok(false),
            State::HeldOpen(file) => {
                self.hold_back(Error::failed(
                    format!("{} is still being written", file.display()),
                    "changes are taken once its writer has closed it",
                ));
                Ok(false)
            }
        }
    }

    /// Takes in one round of the feed.
    fn receive(&mut self, outcome: Result<Option<Head>>) -> Result<()> {
        let head = match outcome {
            Ok(head) => head,
            Err(ended) if ended.kind == ErrorKind::Denied => return Err(ended),
            Err(failure) => {
                if self.outage.as_ref() != Some(&failure.cause) {
                    self.explain(&failure);
                }
                self.outage = Some(failure.cause);
                return Ok(());
            }
        };
        self.outage = None;
        let Some(Head { keys, verified }) = head else {
            return Ok(());
        };
        // The files here may still be under the keys from before a rotation.
        self.keys = Some(match self.keys.take() {
            Some(earlier) => keys.with_earlier(earlier),
            None => keys,
        });
        self.newest = Some(verified);
        self.has_new_head = true;
        Ok(())
    }

    /// Takes the server's newest values if it may, and this checkout's own in any case. Gives
    /// whether the values have changed.
    fn update(&mut self) -> bool {
        let with_newest_head = self.merged(self.newest.as_ref());
        let with_earlier_head = match with_newest_head {
            Ok(_) => None,
            Err(_) => self.merged(self.taken.as_ref()).ok(),
        };
        if !self.files.confirm_read() {
            return false;
        }
        self.has_new_head = false;
        let values = match with_newest_head {
            Ok(values) => {
                self.taken = self.newest.clone();
                self.held_back = None;
                Some(values)
            }
            Err(failure) => {
                self.hold_back(failure);
                with_earlier_head
            }
        };
        let Some(values) = values else { return false };
        let has_changed = values != self.values;
        self.values = values;
        has_changed
    }

    fn hold_back(&mut self, failure: Error) {
        if self.held_back.as_ref() != Some(&failure.cause) {
            self.explain(&failure);
        }
        self.held_back = Some(failure.cause);
    }

    fn explain(&self, failure: &Error) {
        self.project.cx.warn(format_args!(
            "the program keeps its present values: {}; {}",
            failure.cause, failure.help
        ));
    }

    /// What a sync with `head` would leave, under the personal values. An edit here wins a conflict.
    fn merged(&self, head: Option<&VerifiedRevision>) -> Result<Values> {
        let files = ValueFiles::for_program(&self.project, &self.env)?;
        let reader = Reader::new(&self.project, files, ReadKeys::Earlier(self.keys.clone()))?;
        // Git changes the lockfile without asking, so only a working copy counts as agreed to.
        let mut agreed = Values::new();
        let mut values = match (reader.source(), head) {
            // Whoever can commit and kept a retired key can seal a lockfile, but cannot put it on
            // the chain. So where there is a head, the lockfile's values are not used.
            (Source::Lockfile(_), Some(head)) => head.variables().values().clone(),
            (Source::Lockfile(section), None) => {
                self.refuse_unconfirmed(section.revision())?;
                reader.values()?
            }
            (Source::WorkingCopy { file, synced }, head) => {
                agreed = reader.values()?;
                let is_newer = |head: &VerifiedRevision| {
                    synced
                        .as_ref()
                        .is_none_or(|synced| synced.seq < head.revision().seq)
                };
                match (head, &self.keys) {
                    (Some(head), Some(keys)) if is_newer(head) => {
                        self.pulled(file, &agreed, head, keys)?
                    }
                    _ => agreed.clone(),
                }
            }
        };
        for (name, value) in reader.personal()? {
            let value = value.laid_over(&name, values.get(&name), self.project.dir())?;
            agreed.insert(name.clone(), value.clone());
            values.insert(name, value);
        }
        self.refuse_risks(&values, &agreed)?;
        Ok(values)
    }

    /// Refuses a lockfile that has changed while the server, which would vouch for it, gave no head.
    fn refuse_unconfirmed(&self, in_lockfile: &Revision) -> Result<()> {
        match &self.first {
            Some(first) if first != in_lockfile => Err(Error::failed(
                format!("{LOCKFILE} has changed, and the server has yet to confirm it"),
                "its values are taken once the server has them",
            )),
            _ => Ok(()),
        }
    }

    /// Refuses a change that a sync would ask about, since a watch asks nobody. A teammate could
    /// otherwise run code on this machine, or read its environment, by pushing.
    fn refuse_risks(&self, values: &Values, agreed: &Values) -> Result<()> {
        let Self { project, env, .. } = self;
        let accepted = [&self.values, agreed];
        let mut found = risks(values, &accepted);

        let mut unasked = references::new_in(values, &accepted);
        // A sync may have put a reference into the working copy without a question.
        let pulled_unasked = project.unasked_references(env)?;
        let new_to_program = references::new_in(values, &[&self.values]);
        unasked.extend(new_to_program.intersection(&pulled_unasked).cloned());
        found.extend(references::take_risky(&mut unasked, project, env, values));

        if found.is_empty() {
            return Ok(());
        }
        Err(Error::needs_decision(
            format!("{env} has changed, and {}", text::list(found)),
            "`cargo capy sync` asks about that; with no working copy, start the command again from a capy.lock that has it",
        ))
    }

    /// The working copy's values, which are `here`, with the changes that a sync would pull from `head`.
    fn pulled(
        &self,
        file: &DotenvFile,
        here: &Values,
        head: &VerifiedRevision,
        keys: &EnvKeys,
    ) -> Result<Values> {
        let Self { project, env, .. } = self;
        let base = match project.base(env)? {
            Some(base) => Some(base.verify(keys, &project.base_path(env))?),
            None => None,
        };
        let base = base.as_ref().map(VerifiedRevision::variables);
        let local = open_working_copy(file.entries(), base, keys);
        let mut values = Values::new();
        for (name, step) in merge(base, Some(&local), head.variables()).steps {
            let side = match step {
                Step::Agree | Step::Pull => head.variables().values(),
                Step::Push(_) | Step::Removal | Step::Conflict(_) | Step::Damaged => here,
            };
            if let Some(value) = side.get(&name) {
                values.insert(name, value.clone());
            }
        }
        Ok(values)
    }
}
