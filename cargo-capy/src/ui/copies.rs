//! Checks a copy between environments with the person who asked for it.

use capy_core::merge::risks;
use capy_core::{EnvName, Values};

use crate::engine::copying::Original;
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::ui::prompt::{self, Need};
use crate::ui::shell;
use crate::workspace::Project;

/// `present` is what `destination` holds now.
pub(crate) fn confirm(
    project: &Project,
    access: &UnlockedOrg,
    original: &Original,
    present: &Values,
    destination: &EnvName,
) -> Result<()> {
    let source = &original.env;
    let result = original.laid_over(present, destination)?;
    let unsynced = text::list(original.unsynced(project));
    if !unsynced.is_empty() {
        shell::warn(format_args!(
            "{} has unsynced edits of {unsynced}, and this copies the server's values",
            project.working_copy_name(source)
        ));
    }
    let is_guarded = |env| access.guards.has(&project.env_id(env));
    if is_guarded(source) && !is_guarded(destination) {
        shell::warn(format_args!(
            "{source} is guarded and {destination} is not, so its members read the copy with no approval"
        ));
    }

    // A sync trusts what is pushed from here as typed here. A copy was typed by somebody else, who
    // may have no right to the destination.
    let risks = text::list(risks(&result, &[present]));
    if risks.is_empty() {
        return Ok(());
    }
    if prompt::confirm(
        &format!("{risks}. Copy that to {destination}?"),
        project.cx.yes,
        Need::Yes,
    )? {
        return Ok(());
    }
    Err(Error::needs_decision(
        format!("{risks}, so nothing was copied"),
        format!("`cargo capy log --env {source}` shows who set it; pass --yes to copy it"),
    ))
}
