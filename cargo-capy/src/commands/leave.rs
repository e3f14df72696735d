//! `leave`: gives up your membership of the org.

use crate::context::Context;
use crate::error::Result;
use crate::ui::membership;
use crate::ui::options::examples;

pub(crate) const EXAMPLES: &str = examples!["cargo capy leave"];

pub(crate) fn run(cx: &Context) -> Result<()> {
    membership::leave(cx)
}
