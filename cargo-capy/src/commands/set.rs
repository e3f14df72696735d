//! `set`: reads a value from stdin or a hidden prompt, and pushes it.

use std::io::IsTerminal;

use capy_core::{MAX_VALUE_BYTES, Value};
use clap::Args;

use crate::context::Context;
use crate::error::{Error, Result};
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
    let value = Value::literal(match std::io::stdin().is_terminal() {
        true => as_pasted(&input)?,
        false => as_piped(&input),
    })?;
    if value.expose().is_empty() {
        shell::warn(format_args!("the input was empty, so {name} will be empty"));
    }
    let lines = value.expose().lines().count();
    if lines > 1 && prompt::is_possible() {
        shell::status("Read", format_args!("{lines} lines"));
    }
    variable::push(&checkout, &name, Some(value), message)
}

fn as_piped(input: &str) -> &str {
    let line = input.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
    line.filter(|line| !line.contains('\n')).unwrap_or(input)
}

/// tmux pastes each CRLF as two line ends, and nothing tells that from a text with empty lines.
fn as_pasted(input: &str) -> Result<&str> {
    let text = input.trim_end_matches('\n');
    if !text.contains('\n') {
        return Ok(text);
    }
    if !input.split("\n\n").any(|piece| piece.contains('\n')) {
        return Err(Error::failed(
            "every line of the paste has an empty one after it, as when a terminal doubles Windows line ends",
            "nothing was stored; pipe the text in, as with `cargo capy set NAME < FILE`",
        ));
    }
    Ok(input)
}
