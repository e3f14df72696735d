//! One file for each command, or for a few that belong together.

mod check;
mod env;
mod exec;
mod init;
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
        Command::Init(opts) => init::run(global, &opts),
        Command::Sync { opts, phrase_file } => sync::run(global, opts, phrase_file),
        Command::Status(format) => status::run(global, &format),
        Command::List { package, format } => variables::list(global, package.as_deref(), &format),
        Command::Get(variable) => variables::get(global, &variable),
        Command::Set(variable) => variables::set(global, &variable),
        Command::Unset(variable) => variables::unset(global, &variable),
        Command::Exec(opts) => exec::run(global, &opts),
        Command::Run(flag)
        | Command::Test(flag)
        | Command::Bench(flag)
        | Command::Nextest(flag)
        | Command::Build(flag) => {
            crate::cargo::run(&Checkout::open(global)?, &global.env_to_run()?, flag.get(), &cargo)
        }
        Command::Check { package, format } => check::run(global, package.as_deref(), &format),
        Command::Runner { socket, target, words } => {
            crate::cargo::run_as_runner(&socket, target, words)
        }
        Command::Values { names } => exec::values(global, &names),
        Command::Overrides => exec::overrides(global),
        Command::Env(command) => env::run(global, command),
        Command::Login(opts) => session::login(global, opts),
        Command::Logout(server) => session::logout(global, &server),
        Command::Whoami { server, format } => session::whoami(global, &server, &format),
    }
}
