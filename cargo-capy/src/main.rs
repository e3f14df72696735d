//! `cargo capy`: a zero-trust secrets manager for Rust teams.

mod access;
mod address;
mod adopt;
mod cargo;
mod checkout;
mod cli;
mod client;
mod commands;
mod difference;
mod editor;
mod exchange;
mod exposed;
mod failure;
mod files;
mod git;
mod given_code;
mod history;
mod holder;
mod home;
mod leaks;
mod login;
mod phrase;
mod plain_setting;
mod program;
mod progress;
mod prompt;
mod reading;
mod shell;
mod sync;
mod wait;

use std::process::ExitCode;

fn main() -> ExitCode {
    // SAFETY: this is the first statement, so there is one thread.
    #[allow(unsafe_code)]
    unsafe {
        given_code::take()
    };
    let cli = cli::Cli::from_process();
    shell::configure(cli.global.color(), cli.global.quiet);
    match commands::run(cli) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            shell::failure(&failure);
            failure.exit.into()
        }
    }
}
