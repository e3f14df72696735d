//! From the process's arguments to a [`Cli`].

use std::ffi::OsString;
use std::io::IsTerminal;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches, Parser};

use super::{Cli, Command, Global, color_from_variable, failure_record, help};
use crate::commands::{dotenv, exec};
use crate::run::cargo::Arguments;
use crate::sys::WATCHER_COMMAND;
use crate::text;

fn holds_code(word: &OsString) -> bool {
    let word = word.to_string_lossy();
    text::CODE_PREFIXES
        .iter()
        .any(|prefix| word.contains(prefix))
}

fn asks_for_help(words: &[OsString]) -> bool {
    let is_help = |word: &OsString| word == "-h" || word == "--help" || word == "help";
    words.is_empty() || words.iter().any(is_help)
}

impl Cli {
    /// Ends the process if the arguments are wrong, or ask for help.
    pub(super) fn from_process() -> Self {
        // Cargo passes the subcommand's name first. Run directly, there is none.
        let mut words: Vec<OsString> = std::env::args_os().skip(1).collect();
        if words.first().is_some_and(|first| first == "capy") {
            words.remove(0);
        }
        // A script that runs this with no command still gets the help, and a usage error.
        if words.is_empty() && std::io::stdout().is_terminal() {
            return Self {
                command: Command::Overview,
                global: Global::default(),
                cargo: Default::default(),
                name: String::new(),
            };
        }
        let has_code = words.iter().any(holds_code);
        let error = match Self::parse_words(words) {
            Ok(cli) => return cli,
            // clap's own message would repeat the code.
            Err(error) if has_code && error.use_stderr() => Self::command().error(
                error.kind(),
                "these arguments are wrong, and are not shown since one holds a code; a deploy code goes in CAPY_DEPLOY_CODE",
            ),
            Err(error) => capy_core::arguments::without_echo(error),
        };
        // `capy-runtime` passes CAPY_ENV on as `--env`. Without a record, it would take a bad name
        // there for a sign that this program is too old.
        let is_values = std::env::args_os().any(|word| word == "__values");
        if is_values && error.kind() == ErrorKind::ValueValidation {
            failure_record::print_for_clap(&error);
        }
        error.exit()
    }

    pub(super) fn parse_words(mut words: Vec<OsString>) -> std::result::Result<Self, clap::Error> {
        let parsed_alone = Self::parse_exec(&words)
            .or_else(|| Self::parse_dotenv(&words))
            .or_else(|| Self::parse_watcher(&words));
        if let Some(cli) = parsed_alone {
            return Ok(cli);
        }
        let cargo = Arguments::split_off(&mut words).unwrap_or_default();
        // Help and usage errors are printed before `--color` has been read.
        let mut command = Self::command().color(color_from_variable());
        if asks_for_help(&words) {
            command = help::grouped(command);
        }
        let matches = command
            .try_get_matches_from([OsString::from("cargo-capy")].into_iter().chain(words))?;
        let name = matches.subcommand_name().unwrap_or_default().to_owned();
        let cli = Self {
            cargo,
            name,
            ..Self::from_arg_matches(&matches)?
        };
        let takes_several_envs = matches!(
            cli.command,
            Command::Invite(_) | Command::Members(_) | Command::Diff(_)
        );
        if cli.global.envs.len() > 1 && !takes_several_envs {
            return Err(
                Self::command().error(ErrorKind::ArgumentConflict, "this command takes one --env")
            );
        }
        Ok(cli)
    }

    /// Parses `exec` alone, because building every command's definition would be a good part of its
    /// run time. Anything but a sound `exec` is left to the whole parser, with its messages.
    fn parse_exec(words: &[OsString]) -> Option<Self> {
        #[derive(Parser)]
        struct ExecAlone {
            #[command(flatten)]
            opts: exec::Opts,
            #[command(flatten)]
            global: Global,
        }
        if words.first()? != "exec" {
            return None;
        }
        let ExecAlone { opts, global } = match words {
            // With no option to read, clap is skipped, since building its parser would slow each start.
            [_, dashes, program @ ..] if dashes == "--" && !program.is_empty() => ExecAlone {
                opts: exec::Opts::plain(program),
                global: Global::default(),
            },
            _ => ExecAlone::try_parse_from(words).ok()?,
        };
        if global.envs.len() > 1 {
            return None;
        }
        Some(Self {
            command: Command::Exec(opts),
            global,
            cargo: Default::default(),
            name: "exec".into(),
        })
    }

    /// Parses `__dotenv` alone, which saves that time at each start of a program with `capy-dotenv`.
    fn parse_dotenv(words: &[OsString]) -> Option<Self> {
        #[derive(Parser)]
        struct DotenvAlone {
            #[command(flatten)]
            opts: dotenv::Opts,
        }
        let words = words.strip_prefix(&["--color=never".into()])?;
        if words.first()? != "__dotenv" {
            return None;
        }
        Some(Self {
            command: Command::Dotenv(DotenvAlone::try_parse_from(words).ok()?.opts),
            global: Global {
                color: Some(clap::ColorChoice::Never),
                ..Global::default()
            },
            cargo: Default::default(),
            name: "__dotenv".into(),
        })
    }

    /// Parses the watcher's command alone, since it shares the processor with a program that is starting.
    fn parse_watcher(words: &[OsString]) -> Option<Self> {
        let [command, folder] = words else {
            return None;
        };
        if command != WATCHER_COMMAND {
            return None;
        }
        Some(Self {
            command: Command::RemoveFiles {
                folder: folder.into(),
            },
            global: Global::default(),
            cargo: Default::default(),
            name: WATCHER_COMMAND.into(),
        })
    }
}
