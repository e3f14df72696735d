//! What a command tells the server about itself, for the audit log and the page of an approval.

use std::path::Path;

use capy_core::EnvName;

use super::Command;
use crate::approvals::Claim;
use crate::commands::env::EnvCommand;
use crate::context::named_or_capy_env;

/// `name` is the command as it is typed, and `envs` has each `--env`.
pub(super) fn of(command: &Command, name: String, envs: &[EnvName]) -> Claim {
    let program = match command {
        Command::Exec(opts) => {
            let file_name = Path::new(opts.program()).file_name();
            Some(file_name.unwrap_or_default().to_string_lossy().into_owned())
        }
        Command::Run(_)
        | Command::Test(_)
        | Command::Bench(_)
        | Command::Nextest(_)
        | Command::Build(_)
        | Command::Clippy(_)
        | Command::Doc(_)
        | Command::Cargo(_) => Some("cargo".to_owned()),
        Command::Values { .. } => Some("capy-runtime".to_owned()),
        Command::Dotenv(_) => Some("capy-dotenv".to_owned()),
        _ => None,
    };
    let defaults_to_dev = program.is_some()
        || matches!(
            command,
            Command::Get(_)
                | Command::Set(_)
                | Command::Unset(_)
                | Command::List(_)
                | Command::Log(_)
                | Command::Rollback(_)
                | Command::Import(_)
        );

    let mut envs = envs.to_vec();
    if envs.is_empty() && program.is_some() {
        envs.extend(named_or_capy_env(None).ok().flatten());
    }
    if envs.is_empty() && defaults_to_dev {
        envs.push(EnvName::dev());
    }
    let copy = copy_of(command, envs.first().unwrap_or(&EnvName::dev()));
    Claim {
        copy,
        command: name,
        envs: crate::text::whole_list(envs),
        program: program.unwrap_or_default(),
    }
}

/// Where a command copies values, so that whoever approves a read sees where they go.
fn copy_of(command: &Command, env: &EnvName) -> String {
    let (source, destination) = match command {
        Command::Set(opts) => (&opts.from, env),
        Command::Import(opts) => (&opts.from, env),
        Command::Env(EnvCommand::Add { name, from }) => (from, name),
        _ => return String::new(),
    };
    match source {
        Some(source) if source != destination => format!(", copying {source} to {destination}"),
        Some(_) | None => String::new(),
    }
}
