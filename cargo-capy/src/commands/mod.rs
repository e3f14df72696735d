//! One file for each command, or for a few that belong together.

mod adopt;
mod audit;
mod check;
mod deploy;
mod device;
mod diff;
mod doctor;
mod dotenv;
mod env;
mod exec;
mod export;
mod hooks;
mod import;
mod init;
mod invite;
mod log;
mod members;
mod recover;
mod relocate;
mod rollback;
mod rotate_env;
mod rotate_seed;
mod scan;
mod session;
mod status;
mod sync;
mod variables;

use crate::checkout::Checkout;
use crate::cli::{Cli, Command};
use crate::failure::Result;

pub(crate) fn run(Cli { command, global, cargo }: Cli) -> Result<()> {
    let global = &global;
    match command {
        Command::Adopt(opts) => adopt::run(global, &opts),
        Command::Dotenv(opts) => dotenv::run(&opts),
        Command::Init(opts) => init::run(global, &opts),
        Command::Sync { opts, phrase_file } => sync::run(global, opts, phrase_file),
        Command::Status(format) => status::run(global, &format),
        Command::List { package, format } => variables::list(global, package.as_deref(), &format),
        Command::Get(variable) => variables::get(global, &variable),
        Command::Set { variable, message } => variables::set(global, &variable, message),
        Command::Unset { variable, message } => variables::unset(global, &variable, message),
        Command::Edit(message) => crate::editor::run(global, message.text.as_deref()),
        Command::Log(opts) => log::run(global, &opts),
        Command::Diff(opts) => diff::run(global, &opts),
        Command::Rollback(opts) => rollback::run(global, &opts),
        Command::Import(opts) => import::run(global, &opts),
        Command::Export(opts) => export::run(global, &opts),
        Command::Scan(opts) => scan::run(global, &opts),
        Command::Hooks(command) => hooks::run(global, &command),
        Command::PreCommit => hooks::pre_commit(),
        Command::Merge { base, ours, theirs } => hooks::merge(&base, &ours, &theirs),
        Command::Doctor(format) => doctor::run(global, &format),
        Command::Completions { shell } => crate::shell::raw(&Cli::completions(shell)),
        Command::Exec(opts) => exec::run(global, &opts),
        Command::Run(flag)
        | Command::Test(flag)
        | Command::Bench(flag)
        | Command::Nextest(flag)
        | Command::Clippy(flag)
        | Command::Doc(flag)
        | Command::Cargo(flag)
        | Command::Build(flag) => crate::cargo::run(
            &Checkout::open(global)?,
            global.env_to_run()?.as_ref(),
            flag.get(),
            &cargo,
            &crate::checkout::start_dir(global)?,
        ),
        Command::Check { package, format } => check::run(global, package.as_deref(), &format),
        Command::Runner { socket, target, words } => {
            crate::cargo::run_as_runner(&socket, target, words)
        }
        Command::Values { names } => exec::values(global, &names),
        Command::Overrides => exec::overrides(global),
        Command::Env(command) => env::run(global, command),
        Command::Login(opts) => session::login(global, opts),
        Command::Logout { server, all } => session::logout(global, &server, all),
        Command::Invite(opts) => invite::invite(global, &opts),
        Command::Redeem { invite, credentials } => invite::redeem(global, &invite, &credentials),
        Command::Members { command, format } => members::run(global, command, &format),
        Command::Kick { email, no_report, keep_deploys } => {
            members::kick(global, &email, !no_report, keep_deploys)
        }
        Command::Deploy { command, mint } => deploy::run(global, command, mint),
        Command::Leave => members::leave(global),
        Command::Device(command) => device::run(global, command),
        Command::Audit(opts) => audit::run(global, opts),
        Command::Recover(opts) => recover::run(global, &opts),
        Command::RotateSeed { phrase_file } => rotate_seed::run(global, phrase_file.as_deref()),
        Command::Move { server, credentials } => relocate::run(global, &server, &credentials),
        Command::Whoami { server, format } => session::whoami(global, &server, &format),
    }
}
