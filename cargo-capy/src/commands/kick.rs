//! `kick`: removes a member or withdraws an invite, ends their keys, and lists what they could read.

use std::path::PathBuf;

use capy_core::Email;
use clap::Args;

use crate::context::Context;
use crate::deploy_code::AsMember;
use crate::engine::former_members;
use crate::engine::guarded_values;
use crate::engine::rotation::kick::{self, Removed};
use crate::engine::rotation::{self, TheirCodes};
use crate::error::Result;
use crate::keys::{self, LazyOrg, UnlockedOrg};
use crate::ui::options::{checked, examples};
use crate::ui::rotation::TerminalDialog;
use crate::ui::{known_values, membership, shell};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str = examples!["cargo capy kick teammate@example.com --rotate"];

#[derive(Args)]
pub(crate) struct Opts {
    /// Their address
    #[arg(value_parser = checked::<Email>)]
    email: Email,
    /// Also replace every key that they held, and hand the new ones to everybody else
    #[arg(long)]
    rotate: bool,
    /// If that takes a new phrase, write it to this new file, and do not show it
    #[arg(long, value_name = "FILE", requires = "rotate")]
    phrase_file: Option<PathBuf>,
    /// Also keep this device, code or person, although the leaver brought it in
    #[arg(long, value_name = "ID|EMAIL", requires = "rotate")]
    keep: Vec<String>,
    /// Do not list what they could read
    #[arg(long)]
    no_report: bool,
    /// Leave the deploy codes that they minted working
    #[arg(long, conflicts_with = "rotate")]
    keep_deploys: bool,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let project = Project::open(cx)?;
    if opts.rotate {
        kick_and_rotate(&project, opts)
    } else {
        only_kick(&project, opts)
    }
}

/// [`rotation::offboard()`] has the steps, and the reasons for their order.
fn kick_and_rotate(project: &Project, opts: &Opts) -> Result<()> {
    let permit = project.permit_writes(AsMember::to_manage_org())?;
    let access = UnlockedOrg::unlock(project)?;
    let dialog = TerminalDialog::new(project, opts.phrase_file.as_deref());
    let access = rotation::offboard(&permit, project, access, &opts.email, &opts.keep, &dialog)?;
    // The report may read whole histories, and other commands need not wait for that.
    drop(permit);
    report_known_values(project, access, opts)
}

/// It unlocks nothing until the kick is done, so that a key which fails cannot hold that up.
fn only_kick(project: &Project, opts: &Opts) -> Result<()> {
    let client = keys::connect(project)?;
    if opts.email == client.session().email {
        return membership::leave(&project.cx);
    }
    let codes = if opts.keep_deploys {
        TheirCodes::Keep
    } else {
        TheirCodes::Revoke
    };
    let dialog = TerminalDialog::new(project, None);
    match kick::without_rotation(project, &client, &opts.email, codes, &dialog)? {
        Removed::OnlyInvites => Ok(()),
        Removed::Member => {
            known_values::advise_rotation(&opts.email);
            report_known_values(project, LazyOrg::default(), opts)
        }
    }
}

/// The kick has taken effect, so a list that cannot be made is only a warning.
fn report_known_values(project: &Project, mut access: LazyOrg, opts: &Opts) -> Result<()> {
    if opts.no_report {
        return Ok(());
    }
    let found = access.get(project).and_then(|access| {
        let known = former_members::find(project, access, &opts.email, |_| true)?;
        let guarded = guarded_values::find(project, access, Some(&opts.email), |_| true)?;
        Ok((known, guarded))
    });
    match found {
        Ok((mut known, guarded)) => {
            known.extend(guarded.known);
            known_values::print_shut_out(project, &guarded.shut_out)?;
            known_values::print(project, &known)
        }
        Err(failure) => {
            shell::warn(format_args!(
                "cannot list what they could read: {}; `cargo capy status` lists it",
                failure.cause
            ));
            Ok(())
        }
    }
}
