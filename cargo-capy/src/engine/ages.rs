//! How old each value is, and which are past their `max-age`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use capy_client::DeploySession;
use capy_core::workspace::{MaxAge, Section};
use capy_core::{Blob, EnvKeys, EnvName, Name, Revision, VerifiedRevision};
use serde::Serialize;

use super::history::check_links;
use super::last_changes::{self, LastChange};
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::workspace::Project;

/// How far an author's clock may be ahead of this machine's. A time past that would keep a value
/// fresh for too long, so it counts as none.
const CLOCK_SLACK: Duration = Duration::from_secs(60 * 60);

/// Where earlier revisions come from.
#[derive(Clone, Copy)]
pub(crate) enum Archive<'a> {
    Member(&'a UnlockedOrg),
    Runner(&'a DeploySession),
}

impl Archive<'_> {
    fn revisions_before(self, last: &Revision) -> Result<Vec<Revision>> {
        match self {
            Self::Member(access) => access.client.revisions_between(&access.org, 0, last),
            Self::Runner(session) => Ok(session.revisions_before(last)?),
        }
    }

    fn blob(self, revision: &Revision) -> Result<Blob> {
        match self {
            Self::Member(access) => access.client.blob(&access.org, revision),
            Self::Runner(session) => Ok(session.blob(revision)?),
        }
    }
}

/// The revision whose values are dated. Its hashes vouch for the history before it.
#[derive(Clone, Copy)]
pub(crate) struct Dated<'a> {
    pub(crate) project: &'a Project,
    pub(crate) keys: &'a EnvKeys,
    pub(crate) revision: &'a VerifiedRevision,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Fresh,
    Due,
    /// Nothing shows that it is fresh, or that it is due.
    Undated,
    /// Its environment is guarded, and was not named.
    Unchecked,
}

/// A value with a limit that is not known to be fresh.
#[derive(Serialize)]
pub(crate) struct Finding {
    folder: String,
    environment: EnvName,
    #[serde(skip)]
    label: String,
    name: Name,
    max_age: String,
    pub(crate) state: State,
    #[serde(flatten)]
    stamp: Stamp,
}

/// When and by whom a value last changed, in the pusher's words.
#[derive(Default, Serialize)]
pub(crate) struct Stamp {
    changed: Option<String>,
    pub(crate) author: Option<String>,
    revision: Option<u32>,
    /// False if the change may be earlier than `changed`.
    exact: bool,
}

impl Stamp {
    pub(crate) fn of(change: Option<&LastChange>) -> Self {
        let Some(change) = change else {
            return Self::default();
        };
        Self {
            changed: time_of(change).map(|time| text::time(time.as_secs().cast_signed())),
            author: Some(change.author.clone()).filter(|author| !author.is_empty()),
            revision: Some(change.seq),
            exact: change.is_exact,
        }
    }

    pub(crate) fn when(&self) -> Option<String> {
        let changed = self.changed.as_ref()?;
        let doubt = if self.exact { "" } else { " or earlier" };
        Some(format!("{changed}{doubt}"))
    }
}

/// The time since 1970. A note that has none reads as zero.
fn time_of(change: &LastChange) -> Option<Duration> {
    Some(Duration::from_millis(change.time)).filter(|time| !time.is_zero())
}

pub(crate) fn state(change: Option<&LastChange>, limit: MaxAge) -> State {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    state_at(now, change, limit.duration())
}

fn state_at(now: Duration, change: Option<&LastChange>, limit: Duration) -> State {
    let Some(change) = change else {
        return State::Undated;
    };
    let Some(time) = time_of(change).filter(|time| *time <= now + CLOCK_SLACK) else {
        return State::Undated;
    };
    if now.saturating_sub(time) >= limit {
        State::Due
    } else if change.is_exact {
        State::Fresh
    } else {
        State::Undated
    }
}

impl Dated<'_> {
    /// The last change of each of `names`. Without an archive, only the revision itself is known.
    pub(crate) fn last_changes(
        self,
        archive: Option<Archive<'_>>,
        names: &BTreeSet<Name>,
    ) -> Result<BTreeMap<Name, LastChange>> {
        let last = self.revision.revision();
        let mut chain = vec![last.clone()];
        if let Some(archive) = archive {
            chain.splice(..0, archive.revisions_before(last)?);
            check_links(&chain)?;
        }
        let mut keys = self.keys.clone();
        keys.learn(chain.iter());

        let progress = self.project.cx.progress("Dating", None);
        let open = |revision: &Revision| {
            if revision == last {
                return Ok(Some(self.revision.clone()));
            }
            let (Some(archive), Ok(key)) = (archive, keys.named_by(revision)) else {
                return Ok(None);
            };
            progress.step();
            let verified = revision.verify(key, &archive.blob(revision)?);
            verified.map(Some).map_err(Error::from_server)
        };
        last_changes::find(&chain, &open, names)
    }

    fn env(&self) -> &EnvName {
        &self.revision.revision().env_id.env
    }

    fn limits(self) -> BTreeMap<Name, MaxAge> {
        let mut limits = self.project.max_ages(self.env());
        limits.retain(|name, _| self.revision.variables().values().contains_key(name));
        limits
    }

    /// The values that are due or undated. If the history cannot be read, it warns, and goes by
    /// the revision alone, which can show that a value is due but not that it is fresh.
    pub(crate) fn findings(self, archive: Result<Option<Archive<'_>>>) -> Result<Vec<Finding>> {
        let limits = self.limits();
        if limits.is_empty() {
            return Ok(Vec::new());
        }
        let names = limits.keys().cloned().collect();
        let changes = match archive.and_then(|archive| self.last_changes(archive, &names)) {
            Ok(changes) => changes,
            Err(failure) => {
                self.project.cx.warn(format_args!(
                    "the history of {} cannot be read: {}",
                    self.project.env_label(self.env()),
                    failure.cause
                ));
                self.last_changes(None, &names)?
            }
        };

        let mut findings = Vec::new();
        for (name, limit) in limits {
            let change = changes.get(&name);
            let state = state(change, limit);
            if state != State::Fresh {
                findings.push(Finding {
                    stamp: Stamp::of(change),
                    ..Finding::new(self.project, self.env(), name, limit, state)
                });
            }
        }
        Ok(findings)
    }
}

/// A finding in `state` for each value with a limit in a section that was not opened.
pub(crate) fn unopened(project: &Project, section: &Section, state: State) -> Vec<Finding> {
    let env = &section.revision().env_id.env;
    let mut findings = Vec::new();
    for (name, limit) in project.max_ages(env) {
        if section.entries().contains_key(&name) {
            findings.push(Finding::new(project, env, name, limit, state));
        }
    }
    findings
}

impl Finding {
    fn new(project: &Project, env: &EnvName, name: Name, limit: MaxAge, state: State) -> Self {
        Self {
            folder: project.folder_label().to_owned(),
            environment: env.clone(),
            label: project.env_label(env),
            name,
            max_age: limit.to_string(),
            state,
            stamp: Stamp::default(),
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            environment: env,
            label,
            name,
            max_age,
            ..
        } = self;
        match (self.state, self.stamp.when()) {
            (State::Fresh, _) => write!(f, "{name} in {label} is within its max-age of {max_age}"),
            (State::Due, when) => write!(
                f,
                "{name} in {label} is past its max-age of {max_age}, and last changed at {}; renew it, and run `cargo capy set {name} --env {env}`",
                when.unwrap_or_default()
            ),
            (State::Undated, Some(when)) if self.stamp.exact => write!(
                f,
                "the age of {name} in {label} is unknown, since its change is dated {when}, which is yet to come; check this machine's clock and its author's"
            ),
            (State::Undated, _) => write!(
                f,
                "the age of {name} in {label} is unknown, so it may be past its max-age of {max_age}; dating it takes the history of {env} from the server, with a member's key or a deploy code for {env}"
            ),
            (State::Unchecked, _) => write!(
                f,
                "the age of {name} in {label} is unchecked, since that is guarded; `--env {env}` checks it"
            ),
        }
    }
}

#[test]
fn value_is_fresh_only_if_its_change_is_exactly_and_credibly_dated() {
    const DAY: u64 = 24 * 60 * 60;
    let now = 1000 * DAY;
    for (case, seconds, is_exact, expected) in [
        ("just within", now - 90 * DAY + 1, true, State::Fresh),
        ("at the limit", now - 90 * DAY, true, State::Due),
        ("old or older", now - 91 * DAY, false, State::Due),
        ("young or older", now - DAY, false, State::Undated),
        ("a fast clock", now + 300, true, State::Fresh),
        ("the future", now + DAY, true, State::Undated),
        ("no time", 0, true, State::Undated),
    ] {
        let change = LastChange {
            seq: 1,
            author: String::new(),
            time: seconds * 1000,
            message: String::new(),
            is_exact,
        };
        let limit = Duration::from_secs(90 * DAY);
        let state = state_at(Duration::from_secs(now), Some(&change), limit);
        assert_eq!(state, expected, "{case}");
    }
}
