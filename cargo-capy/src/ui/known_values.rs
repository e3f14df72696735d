//! The list of values that former members know.

use capy_core::{Email, EnvId};

use crate::engine::end_dates::Lapsed;
use crate::engine::former_members::{KnownValues, offboarding_command};
use crate::engine::guarded_values::ShutOut;
use crate::error::Result;
use crate::text;
use crate::ui::shell;
use crate::workspace::Project;

pub(crate) fn print(project: &Project, found: &[KnownValues]) -> Result<()> {
    for known in found {
        let place = project.label(&EnvId {
            project: known.project.clone(),
            env: known.environment.clone(),
        });
        let why = if known.key_held {
            "held the key that they are under"
        } else {
            "they have not changed since"
        };
        shell::line(format_args!(
            "{} could read these in {place}, and {why}:",
            known.email
        ))?;
        shell::table(known.names.iter().map(|name| [format!("  {name}")]))?;
    }
    if !found.is_empty() {
        // A value that is changed under a key which they hold is known to them again.
        let when = if found.iter().any(|known| known.key_held) {
            "after the rotation, "
        } else {
            ""
        };
        shell::note(format_args!(
            "{when}change each at its provider, and then with `cargo capy set NAME`"
        ));
    }
    Ok(())
}

pub(crate) fn print_shut_out(project: &Project, shut_out: &[ShutOut]) -> Result<()> {
    for each in shut_out {
        let place = project.label(&EnvId {
            project: each.project.clone(),
            env: each.environment.clone(),
        });
        let people = text::list(&each.emails);
        shell::line(format_args!(
            "{people} never had an approval for {place}, and without the phrase can know no value that was set there after the guard"
        ))?;
    }
    Ok(())
}

pub(crate) fn advise_rotation(email: &Email) {
    shell::note(format_args!(
        "a key that {email} copied also opens what is written from now on; {} ends it, and nobody else needs a new invite",
        offboarding_command(email)
    ));
}

pub(crate) fn advise_after_lapse(Lapsed { email, until }: &Lapsed) {
    shell::warn(format_args!(
        "the access of {email} ended at {until}, but a key that they may have copied is still in use; finish with {}",
        offboarding_command(email)
    ));
}
