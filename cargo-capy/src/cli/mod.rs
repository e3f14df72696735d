//! Parses the command line, and hands over to the command.

mod claim;
mod failure_record;
mod help;
mod parse;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use capy_core::{EnvName, Name};
use clap::{Args, ColorChoice, Parser, Subcommand};

use crate::approvals::Approvals;
use crate::commands::{
    adopt, audit, cargo, check, deploy, device, diff, doctor, dotenv, edit, env, exec, export, get,
    hooks, import, init, invite, kick, leave, list, lock, log, login, logout, members, move_org,
    overview, recover, redeem, rollback, rotate_seed, scan, set, status, sync, unset, whoami,
};
use crate::context::Context;
use crate::error::{EXIT_CODES, Result};
use crate::home::Home;
use crate::run::cargo::{Arguments, run_as_runner};
use crate::run::files;
use crate::sys::{WATCHER_COMMAND, private_folder, process};
use crate::ui::approver::TerminalApprover;
use crate::ui::options::{Format, Message, PrecedenceFlag, Variable, checked, examples};
use crate::ui::{prompt, shell};

/// Keeps a workspace's .env encrypted, and syncs it through a server that cannot read it.
#[derive(Parser)]
#[command(name = "cargo-capy", bin_name = "cargo capy", version, after_help = EXIT_CODES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
    /// For the commands that run Cargo.
    #[arg(skip)]
    cargo: Arguments,
    /// The command as it is typed.
    #[arg(skip)]
    name: String,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Common options")]
struct Global {
    /// The Cargo.toml of the workspace, or of any member
    #[arg(long, global = true, value_name = "PATH")]
    manifest_path: Option<PathBuf>,
    /// The environment [default: dev; all of them for sync, status, check, scan and invite]
    #[arg(long = "env", short, global = true, value_name = "NAME", value_parser = checked::<EnvName>)]
    envs: Vec<EnvName>,
    /// Answer yes to every question that has a yes
    #[arg(long, short, global = true)]
    yes: bool,
    /// Print no status lines
    #[arg(long, short, global = true)]
    quiet: bool,
    /// When to use colour [default: CARGO_TERM_COLOR, or auto]
    #[arg(long, global = true, value_name = "WHEN")]
    color: Option<ColorChoice>,
}

fn color_from_variable() -> ColorChoice {
    std::env::var("CARGO_TERM_COLOR")
        .ok()
        .and_then(|when| when.parse().ok())
        .unwrap_or_default()
}

#[derive(Subcommand)]
enum Command {
    /// Encrypt the .env files of an existing workspace, and keep its programs working
    #[command(after_help = adopt::EXAMPLES)]
    Adopt(adopt::Opts),
    /// Set Capy up in this workspace
    #[command(after_help = init::EXAMPLES)]
    Init(init::Opts),
    /// Encrypt and push your edits, and pull everyone else's
    #[command(after_help = sync::EXAMPLES)]
    Sync(sync::Opts),
    /// Show what a sync would do, without values
    #[command(after_help = status::EXAMPLES)]
    Status(Format),
    /// List the variables' names
    #[command(after_help = list::EXAMPLES)]
    List(list::Opts),
    /// Print one value
    #[command(after_help = get::EXAMPLES)]
    Get(Variable),
    /// Read a value from stdin or a hidden prompt, and push it
    #[command(after_help = set::EXAMPLES)]
    Set(set::Opts),
    /// Delete a variable for everyone
    #[command(after_help = unset::EXAMPLES)]
    Unset(unset::Opts),
    /// Run a program with the values in its environment
    #[command(after_help = exec::EXAMPLES)]
    Exec(exec::Opts),
    /// `cargo run`, with the values given to the program alone
    #[command(after_help = cargo::RUN, visible_alias = "r")]
    Run(cargo::RunOpts),
    /// `cargo test`, with the values given to the tests alone
    #[command(after_help = cargo::TEST, visible_alias = "t")]
    Test(PrecedenceFlag),
    /// `cargo bench`, likewise
    #[command(after_help = cargo::BENCH)]
    Bench(PrecedenceFlag),
    /// `cargo nextest`, likewise
    #[command(after_help = cargo::NEXTEST)]
    Nextest(PrecedenceFlag),
    /// `cargo build`, with the values in `build-env`
    #[command(after_help = cargo::BUILD, visible_alias = "b")]
    Build(PrecedenceFlag),
    /// `cargo clippy`, likewise
    #[command(after_help = cargo::CLIPPY)]
    Clippy(PrecedenceFlag),
    /// `cargo doc`, likewise
    #[command(after_help = cargo::DOC, visible_alias = "d")]
    Doc(PrecedenceFlag),
    /// Any other Cargo command, likewise
    #[command(after_help = cargo::ANY, override_usage = "cargo capy cargo [OPTIONS] <COMMAND> [ARGUMENTS]...")]
    Cargo(PrecedenceFlag),
    /// Decrypt and type-check every package's secrets in every environment. It compiles nothing
    #[command(after_help = check::EXAMPLES)]
    Check(check::Opts),
    /// Change values in a table of variables against environments
    #[command(after_help = edit::EXAMPLES)]
    Edit(Message),
    /// Show who changed which names, newest first
    #[command(after_help = log::EXAMPLES)]
    Log(log::Opts),
    /// Compare the working copy, revisions or environments, without values
    #[command(after_help = diff::EXAMPLES)]
    Diff(diff::Opts),
    /// Push a new revision with an earlier one's values
    #[command(after_help = rollback::EXAMPLES)]
    Rollback(rollback::Opts),
    /// Add the values in a dotenv, JSON, YAML or TOML file
    #[command(after_help = import::EXAMPLES)]
    Import(import::Opts),
    /// Print the values in plaintext, for another tool
    #[command(after_help = export::EXAMPLES)]
    Export(export::Opts),
    /// Look for the project's values in files, the index or git's history
    #[command(after_help = scan::EXAMPLES)]
    Scan(scan::Opts),
    /// Install or remove the git hooks
    #[command(subcommand, after_help = hooks::EXAMPLES)]
    Hooks(hooks::HooksCommand),
    /// Check the login, server, clock, key, file modes, .gitignore and lock
    #[command(after_help = doctor::EXAMPLES)]
    Doctor(Format),
    /// Print the script that completes `cargo-capy` in a shell
    #[command(after_help = examples!["cargo capy completions zsh > ~/.zfunc/_cargo-capy"])]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    #[command(name = "__pre-commit", hide = true)]
    PreCommit,
    #[command(name = "__merge", hide = true)]
    Merge {
        base: String,
        ours: String,
        theirs: String,
    },
    #[command(name = "__run", hide = true)]
    Runner {
        socket: PathBuf,
        target: String,
        words: Vec<OsString>,
    },
    #[command(name = WATCHER_COMMAND, hide = true)]
    RemoveFiles { folder: PathBuf },
    #[command(name = "__values", hide = true)]
    Values {
        #[arg(value_parser = checked::<Name>)]
        names: Vec<Name>,
    },
    #[command(name = "__overrides", hide = true)]
    Overrides,
    #[command(name = "__dotenv", hide = true)]
    Dotenv(dotenv::Opts),
    /// Mint a code for a pipeline; with CI or CAPY_DEPLOY_CODE set, bootstrap from one
    #[command(after_help = deploy::EXAMPLES)]
    Deploy(deploy::Opts),
    /// List, add, remove, guard, lease, rotate or repair environments
    #[command(subcommand, after_help = env::EXAMPLES)]
    Env(env::EnvCommand),
    /// Print a code that lets one person join; --env limits it to those environments
    #[command(after_help = invite::EXAMPLES)]
    Invite(invite::Opts),
    /// Join an org, or add this machine, with a code
    #[command(after_help = redeem::EXAMPLES)]
    Redeem(redeem::Opts),
    /// List the members and pending invites, or change a member
    #[command(after_help = members::EXAMPLES)]
    Members(members::Opts),
    /// Remove a member or withdraw an invite; --rotate also ends the keys that they held
    #[command(after_help = kick::EXAMPLES)]
    Kick(kick::Opts),
    /// Leave the org
    #[command(after_help = leave::EXAMPLES)]
    Leave,
    /// Add, list or revoke machines and passkeys, or protect this one with the system's keychain
    #[command(subcommand, after_help = device::EXAMPLES)]
    Device(device::DeviceCommand),
    /// Show who did what, newest first
    #[command(after_help = audit::EXAMPLES)]
    Audit(audit::Opts),
    /// Get the keys or the values back from the recovery phrase, read from stdin or a hidden prompt
    #[command(after_help = recover::EXAMPLES)]
    Recover(recover::Opts),
    /// Move the whole org to a new recovery phrase, and end the old keys
    #[command(after_help = rotate_seed::EXAMPLES)]
    RotateSeed(rotate_seed::Opts),
    /// Take the org to a team server, with its history
    #[command(after_help = move_org::EXAMPLES)]
    Move(move_org::Opts),
    /// Start a session on a server
    #[command(after_help = login::EXAMPLES)]
    Login(login::Opts),
    /// End this machine's session on a server
    #[command(after_help = logout::EXAMPLES)]
    Logout(logout::Opts),
    /// Drop the keys that this machine holds under a lease
    #[command(after_help = lock::EXAMPLES)]
    Lock,
    #[command(name = "__check-leases", hide = true)]
    CheckLeases,
    #[command(name = "__agent", hide = true)]
    Agent { id: String, home: PathBuf },
    /// Show who you are logged in as
    #[command(after_help = whoami::EXAMPLES)]
    Whoami(whoami::Opts),
    #[command(skip)]
    Overview,
}

impl Command {
    /// Whether its caller is one of the client crates, which read a failure from stdout.
    fn prints_failure_record(&self) -> bool {
        matches!(self, Self::Values { .. } | Self::Dotenv(_))
    }

    /// Whether another `cargo capy`, which has just swept, has started it.
    fn follows_sweep(&self) -> bool {
        matches!(self, Self::Runner { .. } | Self::RemoveFiles { .. })
    }
}

/// Runs the command that the arguments of the process name.
pub fn run() -> ExitCode {
    process::heed_signals();
    let Cli {
        command,
        global,
        cargo,
        name,
    } = Cli::from_process();
    let Global {
        manifest_path,
        envs,
        yes,
        quiet,
        color,
    } = global;
    shell::configure(color.unwrap_or_else(color_from_variable), quiet);
    if !command.follows_sweep() {
        private_folder::sweep();
    }
    let claim = claim::of(&command, name, &envs);
    let cx = Context {
        manifest_path,
        envs,
        yes,
        home: Home::locate(),
        reporter: Arc::new(shell::Terminal),
        approvals: Arc::new(Approvals::new(Box::new(TerminalApprover), claim)),
    };
    let prints_failure_record = command.prints_failure_record();
    let outcome = dispatch(&cx, command, &cargo);
    prompt::discard_unread();
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    files::discard();
    shell::error(&error);
    if prints_failure_record {
        failure_record::print(&error);
    }
    error.kind.into()
}

fn dispatch(cx: &Context, command: Command, arguments: &Arguments) -> Result<()> {
    match command {
        Command::Adopt(opts) => adopt::run(cx, opts),
        Command::Init(opts) => init::run(cx, opts),
        Command::Sync(opts) => sync::run(cx, opts),
        Command::Status(opts) => status::run(cx, &opts),
        Command::List(opts) => list::run(cx, &opts),
        Command::Get(opts) => get::run(cx, &opts),
        Command::Set(opts) => set::run(cx, &opts),
        Command::Unset(opts) => unset::run(cx, opts),
        Command::Exec(opts) => exec::run(cx, &opts),
        Command::Check(opts) => check::run(cx, &opts),
        Command::Edit(opts) => edit::run(cx, &opts),
        Command::Log(opts) => log::run(cx, &opts),
        Command::Diff(opts) => diff::run(cx, &opts),
        Command::Rollback(opts) => rollback::run(cx, &opts),
        Command::Import(opts) => import::run(cx, &opts),
        Command::Export(opts) => export::run(cx, &opts),
        Command::Scan(opts) => scan::run(cx, &opts),
        Command::Hooks(opts) => hooks::run(cx, &opts),
        Command::Doctor(opts) => doctor::run(cx, &opts),
        Command::Dotenv(opts) => dotenv::run(cx, &opts),
        Command::Deploy(opts) => deploy::run(cx, opts),
        Command::Env(opts) => env::run(cx, opts),
        Command::Invite(opts) => invite::run(cx, &opts),
        Command::Redeem(opts) => redeem::run(cx, &opts),
        Command::Members(opts) => members::run(cx, opts),
        Command::Kick(opts) => kick::run(cx, &opts),
        Command::Leave => leave::run(cx),
        Command::Device(opts) => device::run(cx, opts),
        Command::Audit(opts) => audit::run(cx, opts),
        Command::Recover(opts) => recover::run(cx, &opts),
        Command::RotateSeed(opts) => rotate_seed::run(cx, &opts),
        Command::Move(opts) => move_org::run(cx, &opts),
        Command::Login(opts) => login::run(cx, opts),
        Command::Logout(opts) => logout::run(cx, opts),
        Command::Overview => overview::run(cx),
        Command::Lock => lock::run(cx),
        Command::CheckLeases => lock::check_leases(cx),
        Command::Agent { id, home } => lock::keep_leases(&id, &home),
        Command::Whoami(opts) => whoami::run(cx, &opts),
        Command::Run(opts) => cargo::run(cx, &opts, arguments),
        Command::Test(flag)
        | Command::Bench(flag)
        | Command::Nextest(flag)
        | Command::Clippy(flag)
        | Command::Doc(flag)
        | Command::Cargo(flag)
        | Command::Build(flag) => cargo::run_other(cx, &flag, arguments),
        Command::Completions { shell } => shell::raw(&help::completions(shell)),
        Command::PreCommit => scan::pre_commit(cx),
        Command::Merge { base, ours, theirs } => hooks::merge(&base, &ours, &theirs),
        Command::Runner {
            socket,
            target,
            words,
        } => run_as_runner(&socket, target, words),
        Command::Values { names } => exec::values(cx, &names),
        Command::RemoveFiles { folder } => exec::remove_files(&folder),
        Command::Overrides => exec::overrides(cx),
    }
}
