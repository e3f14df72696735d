//! `unset`: deletes a variable for everyone.

use clap::Args;

use crate::context::Context;
use crate::error::Result;
use crate::ui::options::{Message, Variable, examples};
use crate::ui::variable;
use crate::workspace::Checkout;

pub(crate) const EXAMPLES: &str = examples!["cargo capy unset OLD_TOKEN"];

#[derive(Args)]
pub(crate) struct Opts {
    #[command(flatten)]
    variable: Variable,
    #[command(flatten)]
    message: Message,
}

pub(crate) fn run(cx: &Context, Opts { variable, message }: Opts) -> Result<()> {
    let name = variable.name()?;
    variable::push(&Checkout::open(cx)?, &name, None, message)
}
