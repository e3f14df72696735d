//! The list of values that former members know.

use capy_core::EnvId;

use crate::engine::former_members::KnownValues;
use crate::error::Result;
use crate::ui::shell;
use crate::workspace::Checkout;

pub(crate) fn print(checkout: &Checkout, found: &[KnownValues]) -> Result<()> {
    for KnownValues { email, project, environment, names } in found {
        let place = checkout.label(&EnvId { project: project.clone(), env: environment.clone() });
        shell::line(format_args!(
            "{email} could read these in {place}, and they have not changed since:"
        ))?;
        shell::table(names.iter().map(|name| [format!("  {name}")]))?;
    }
    if !found.is_empty() {
        shell::note("change each at its provider, and then with `cargo capy set NAME`");
    }
    Ok(())
}
