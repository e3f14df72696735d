//! `members`, `members set` and `members transfer`.

use std::collections::BTreeSet;
use std::time::Duration;

use capy_core::wire::{Grant, Regrant, Role, SsoDoubt, Teammate};
use capy_core::{Email, EnvId, OrgId, did_you_mean};
use clap::{Args, Subcommand};
use serde::Serialize;

use crate::api::Client;
use crate::context::Context;
use crate::engine::invites::Occasion;
use crate::engine::{deploy_codes, end_dates, former_members, grants, invites};
use crate::error::{Error, Result};
use crate::keys::{self, LazyOrg, UnlockedOrg};
use crate::text;
use crate::ui::end_date::{self, EndDate};
use crate::ui::options::{Format, ProjectChoice, checked, examples};
use crate::ui::prompt::{self, Need};
use crate::ui::{codes, membership, shell};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str =
    examples!["cargo capy members set teammate@example.com --role admin"];

#[derive(Args)]
pub(crate) struct Opts {
    #[command(subcommand)]
    command: Option<MembersCommand>,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum MembersCommand {
    /// Change a member's role, write access, end date, or with --env their environments in this project
    Set(SetMemberOpts),
    /// Make a member an owner, and yourself an admin
    Transfer {
        /// Their address
        #[arg(value_parser = checked::<Email>)]
        email: Email,
    },
}

#[derive(Args)]
struct SetMemberOpts {
    /// Their address
    #[arg(value_parser = checked::<Email>)]
    email: Email,
    /// Their new role
    #[arg(long, value_parser = ["member", "admin", "owner"])]
    role: Option<String>,
    /// Bar them from pushing
    #[arg(long, conflicts_with = "read_write")]
    read_only: bool,
    /// Let them push
    #[arg(long)]
    read_write: bool,
    /// Give them every environment of the org
    #[arg(long, conflicts_with = "envs")]
    all_envs: bool,
    /// End their access after a day in UTC or a duration, such as 2030-06-30 or 90d, or `never`
    #[arg(long, value_name = "DATE", value_parser = end_date::parse_or_never)]
    until: Option<EndDate>,
    #[command(flatten)]
    projects: ProjectChoice,
}

const NEW_SCOPE_CODE_LASTS: Duration = Duration::from_secs(24 * 60 * 60);

/// A member or a pending invite, as `members` lists it.
#[derive(Serialize)]
struct Listed {
    email: Email,
    #[serde(flatten)]
    grant: Grant,
    pending: bool,
    devices: i64,
    joined: Option<String>,
    invited_by: Option<Email>,
    expires: Option<String>,
    until: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sso: Option<SsoDoubt>,
}

pub(crate) fn run(cx: &Context, opts: Opts) -> Result<()> {
    let project = Project::open(cx)?;
    match opts.command {
        None => list(&project, &opts.format),
        Some(MembersCommand::Set(opts)) => set(&project, &opts),
        Some(MembersCommand::Transfer { email }) => transfer(&project, email),
    }
}

fn list(project: &Project, format: &Format) -> Result<()> {
    let roster = keys::connect(project)?.roster(&project.settings.org)?;
    let members = roster.members.into_iter().map(|member| Listed {
        email: member.email,
        grant: member.grant,
        pending: false,
        devices: member.devices,
        joined: Some(text::time(member.joined)),
        invited_by: member.invited_by,
        expires: None,
        until: member.until.map(text::time),
        sso: member.sso,
    });
    let invites = roster.invites.into_iter().map(|invite| Listed {
        email: invite.email,
        grant: invite.grant,
        pending: true,
        devices: 0,
        joined: None,
        invited_by: Some(invite.by),
        expires: Some(text::time(invite.expires)),
        until: invite.until.map(text::time),
        sso: None,
    });
    let listed: Vec<Listed> = members.chain(invites).collect();
    if format.json {
        return shell::json(&listed);
    }
    shell::table(listed.iter().map(|person| person.row(project)))?;
    for person in &listed {
        if person.sso == Some(SsoDoubt::Refused) {
            shell::warn(format_args!(
                "the identity provider refuses {}, who may still hold keys; if they have left, an admin finishes with {}",
                person.email,
                former_members::offboarding_command(&person.email)
            ));
        }
    }
    Ok(())
}

impl Listed {
    fn row(&self, project: &Project) -> [String; 3] {
        let mut state = match (&self.invited_by, &self.expires) {
            (Some(by), Some(expires)) => format!("pending: invited by {by}, until {expires}"),
            _ => text::counted(self.devices.try_into().unwrap_or(0), "device"),
        };
        if let Some(until) = &self.until {
            state += &format!("; access ends at {until}");
        }
        state += match self.sso {
            Some(SsoDoubt::Refused) => "; logged out, since the provider refuses them",
            Some(SsoDoubt::Unanswered) => {
                "; logged out, since the provider gives no answer about them"
            }
            Some(SsoDoubt::Unchecked) => {
                "; not checked with the provider until their next `login --sso`"
            }
            Some(SsoDoubt::Unknown) | None => "",
        };
        let grant = grants::describe(&self.grant, |id| project.label(id));
        [self.email.to_string(), grant, state]
    }
}

fn set(project: &Project, opts: &SetMemberOpts) -> Result<()> {
    let email = &opts.email;
    let client = keys::connect(project)?;
    let members = client.roster(&project.settings.org)?.members;
    let member = find_member(&members, email)?;
    let mut lazy_access = LazyOrg::default();
    let Change { grant, named } =
        Change::of(project, &client, &mut lazy_access, &member.grant, opts)?;

    let changes_keys = grant.scope != member.grant.scope;
    if grant.role == Role::Owner && (grant != Grant::OWNER || changes_keys) {
        return Err(not_fit_to_own(email));
    }
    if changes_keys && *email == client.session().email {
        return Err(Error::failed(
            "you cannot change your own environments",
            "ask another admin",
        ));
    }
    // Another scope locks the member out until they get another keyring. So the keys for that are
    // unlocked first, while a failure still changes nothing.
    let access = if changes_keys {
        Some(lazy_access.get(project)?)
    } else {
        None
    };

    deploy_codes::warn_of_codes(
        project,
        &client,
        email,
        |id| !grant.reaches(id),
        "this revokes",
    )?;
    if changes_keys {
        confirm_new_keys(project, email, &grant)?;
    }
    let regrant = Regrant {
        email: email.clone(),
        grant: grant.clone(),
        step_down: false,
    };
    let until = match opts.until {
        Some(EndDate(until)) => {
            client.regrant_until(&project.settings.org, regrant, until)?;
            until
        }
        None => {
            client.regrant(&project.settings.org, &regrant)?;
            member.until
        }
    };
    let described = grants::describe(&grant, |id| project.label(id));
    let ending = end_date::describe(until);
    shell::status("Changed", format_args!("{email} to {described}{ending}"));
    if let Some(EndDate(Some(until))) = opts.until {
        end_dates::explain(project, &client, &members, member, until);
    }
    if let Some(access) = access {
        let member = Teammate {
            until,
            ..member.clone()
        };
        give_new_keys(project, access, &member, grant, named)?;
    }
    Ok(())
}

fn find_member<'a>(members: &'a [Teammate], email: &Email) -> Result<&'a Teammate> {
    if let Some(member) = members.iter().find(|member| member.email == *email) {
        return Ok(member);
    }
    let addresses = members.iter().map(|member| member.email.as_str());
    let guess = did_you_mean(email.as_str(), addresses);
    Err(Error::failed(
        format!("{email} is not a member"),
        format!("{guess}`cargo capy members` lists them"),
    ))
}

/// What the options of `members set` make of a member's grant.
struct Change {
    grant: Grant,
    /// The environments that `--env` names. The rest of the scope is only the server's word.
    named: Option<BTreeSet<EnvId>>,
}

impl Change {
    /// Only `--env` makes this unlock `access`.
    fn of(
        project: &Project,
        client: &Client,
        access: &mut LazyOrg,
        old: &Grant,
        opts: &SetMemberOpts,
    ) -> Result<Self> {
        let role = Role::ALL
            .into_iter()
            .find(|role| opts.role.as_deref() == Some(role.as_str()))
            .unwrap_or(old.role);
        let mut grant = Grant {
            role,
            read_only: opts.read_only || (old.read_only && !opts.read_write),
            scope: old.scope.clone(),
        };
        let envs = &project.cx.envs;
        if envs.is_empty() {
            opts.projects.refuse_without_env()?;
        }
        let mut named = None;
        if opts.all_envs {
            grant.scope = None;
        } else if !envs.is_empty() {
            let projects = grants::chosen_projects(project, &opts.projects.folders)?;
            let access = access.get(project)?;
            let mut scope = scope_outside(client, &access.org, old, &projects)?;
            let ids = grants::scope_across(&projects, access, envs)?;
            scope.extend(ids.iter().cloned());
            grant.scope = Some(scope);
            named = Some(ids);
        }
        Ok(Self { grant, named })
    }
}

/// The environments that `grant` reaches in other projects than these, which `--env` leaves alone.
fn scope_outside(
    client: &Client,
    org: &OrgId,
    grant: &Grant,
    projects: &[Project],
) -> Result<BTreeSet<EnvId>> {
    let heads = client.all_heads(org)?;
    let mut scope = grant.scope.clone().unwrap_or_else(|| {
        let live = heads.into_iter().filter(|head| !head.removed);
        live.map(|head| head.env_id).collect()
    });
    for project in projects {
        scope.retain(|id| id.project != project.settings.project);
    }
    Ok(scope)
}

fn confirm_new_keys(project: &Project, email: &Email, grant: &Grant) -> Result<()> {
    let envs = grants::spell_out(project, grant.scope.as_ref());
    let question =
        format!("This locks {email} out until they redeem a code with the keys of {envs}. Go on?");
    if prompt::confirm(&question, project.cx.yes, Need::YesInTerminal)? {
        return Ok(());
    }
    Err(Error::needs_decision("nothing was changed", ""))
}

/// Prints a code with the keys of `named`. It has those of the rest of the grant only after a yes,
/// because a server could list further environments to have their keys wrapped.
fn give_new_keys(
    project: &Project,
    access: &UnlockedOrg,
    member: &Teammate,
    mut grant: Grant,
    named: Option<BTreeSet<EnvId>>,
) -> Result<()> {
    let unnamed = match (&grant.scope, &named) {
        (Some(scope), Some(named)) => scope - named,
        _ => BTreeSet::new(),
    };
    // In a terminal, the person has said yes to a question that spelled out the whole scope.
    let is_confirmed = project.cx.yes || prompt::is_possible();
    if !is_confirmed {
        grant.scope = named;
    }
    let code = invites::issue(
        access,
        &member.email,
        &grant,
        NEW_SCOPE_CODE_LASTS,
        Occasion::Regrant,
    )?;
    codes::print(&code)?;
    codes::explain(NEW_SCOPE_CODE_LASTS);
    shell::warn(
        "their devices are ended until they redeem that code; `cargo capy status` lists any values that they lost",
    );
    if unnamed.is_empty() {
        return Ok(());
    }
    let envs = grants::spell_out(project, Some(&unnamed));
    if !is_confirmed {
        let live = Vec::from_iter(unnamed.iter().cloned());
        let rest = Teammate {
            grant: Grant {
                scope: Some(unnamed),
                ..grant
            },
            ..member.clone()
        };
        let invite = invites::commands_for(project, &rest, &live).join("` and `");
        shell::warn(format_args!(
            "the server lists {envs} for them too, and without --yes the code lacks those keys; `{invite}` adds them"
        ));
    } else if project.cx.yes {
        shell::warn(format_args!(
            "the code has the keys of {envs} too, which the server lists for them"
        ));
    }
    Ok(())
}

fn not_fit_to_own(email: &Email) -> Error {
    Error::failed(
        "an owner writes to every environment, and must already hold all the keys",
        format!(
            "first run `cargo capy members set {email} --all-envs --read-write`, and have them redeem its code"
        ),
    )
}

fn transfer(project: &Project, email: Email) -> Result<()> {
    let client = keys::connect(project)?;
    let org = &project.settings.org;
    let members = client.roster(org)?.members;
    let heir = members.iter().find(|member| member.email == email);
    if heir.is_some_and(|heir| heir.grant.scope.is_some() || heir.devices == 0) {
        return Err(not_fit_to_own(&email));
    }
    let action = format!("make {email} an owner, and yourself an admin");
    membership::confirm(&project.cx, &action)?;
    let regrant = Regrant {
        email: email.clone(),
        grant: Grant::OWNER,
        step_down: true,
    };
    client.regrant(org, &regrant)?;
    shell::status(
        "Transferred",
        format_args!("the org to {email}; you are now an admin"),
    );
    shell::note(
        "the recovery phrase is unchanged; `cargo capy rotate-seed --keep-access` gives them one of their own",
    );
    Ok(())
}
