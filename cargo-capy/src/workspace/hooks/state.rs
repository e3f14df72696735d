//! Whether the guards that were installed in a clone still work.

use std::path::Path;

use super::{ATTRIBUTE, DRIVER, Hooks, INSTALL, Manager, manifests, run_git, script};
use crate::workspace::Project;

pub(crate) enum State {
    NotInstalled,
    /// The repository's hook manager has the scan, but this clone has never turned it on.
    Dormant,
    Working,
    /// The guards were installed, but one of them has stopped working.
    Lapsed(Fault),
}

/// What is wrong with the guards, and the fix.
pub(crate) struct Fault {
    pub(crate) cause: String,
    pub(crate) fix: String,
}

impl State {
    pub(crate) fn fault(self) -> Option<Fault> {
        match self {
            Self::NotInstalled | Self::Working => None,
            Self::Dormant => {
                let why = "this clone has not turned on the scan that the repository has";
                unscanned(why, INSTALL).fault()
            }
            Self::Lapsed(fault) => Some(fault),
        }
    }
}

fn lapsed(cause: impl Into<String>, fix: impl Into<String>) -> State {
    State::Lapsed(Fault {
        cause: cause.into(),
        fix: fix.into(),
    })
}

fn unscanned(why: impl std::fmt::Display, fix: impl Into<String>) -> State {
    lapsed(format!("commits are not scanned, since {why}"), fix)
}

pub(crate) fn state(project: &Project) -> State {
    let Ok(hooks) = Hooks::of(project) else {
        return State::NotInstalled;
    };
    let managers = Manager::find(hooks.top, &hooks.dir);
    if !hooks.is_listed {
        return state_of_unlisted(hooks.top, &managers);
    }
    let running = managers
        .iter()
        .find(|manager| manager.is_run_from(&hooks.dir));
    let scan_lapse = match running {
        Some(manager) => lapse_under_manager(manager, &hooks.dir),
        None => lapse_in_plain_hook(&hooks.dir),
    };
    if let Some(lapse) = scan_lapse {
        return lapse;
    }
    if !has_merge_driver(&hooks) {
        return lapsed("the merge driver for capy.lock is gone", INSTALL);
    }
    State::Working
}

/// The state of a workspace that the repository's config does not list for scanning.
fn state_of_unlisted(top: &Path, managers: &[Manager]) -> State {
    let is_gone = |manifest: &String| !top.join(manifest).exists();
    if manifests(top).iter().any(is_gone) {
        lapsed(
            "the commit hook was installed for a workspace that has since moved",
            INSTALL,
        )
    } else if managers.iter().any(Manager::has_own_lines) {
        State::Dormant
    } else {
        State::NotInstalled
    }
}

/// What keeps the scan from running, if anything, when git's hook in `dir` is `manager`'s.
fn lapse_under_manager(manager: &Manager, dir: &Path) -> Option<State> {
    let name = manager.name();
    let file = manager.file.display();
    if !manager.has_scan() {
        if script::is_in(dir) {
            let hook = dir.join(script::NAME);
            let cause = format!("{name} will take the scan out of {}", hook.display());
            return Some(lapsed(cause, INSTALL));
        }
        let why = format!("{name} runs the hook, and {file} lacks the scan");
        return Some(unscanned(why, INSTALL));
    }
    if manager.is_in_other_stages() {
        let why = format!("`default_stages` in {file} leaves commits out");
        return Some(unscanned(why, INSTALL));
    }
    if manager.may_skip() {
        return Some(lapsed(
            format!(
                "some commits are not scanned, since {file} has `skip` or `only` on the whole hook"
            ),
            "move that to the commands that it is meant for",
        ));
    }
    if let Some(variable) = manager.turned_off_by() {
        let why = format!("{variable} turns {name} off");
        return Some(unscanned(why, format!("unset {variable}")));
    }
    None
}

/// What keeps the scan from running, if anything, when git's hook in `dir` is no manager's.
fn lapse_in_plain_hook(dir: &Path) -> Option<State> {
    if script::is_in(dir) {
        return None;
    }
    let hook = dir.join(script::NAME);
    if script::has_block(dir) {
        let why = format!("{} is not executable", hook.display());
        Some(unscanned(why, "mend that with `chmod +x`"))
    } else {
        let why = format!("git's hook is {}, which lacks the scan", hook.display());
        Some(unscanned(why, INSTALL))
    }
}

fn has_merge_driver(hooks: &Hooks) -> bool {
    let has_attribute =
        std::fs::read_to_string(&hooks.attributes).is_ok_and(|text| text.contains(ATTRIBUTE));
    has_attribute && run_git(hooks.top, &["config", "--get", DRIVER]).is_ok()
}
