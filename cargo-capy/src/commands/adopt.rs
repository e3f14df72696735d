//! `adopt`: moves an existing repository to Capy, and keeps its programs working, or moves it back.

use std::path::PathBuf;

use clap::Args;

use crate::adopt::{Embed, Plan, Selection, Undo};
use crate::context::Context;
use crate::engine::setup;
use crate::error::{Error, Result};
use crate::keys::LazyOrg;
use crate::ui::options::{Credentials, Format, examples};
use crate::ui::prompt::{self, Need};
use crate::ui::{adoption, login, plan, questions, shell};
use crate::workspace::{Project, start_dir};

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy adopt",
    "cargo capy adopt .env api/.env --dry-run --json",
    "cargo capy adopt --undo"
];

#[derive(Args)]
pub(crate) struct Opts {
    /// Only these files, also if git tracks them [default: this workspace's that git does not track]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Leave Capy: give back plaintext files with the present values, and the old manifests
    #[arg(long, conflicts_with_all = ["paths", "embed", "server", "phrase_file", "json"])]
    undo: bool,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also set up `capy_build::embed()`, for typed secrets that are checked at compile time
    #[arg(long)]
    embed: bool,
    /// The team's server [default: local mode, with no server]
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    /// If this has to make an org, write its recovery phrase to this new file
    #[arg(long, value_name = "FILE")]
    phrase_file: Option<PathBuf>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    format: Format,
}

pub(crate) fn run(cx: &Context, opts: Opts) -> Result<()> {
    if cx.env().is_some() {
        return Err(Error::usage(
            "adopt takes every environment that it finds",
            "leave out --env, and name the files",
        ));
    }
    if opts.undo {
        return undo(cx, opts.dry_run);
    }
    let mut access = LazyOrg::default();
    let Some(plan) = agreed_plan(cx, &opts, &mut access)? else {
        return Ok(());
    };

    let unset = plan
        .workspaces
        .first()
        .filter(|workspace| !workspace.is_set_up);
    if let Some(workspace) = unset
        && let Some(server) = opts.server.as_deref().or(workspace.preset_server())
    {
        login::connect(cx.home()?, &server.parse()?, &opts.credentials)?;
    }
    let setup_options = setup::Options {
        server: opts.server,
        phrase_file: opts.phrase_file,
        ..Default::default()
    };
    adoption::apply(cx, &plan, setup_options, &mut access)
}

/// Shows a plan, and gives it if it is to be carried out. A person can pick other files, and then sees the new plan.
fn agreed_plan(cx: &Context, opts: &Opts, access: &mut LazyOrg) -> Result<Option<Plan>> {
    let embed = if opts.embed {
        Embed::SetUp
    } else {
        Embed::Skip
    };
    let can_ask = prompt::is_possible() && !cx.yes && !opts.dry_run;
    let mut selection = Selection::of(&opts.paths)?;
    loop {
        let plan = Plan::make(cx, &start_dir(cx)?, &selection, embed, access)?;
        if let Some(failure) = plan.nothing_found.clone() {
            if !plan.settings.is_empty() {
                plan::print(&plan, &opts.format, opts.server.as_deref())?;
            }
            if !can_ask || plan.tracked_files().next().is_none() {
                return Err(failure);
            }
            selection = adoption::pick(&plan)?;
            continue;
        }

        plan::print(&plan, &opts.format, opts.server.as_deref())?;
        if opts.dry_run {
            shell::status("Dry run", "nothing was written");
            return Ok(None);
        }
        if !plan.has_changes() {
            adoption::fail_on_faults(&plan)?;
            let state = if plan.has_secrets_elsewhere() {
                "every .env is adopted, and the steps above are left to you"
            } else {
                "there is nothing more to adopt"
            };
            shell::status("Fresh", state);
            return Ok(None);
        }
        if cx.yes {
            return Ok(Some(plan));
        }
        // A script that checks an adopted repository must not fail because a later release has more to offer.
        if !can_ask && plan.only_improves() {
            adoption::fail_on_faults(&plan)?;
            shell::status(
                "Fresh",
                "all is adopted; --yes also makes the changes above",
            );
            return Ok(None);
        }
        let answer = if can_ask {
            prompt::choose("Go ahead?", &["yes", "no", "pick"])?
        } else {
            "no"
        };
        match answer {
            "yes" => return Ok(Some(plan)),
            "pick" => selection = adoption::pick(&plan)?,
            _ => return Err(needs_yes()),
        }
    }
}

fn needs_yes() -> Error {
    Error::needs_decision(
        "this plan needs a yes, so nothing was changed",
        "pass --yes",
    )
}

fn undo(cx: &Context, is_dry_run: bool) -> Result<()> {
    let project = Project::open(cx)?;
    let permit = project.permit_writes(project.as_member()?)?;
    let mut access = LazyOrg::default();
    let undo = Undo::plan(&project, &mut access)?;
    // Nobody should be shown a plan that would fail. With --yes, the run itself checks after its sync.
    if is_dry_run || !cx.yes {
        undo.check(&mut access)?;
    }
    for file in &undo.working_copies {
        shell::line(format_args!(
            "Write the present values to {}, in plaintext",
            undo.shown(file)
        ))?;
    }
    for manifest in undo.manifests() {
        shell::line(format_args!("Take Capy out of {}", undo.shown(manifest)))?;
    }
    shell::line("Remove each capy.lock, .capy/, the commit hook, and Capy's lines in .gitignore")?;
    if is_dry_run {
        shell::status("Dry run", "nothing was written");
        return Ok(());
    }
    if !prompt::confirm("Go ahead?", cx.yes, Need::Yes)? {
        return Err(needs_yes());
    }

    undo.apply(&permit, questions::ask, &mut access)?;
    shell::note(
        "the org keeps the encrypted history, and its members and deploy codes keep their access to that",
    );
    if project.address.url().is_some() {
        shell::note(
            "have teammates run this too before they pull the commit, since their files hold snippets",
        );
    }
    Ok(())
}
