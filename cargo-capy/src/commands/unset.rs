//! `unset`: deletes a variable for everyone.

use clap::Args;

use crate::context::Context;
use crate::error::Result;
use crate::keys::LazyOrg;
use crate::ui::options::{Message, Variable, examples};
use crate::ui::variable;
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str = examples!["cargo capy unset OLD_TOKEN"];

#[derive(Args)]
pub(crate) struct Opts {
    #[command(flatten)]
    variable: Variable,
    #[command(flatten)]
    message: Message,
}

pub(crate) fn run(cx: &Context, opts: Opts) -> Result<()> {
    let name = opts.variable.name()?;
    let project = Project::open(cx)?;
    variable::push(
        &project,
        &name,
        None,
        &opts.message,
        &mut LazyOrg::default(),
    )
}
