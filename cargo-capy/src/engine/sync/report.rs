//! Says what a sync did, or would do. It names variables, and never shows a value.

use capy_core::Name;
use capy_core::dotenv::Entry;
use capy_core::merge::{Local, Step};

use super::Env;
use super::decide::Outcome;
use crate::report::Notice;
use crate::text::{counted, list};
use crate::workspace::Project;

/// The first word of each status line in a summary.
struct Verbs {
    encrypt: &'static str,
    push: &'static str,
    delete: &'static str,
    pull: &'static str,
    drop: &'static str,
}

const PLANNED: Verbs = Verbs {
    encrypt: "To encrypt",
    push: "To push",
    delete: "To delete",
    pull: "To pull",
    drop: "To remove",
};

const DONE: Verbs = Verbs {
    encrypt: "Encrypted",
    push: "Pushed",
    delete: "Deleted",
    pull: "Pulled",
    drop: "Removed",
};

/// The names that an outcome touches.
#[derive(Default)]
struct Summary<'a> {
    pushed: Vec<&'a Name>,
    /// Deleted for everyone by this run.
    deleted: Vec<&'a Name>,
    pulled: Vec<&'a Name>,
    /// Taken out of the working copy, because the server no longer has them.
    dropped: Vec<&'a Name>,
    encrypted: usize,
}

impl<'a> Summary<'a> {
    fn of(outcome: &'a Outcome<'_>) -> Self {
        let mut summary = Self::default();
        for (name, value) in &outcome.pushes {
            match value {
                Some(_) => summary.pushed.push(name),
                None => summary.deleted.push(name),
            }
        }
        let (Some(copy), Some(new_entries)) = (outcome.env.copy, &outcome.entries) else {
            return summary;
        };
        let local = |name: &Name| outcome.env.local.as_ref()?.get(name).and_then(Local::value);
        for (name, new_entry) in new_entries {
            let old_entry = copy.entries().get(name);
            if old_entry == Some(new_entry) {
                continue;
            }
            let keeps_value = local(name) == outcome.result.variables().values().get(name);
            if !keeps_value && !outcome.pushes.contains_key(name) {
                summary.pulled.push(name);
            }
            let was_plain = matches!(old_entry, Some(Entry::Plain(_)));
            if keeps_value && was_plain && matches!(new_entry, Entry::Snippet(_)) {
                summary.encrypted += 1;
            }
        }
        let is_dropped =
            |name: &&Name| !new_entries.contains_key(*name) && !outcome.pushes.contains_key(*name);
        summary.dropped = copy.entries().keys().filter(is_dropped).collect();
        summary
    }

    /// A line for each kind of change that there is. `file` names the working copy.
    fn notices(&self, file: &str, verbs: &Verbs) -> Vec<Notice> {
        let mut notices = Vec::new();
        if self.encrypted > 0 {
            let what = format!("{} in {file}", counted(self.encrypted, "value"));
            notices.push(Notice::Status(verbs.encrypt, what));
        }
        if !self.pushed.is_empty() {
            notices.push(Notice::Status(verbs.push, list(&self.pushed)));
        }
        if !self.deleted.is_empty() {
            let what = format!("{} for everyone", list(&self.deleted));
            notices.push(Notice::Status(verbs.delete, what));
        }
        if !self.pulled.is_empty() {
            notices.push(Notice::Status(verbs.pull, list(&self.pulled)));
        }
        if !self.dropped.is_empty() {
            let names = list(&self.dropped);
            let what = format!("{names} from {file}, as the server no longer has it");
            notices.push(Notice::Status(verbs.drop, what));
        }
        notices
    }
}

pub(super) fn dry_run(project: &Project, outcome: &Outcome<'_>) -> Vec<Notice> {
    let mut notices = Summary::of(outcome).notices(outcome.env.file_name(), &PLANNED);
    let label = project.env_label(&outcome.env.name);
    let revision = outcome.result.revision();
    let state = if revision.removed { "removed" } else { "at" };
    let end = format!(
        "{label} would be {state} revision {}; nothing was written",
        revision.seq
    );
    notices.push(Notice::Status("Dry run", end));
    notices
}

pub(super) fn applied(project: &Project, outcome: &Outcome<'_>) -> Vec<Notice> {
    let env = outcome.env;
    let revision = outcome.result.revision();
    if revision.removed {
        return removal(project, outcome);
    }
    let label = project.env_label(&env.name);
    let mut notices = Vec::new();
    if let Some(lost) = &env.lost {
        let what = format!(
            "{} from this machine's revision {}",
            env.name,
            lost.held.revision().seq
        );
        notices.push(Notice::Status("Restored", what));
    }
    if env.has_lost_rotation() {
        notices.push(Notice::Warning(format!(
            "the server had lost a rotation of {label}, and repeating it has ended that environment's deploy codes and invites; mint new codes, and invite again any limited member who is refused"
        )));
    }
    notices.extend(Summary::of(outcome).notices(env.file_name(), &DONE));
    notices.extend(encrypted_though_public(project, outcome));
    let lockfile_only = match env.copy {
        Some(_) => "",
        None => " (capy.lock only)",
    };
    let end = format!("{label} at revision {}{lockfile_only}", revision.seq);
    notices.push(Notice::Status("Synced", end));
    notices
}

/// Explains the snippets that this run has written under public names.
fn encrypted_though_public(project: &Project, outcome: &Outcome<'_>) -> Option<Notice> {
    let copy = outcome.env.copy?;
    let readable = project.readable_unguarded(&outcome.env.name);
    let values = outcome.result.variables().values();
    let mut names = Vec::new();
    for (name, entry) in outcome.entries.as_ref()? {
        let is_new_snippet =
            matches!(entry, Entry::Snippet(_)) && copy.entries().get(name) != Some(entry);
        let is_secret = |value| !readable.shows(name, value);
        if is_new_snippet && readable.lists(name) && values.get(name).is_some_and(is_secret) {
            names.push(name);
        }
    }
    let first = names.first()?;

    let mut note = format!(
        "encrypted {} in {}, although `public`, since each may hold a password or a token; `never-secret` in Cargo.toml keeps a name readable whatever it holds",
        list(&names),
        copy.name
    );
    if readable.tolerates(first) {
        note += ", and `version = 4` there, or `judge-public = true` from version 5 on, has new clones encrypt these too";
    }
    Some(Notice::Note(note))
}

/// Reports a removed environment only in the run that removes it, or that first learns of that.
fn removal(project: &Project, outcome: &Outcome<'_>) -> Vec<Notice> {
    let env = outcome.env;
    let in_lockfile = env.in_lockfile.as_deref();
    let was_live_in_lockfile = in_lockfile.is_some_and(|held| !held.revision().removed);
    let is_news = env.base.is_some() || was_live_in_lockfile || outcome.is_push;
    if !is_news {
        return Vec::new();
    }
    let what = format!("the environment {}", env.name);
    let mut notices = vec![Notice::Status("Removed", what)];
    if project.working_copy_path(&env.name).exists() {
        let file = project.working_copy_name(&env.name);
        notices.push(Notice::Note(format!(
            "{file} is no longer used, and can be deleted"
        )));
    }
    notices
}

/// Warnings of deleted names that the default branch requires. The server has one state for all
/// branches, so a deletion here reaches the default branch at once.
pub(super) fn still_required(project: &Project, outcomes: &[Outcome<'_>]) -> Vec<String> {
    let mut pushes = outcomes.iter().flat_map(|outcome| outcome.pushes.values());
    if !pushes.any(Option::is_none) {
        return Vec::new();
    }
    let Some((branch, required)) = project.required_by_default_branch() else {
        return Vec::new();
    };
    let mut warnings = Vec::new();
    for outcome in outcomes {
        let deleted = Summary::of(outcome).deleted;
        let names = list(deleted.into_iter().filter(|name| required.contains(*name)));
        if names.is_empty() {
            continue;
        }
        let env = &outcome.env.name;
        let before = outcome.env.head.as_ref().unwrap_or(&outcome.result);
        warnings.push(format!(
            "{branch} still declares {names}, and breaks without that in {}; until this change is merged, `cargo capy rollback {} NAME --env {env}` puts a name back",
            project.env_label(env),
            before.revision().seq,
        ));
    }
    warnings
}

/// The warning for a member who cannot push, if this environment's working copy has edits.
pub(super) fn unpushable(env: &Env<'_>) -> Option<String> {
    let copy = env.copy?;
    let steps = env.plan().steps;
    let edits = steps
        .iter()
        .filter(|(_, step)| matches!(step, Step::Push(_) | Step::Removal | Step::Conflict(_)));
    let names = list(edits.map(|(name, _)| name));
    if names.is_empty() {
        return None;
    }
    Some(format!(
        "you are read-only, so your edits of {names} stay in {}, unencrypted and unshared; personal values belong in .env.local",
        copy.name
    ))
}
