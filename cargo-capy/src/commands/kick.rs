//! `kick`: removes a member or withdraws an invite, and lists what they could read.

use capy_core::Email;
use clap::Args;

use crate::context::Context;
use crate::engine::{deploy_codes, former_members};
use crate::error::{Error, Result};
use crate::keys::{self, UnlockedOrg};
use crate::text;
use crate::ui::options::{checked, examples};
use crate::ui::{known_values, membership, prompt, shell};
use crate::workspace::Checkout;

pub(crate) const EXAMPLES: &str = examples!["cargo capy kick teammate@example.com"];

#[derive(Args)]
pub(crate) struct Opts {
    /// Their address
    #[arg(value_parser = checked::<Email>)]
    email: Email,
    /// Do not list what they could read
    #[arg(long)]
    no_report: bool,
    /// Leave the deploy codes that they minted working
    #[arg(long)]
    keep_deploys: bool,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let (checkout, email, mut keep_deploys) = (Checkout::open(cx)?, &opts.email, opts.keep_deploys);
    let client = keys::connect(&checkout)?;
    if *email == client.session().email {
        return membership::leave(cx);
    }
    let verb = if keep_deploys { "they may have kept a copy of" } else { "this revokes" };
    let has_codes = deploy_codes::warn_of_codes(&checkout, &client, email, |_| true, verb)
        .unwrap_or_else(|failure| {
            shell::warn(format_args!("cannot list their deploy codes: {}", failure.cause));
            false
        });
    if has_codes && !keep_deploys && !cx.yes && prompt::is_possible() {
        match prompt::choose(
            "What uses them stops working. Revoke them?",
            &["revoke", "keep", "cancel"],
        )? {
            "cancel" => return Err(Error::needs_decision("nothing was changed", "")),
            choice => keep_deploys = choice == "keep",
        }
    }
    // Before any unlocking, so that a key that fails cannot hold up the kick itself.
    let kicked = client.kick(&checkout.settings.org, email, keep_deploys);
    if has_codes && !keep_deploys && !kicked.as_ref().is_ok_and(|kicked| kicked.was_member) {
        shell::warn(
            "no member was kicked, so those codes still work; `cargo capy deploy revoke ID` ends each",
        );
    }
    let kicked = kicked?;
    let invites = text::counted(kicked.invites.try_into().unwrap_or(0), "pending invite");
    if !kicked.was_member {
        shell::status("Withdrew", format_args!("{invites} for {email}"));
        return Ok(());
    }
    shell::status(
        "Kicked",
        format_args!("{email}, and ended their sessions, devices and {invites}"),
    );
    if opts.no_report {
        return Ok(());
    }
    match UnlockedOrg::unlock(&checkout)
        .and_then(|access| former_members::find(&checkout, &access, |whose, _| whose == email))
    {
        Ok(found) => known_values::print(&checkout, &found),
        Err(failure) => {
            shell::warn(format_args!(
                "cannot list what they could read: {}; `cargo capy status` lists it",
                failure.cause
            ));
            Ok(())
        }
    }
}
