//! Changes one variable, and says when programs will not see the change.

use capy_core::{EnvName, Name, Value};

use crate::engine::sync::{self, Intent, Request, Scope};
use crate::error::Result;
use crate::keys::LazyOrg;
use crate::ui::options::Message;
use crate::ui::{questions, shell};
use crate::workspace::Project;

/// Sets a variable for everyone, or deletes it if `value` is `None`.
pub(crate) fn push(
    project: &Project,
    name: &Name,
    value: Option<Value>,
    message: &Message,
    access: &mut LazyOrg,
) -> Result<()> {
    let cx = &project.cx;
    let env = cx.env_or_dev();
    let permit = project.permit_writes(project.as_member()?)?;
    let intent = Intent::Set {
        changes: [(name.clone(), value)].into(),
        reviewed: None,
    };
    let mut request = Request::new(Scope::One(env.clone()), intent, cx.yes, questions::ask);
    request.options.message = message.text.clone();
    sync::run(&permit, project, access, &request)?;
    note_override(project, &env, name);
    Ok(())
}

/// Says if a personal file, such as `.env.local`, hides the shared value of `name`.
pub(crate) fn note_override(project: &Project, env: &EnvName, name: &Name) {
    if project.has_seen_guard(env) {
        return;
    }
    let files = project.overrides(env).unwrap_or_default();
    if let Some(file) = files.iter().rfind(|file| file.entries().contains_key(name)) {
        shell::note(format_args!(
            "{} sets {name} too, and programs get that value",
            file.name
        ));
    }
}
