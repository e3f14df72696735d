//! Keeps the values that `export` has put in a shell for one environment from winning over another's.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::{EnvId, EnvName, Exported, Name, Precedence, Values, callers_value};
use sha2::{Digest, Sha256};

use crate::engine::reading::Source;
use crate::error::{Error, Result};
use crate::text;
use crate::workspace::Project;

/// A shell that exports again and again must not get a variable that grows for ever.
const MAX_REMEMBERED: usize = 64;
/// Enough to notice a change, and too little to single out a strong value.
const DIGEST_BYTES: usize = 4;

/// Who can read the variable that records an export.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Audience {
    /// Only those who can read the values beside it.
    Shell,
    /// The readers of a job's log, who could test guesses of the values against a digest.
    Log,
}

/// The text of `CAPY_EXPORTED` for a shell that has this process's variables, and then gets `values`.
pub(crate) fn record(id: EnvId, values: &Values, audience: Audience) -> String {
    let mut exports = Exported::of_process();
    exports.retain(|earlier| earlier.id != id);
    let texts = values
        .iter()
        .map(|(name, value)| (name, value.expose_bytes()));
    let digest = (audience == Audience::Shell).then(|| digest_of(texts));
    exports.push(Exported { id, digest });

    let forgotten = exports.len().saturating_sub(MAX_REMEMBERED);
    Vec::from_iter(exports[forgotten..].iter().map(Exported::to_string)).join(" ")
}

/// `texts` are sorted by name. The empty ones do not count, since PowerShell may unset them.
fn digest_of<'a>(texts: impl Iterator<Item = (&'a Name, impl AsRef<[u8]>)>) -> String {
    let mut hash = Sha256::new();
    for (name, text) in texts {
        if !text.as_ref().is_empty() {
            for piece in [name.as_str().as_bytes(), b"=", text.as_ref(), b"\0"] {
                hash.update(piece);
            }
        }
    }
    hex::encode(&hash.finalize()[..DIGEST_BYTES])
}

/// The variables of this process that would win over an environment's values, and that were exported
/// for another environment of the workspace.
#[derive(Default)]
pub(crate) struct ForeignExports {
    /// Those that are still as they were exported.
    pub(crate) names: BTreeSet<Name>,
    /// Those that may be from an export which has changed since, or may be the person's own.
    doubtful: BTreeSet<Name>,
    /// The environments that they are from, as messages name them.
    labels: Vec<String>,
}

/// What this process has under the names that an environment has now.
fn in_process(project: &Project, env: &EnvName) -> Option<BTreeMap<Name, Vec<u8>>> {
    let source = Source::find(project, env).ok()?;
    let mut texts = BTreeMap::new();
    for name in source.names() {
        if let Some(text) = callers_value(&|name| std::env::var_os(name), name.as_str()) {
            texts.insert(name.clone(), text.into_encoded_bytes());
        }
    }
    Some(texts)
}

impl ForeignExports {
    pub(crate) fn find(project: &Project, env: &EnvName) -> Self {
        let own = project.env_id(env);
        let exports = Exported::of_process();
        let mut found = Self::default();
        if exports.iter().all(|exported| exported.id == own) {
            return found;
        }

        // Of the exports that have set a name, the newest has given its value.
        let mut unexplained =
            BTreeSet::from_iter(in_process(project, env).unwrap_or_default().into_keys());
        for Exported { id, digest } in exports.into_iter().rev() {
            let Some(exporter) = project.sibling(&id.project) else {
                continue;
            };
            let texts = in_process(&exporter, &id.env);
            let is_unchanged = texts
                .as_ref()
                .is_some_and(|texts| digest == Some(digest_of(texts.iter())));
            let texts = texts.unwrap_or_default();
            // Nobody knows any more which names a changed export had.
            let is_from_it = |name: &Name| texts.contains_key(name) || (!is_unchanged && id != own);
            let names = Vec::from_iter(unexplained.extract_if(.., is_from_it));
            if id == own || names.is_empty() {
                continue;
            }
            if is_unchanged {
                found.names.extend(names);
            } else {
                found.doubtful.extend(names);
            }
            found.labels.push(project.label(&id));
        }
        found
    }

    /// The variables that Cargo must not get for a build in `env`, since it could compile them in.
    pub(crate) fn hidden_from_build(
        any_project: &Project,
        env: &EnvName,
        precedence: Precedence,
    ) -> Result<BTreeSet<Name>> {
        let mut hidden = BTreeSet::new();
        // One build serves all projects, so it keeps what any of them has exported for this environment.
        if Exported::of_process()
            .iter()
            .all(|exported| exported.id.env == *env)
        {
            return Ok(hidden);
        }
        for project in any_project.all() {
            let found = Self::find(&project, env);
            if precedence == Precedence::Caller {
                found.refuse_doubtful(env, found.doubtful.iter())?;
            }
            hidden.extend(found.names);
            hidden.extend(found.doubtful);
        }
        Ok(hidden)
    }

    /// Refuses if any of `winning`, which the process would win over `env`, may have been exported.
    pub(crate) fn refuse_doubtful<'a>(
        &self,
        env: &EnvName,
        winning: impl Iterator<Item = &'a Name>,
    ) -> Result<()> {
        let names = text::list(winning.filter(|name| self.doubtful.contains(*name)));
        if names.is_empty() {
            return Ok(());
        }
        Err(Error::failed(
            format!(
                "this shell may have {names} from an export of {}, which must not win over {env}",
                text::list(&self.labels)
            ),
            format!(
                "use `cargo capy run` or `exec` with --override, or unset {} if the values are your own",
                Exported::VARIABLE
            ),
        ))
    }

    /// Whether there are such variables, and none of them is in doubt.
    pub(crate) fn is_all_set_aside(&self) -> bool {
        !self.names.is_empty() && self.doubtful.is_empty()
    }

    /// What to tell a person whose program does not get these variables.
    pub(crate) fn warning(&self) -> Option<String> {
        if self.names.is_empty() {
            return None;
        }
        Some(format!(
            "the program does not get this shell's {}, from an export of {}",
            text::list(&self.names),
            text::list(&self.labels)
        ))
    }
}
