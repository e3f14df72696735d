//! `invite`: prints a code that lets one person join.

use std::time::{Duration, UNIX_EPOCH};

use capy_core::Email;
use capy_core::wire::{Grant, MAX_INVITE_SECONDS, Role, Roster, outlasts};
use clap::Args;

use crate::context::Context;
use crate::engine::invites::Occasion;
use crate::engine::{grants, invites};
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::ui::options::{ProjectChoice, checked, examples, lifetime};
use crate::ui::{codes, end_date, shell};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str =
    examples!["cargo capy invite teammate@example.com --env dev --read-only"];

const MAX_INVITE: Duration = Duration::from_secs(MAX_INVITE_SECONDS as u64);

#[derive(Args)]
pub(crate) struct Opts {
    /// The only address that can redeem it
    #[arg(value_parser = checked::<Email>)]
    email: Email,
    /// An admin can also invite and kick
    #[arg(long, value_parser = ["member", "admin"], default_value = "member")]
    role: String,
    /// Bar them from pushing
    #[arg(long)]
    read_only: bool,
    /// How long the code works, up to 30d
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = |text: &str| lifetime(text, MAX_INVITE, "30d"))]
    expires: Duration,
    /// End their access after a day in UTC or a duration, such as 2030-06-30 or 90d
    #[arg(long, value_name = "DATE", value_parser = end_date::parse)]
    until: Option<i64>,
    #[command(flatten)]
    projects: ProjectChoice,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let project = Project::open(cx)?;
    invites::require_server(&project)?;
    let access = UnlockedOrg::unlock(&project)?;
    if opts.email == access.client.session().email {
        return Err(Error::usage(
            "that is your own address",
            "`cargo capy device add` makes a code for another machine",
        ));
    }
    let grant = requested_grant(&project, &access, opts)?;
    let roster = access.client.roster(&access.org)?;
    let occasion = opts.until.map_or(Occasion::Invite, Occasion::InviteUntil);
    let code = invites::issue(&access, &opts.email, &grant, opts.expires, occasion)?;

    codes::print(&code)?;
    warn_of_wider_access(&roster, &opts.email, &grant);
    let until = end_of_access(&roster, &access.client.session().email, opts);
    warn_of_earlier_date(&roster, &opts.email, until);
    let described = grants::describe(&grant, |id| project.label(id));
    let ending = end_date::describe(until);
    shell::status(
        "Invited",
        format_args!("{} as {described}{ending}", opts.email),
    );
    say_what_it_covers(&project, &access, &grant)?;
    codes::explain(code_lifetime(opts.expires, until));
    Ok(())
}

/// The date that the server gives: a member keeps theirs, and anyone else gets at most the caller's.
fn end_of_access(roster: &Roster, caller: &Email, opts: &Opts) -> Option<i64> {
    let find = |email: &Email| roster.members.iter().find(|member| member.email == *email);
    match find(&opts.email) {
        Some(member) => member.until,
        None => opts.until.or_else(|| find(caller)?.until),
    }
}

/// A code does not work past the end of the access that it gives.
fn code_lifetime(expires: Duration, until: Option<i64>) -> Duration {
    let Some(until) = until else {
        return expires;
    };
    let end = Duration::from_secs(until.try_into().unwrap_or(0));
    expires.min(end.saturating_sub(UNIX_EPOCH.elapsed().unwrap_or_default()))
}

/// Whoever is asked for a second code may not know that the first one had a date.
fn warn_of_earlier_date(roster: &Roster, email: &Email, until: Option<i64>) {
    if roster.members.iter().any(|member| member.email == *email) {
        return;
    }
    let theirs = roster
        .invites
        .iter()
        .filter(|earlier| earlier.email == *email);
    let Some(earliest) = theirs.filter_map(|earlier| earlier.until).min() else {
        return;
    };
    if outlasts(until, Some(earliest)) {
        shell::warn(format_args!(
            "an earlier invite ends their access at {}, and this one does not; another with --until limits them all",
            text::time(earliest)
        ));
    }
}

/// Without `--env`, the invite is to all that the caller reaches.
fn requested_grant(project: &Project, access: &UnlockedOrg, opts: &Opts) -> Result<Grant> {
    let envs = &project.cx.envs;
    let scope = if envs.is_empty() {
        let own = access.grant();
        opts.projects.refuse_without_env()?;
        own?.scope
    } else {
        let projects = grants::chosen_projects(project, &opts.projects.folders)?;
        Some(grants::scope_across(&projects, access, envs)?)
    };
    let role = if opts.role == "admin" {
        Role::Admin
    } else {
        Role::Member
    };
    Ok(Grant {
        role,
        read_only: opts.read_only,
        scope,
    })
}

/// A code for the whole org gives production too, which whoever leaves out `--env` may not expect.
fn say_what_it_covers(project: &Project, access: &UnlockedOrg, grant: &Grant) -> Result<()> {
    let mut live = access.client.all_heads(&access.org)?;
    live.retain(|head| !head.removed && grant.reaches(&head.env_id));
    if grant.scope.is_none() {
        let labels = text::list(live.iter().map(|head| project.label(&head.env_id)));
        shell::note(format_args!(
            "the code covers {labels}, and every later environment of the org; --env limits it"
        ));
    }
    let guarded = live.iter().filter(|head| head.guarded);
    let guarded = text::list(guarded.map(|head| project.label(&head.env_id)));
    if !guarded.is_empty() {
        shell::note(format_args!(
            "{guarded} is guarded, so it also takes a passkey that an admin has approved"
        ));
    }
    Ok(())
}

/// An invite takes nothing away, so a narrow one does not narrow what the person already has.
fn warn_of_wider_access(roster: &Roster, email: &Email, grant: &Grant) {
    let has_wider_invite = roster
        .invites
        .iter()
        .any(|earlier| earlier.email == *email && !grant.covers(&earlier.grant));
    if has_wider_invite {
        shell::warn(
            "an earlier, wider invite to them still works; `cargo capy kick` withdraws all of theirs",
        );
    }
    let has_other_envs = roster
        .members
        .iter()
        .any(|member| member.email == *email && !grant.reaches_all_of(&member.grant));
    if has_other_envs {
        shell::warn(
            "they are a member, and keep their other environments; `cargo capy members set` takes those away",
        );
    }
}
