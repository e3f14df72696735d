//! `set`: reads a value from stdin or a hidden prompt, and pushes it.

use capy_core::{MAX_VALUE_BYTES, Value};
use clap::Args;

use crate::context::Context;
use crate::error::Result;
use crate::ui::options::{Message, Variable, examples};
use crate::ui::{prompt, shell, variable};
use crate::workspace::Checkout;

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy set STRIPE_KEY --env production -m rotated",
    "cat id_ed25519 | cargo capy set SSH_KEY"
];

#[derive(Args)]
pub(crate) struct Opts {
    #[command(flatten)]
    variable: Variable,
    #[command(flatten)]
    message: Message,
}

pub(crate) fn run(cx: &Context, Opts { variable, message }: Opts) -> Result<()> {
    let name = variable.name()?;
    let checkout = Checkout::open(cx)?;
    let input = prompt::secret(&format!("Value of {name} (hidden):"), MAX_VALUE_BYTES)?;
    let line = input.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
    let value = Value::literal(line.filter(|line| !line.contains('\n')).unwrap_or(&input))?;
    if value.expose().is_empty() {
        shell::warn(format_args!("the input was empty, so {name} will be empty"));
    }
    let lines = value.expose().lines().count();
    if lines > 1 && prompt::is_possible() {
        shell::status("Read", format_args!("{lines} lines"));
    }
    variable::push(&checkout, &name, Some(value), message)
}
