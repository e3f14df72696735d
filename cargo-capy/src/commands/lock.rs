//! `lock`: drops this machine's leases. The hidden command that checks them is here too.

use clap::Args;

use crate::context::Context;
use crate::error::Result;
use crate::keys;
use crate::ui::options::examples;
use crate::ui::shell;
use crate::workspace::Checkout;

pub(crate) const EXAMPLES: &str = examples!["cargo capy lock"];

#[derive(Args)]
pub(crate) struct CheckOpts {
    #[arg(long)]
    detached: bool,
}

pub(crate) fn run(cx: &Context) -> Result<()> {
    cx.home()?.drop_leases(None);
    shell::status("Locked", "every leased key; the next read asks the server");
    Ok(())
}

pub(crate) fn check_leases(cx: &Context, opts: &CheckOpts) -> Result<()> {
    keys::check_leases(&Checkout::open(cx)?, opts.detached)
}
