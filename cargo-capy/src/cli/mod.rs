//! The command line.

mod deploy;
mod everyday;
mod examples;
mod parse;
mod team;

use std::ffi::OsString;
use std::path::PathBuf;

use capy_core::{Email, EnvName, Name, OrgId, Precedence};
use clap::{Args, ColorChoice, Parser, Subcommand};

pub(crate) use deploy::*;
pub(crate) use everyday::*;
pub(crate) use team::*;

use crate::cargo;

const CARGO_FLAGS: &str =
    "Every other argument is Cargo's own. Builds see only the values listed in `build-env`.";
const ANY_CARGO_COMMAND: &str = "Every argument from the command on is Cargo's own. Cargo, and any program that \
    it starts, sees only the values listed in `build-env`.";
const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed, 2 usage, 3 needs a decision, 4 access denied, \
    5 server unreachable, 6 integrity failure.";

/// Keeps a workspace's .env encrypted, and syncs it through a server that cannot read it.
#[derive(Parser)]
#[command(name = "cargo-capy", bin_name = "cargo capy", version, after_help = EXIT_CODES, max_term_width = 100)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) global: Global,
    /// For the commands that run Cargo.
    #[arg(skip)]
    pub(crate) cargo: cargo::Arguments,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Common options")]
pub(crate) struct Global {
    /// The Cargo.toml of the workspace, or of any member
    #[arg(long, global = true, value_name = "PATH")]
    pub(crate) manifest_path: Option<PathBuf>,
    /// The environment [default: dev; all of them for sync, status, check, scan and invite]
    #[arg(long = "env", short, global = true, value_name = "NAME", value_parser = checked::<EnvName>)]
    pub(crate) envs: Vec<EnvName>,
    /// The one `--env` of a command that takes no more.
    #[arg(skip)]
    pub(crate) env: Option<EnvName>,
    /// Answer yes to every question that has a yes
    #[arg(long, short, global = true)]
    pub(crate) yes: bool,
    /// Print no status lines
    #[arg(long, short, global = true)]
    pub(crate) quiet: bool,
    /// When to use colour [default: CARGO_TERM_COLOR, or auto]
    #[arg(long, global = true, value_name = "WHEN")]
    color: Option<ColorChoice>,
}

fn color_from_variable() -> ColorChoice {
    std::env::var("CARGO_TERM_COLOR").ok().and_then(|when| when.parse().ok()).unwrap_or_default()
}

impl Global {
    pub(crate) fn color(&self) -> ColorChoice {
        self.color.unwrap_or_else(color_from_variable)
    }

    pub(crate) fn env_or_dev(&self) -> EnvName {
        self.env.clone().unwrap_or_else(EnvName::dev)
    }

    /// The environment for a program, which `CAPY_ENV` chooses too, as it does under plain `cargo run`.
    pub(crate) fn env_to_run(&self) -> crate::failure::Result<Option<EnvName>> {
        crate::holder::or_from_variable(self.env.as_ref())
    }
}

fn checked<T: std::str::FromStr<Err = capy_core::Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: capy_core::Error| format!("{error}; {}", error.help()))
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Encrypt every .env of an existing repository, and keep its programs working
    Adopt(AdoptOpts),
    /// Set Capy up in this workspace
    Init(InitOpts),
    /// Encrypt and push your edits, and pull everyone else's
    Sync {
        #[command(flatten)]
        opts: SyncOpts,
        /// If this sync has to make an org, write its recovery phrase to this new file
        #[arg(long, value_name = "FILE")]
        phrase_file: Option<PathBuf>,
    },
    /// Show what a sync would do, without values
    Status(Format),
    /// List the variables' names
    List {
        /// Only those that this package declares
        #[arg(long, short, value_name = "NAME")]
        package: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Print one value
    Get(Variable),
    /// Read a value from stdin or a hidden prompt, and push it
    Set {
        #[command(flatten)]
        variable: Variable,
        #[command(flatten)]
        message: Message,
    },
    /// Delete a variable for everyone
    Unset {
        #[command(flatten)]
        variable: Variable,
        #[command(flatten)]
        message: Message,
    },
    /// Run a program with the values in its environment
    Exec(ExecOpts),
    /// `cargo run`, with the values given to the program alone
    #[command(after_help = CARGO_FLAGS, visible_alias = "r")]
    Run(PrecedenceFlag),
    /// `cargo test`, likewise
    #[command(after_help = CARGO_FLAGS, visible_alias = "t")]
    Test(PrecedenceFlag),
    /// `cargo bench`, likewise
    #[command(after_help = CARGO_FLAGS)]
    Bench(PrecedenceFlag),
    /// `cargo nextest`, likewise
    #[command(after_help = CARGO_FLAGS)]
    Nextest(PrecedenceFlag),
    /// `cargo build`, with the values in `build-env`
    #[command(after_help = CARGO_FLAGS, visible_alias = "b")]
    Build(PrecedenceFlag),
    /// `cargo clippy`, likewise
    #[command(after_help = CARGO_FLAGS)]
    Clippy(PrecedenceFlag),
    /// `cargo doc`, likewise
    #[command(after_help = CARGO_FLAGS, visible_alias = "d")]
    Doc(PrecedenceFlag),
    /// Any other Cargo command, likewise
    #[command(after_help = ANY_CARGO_COMMAND, override_usage = "cargo capy cargo [OPTIONS] <COMMAND> [ARGUMENTS]...")]
    Cargo(PrecedenceFlag),
    /// Decrypt and type-check every package's secrets in every environment. It compiles nothing
    Check {
        /// Only this package
        #[arg(long, short, value_name = "NAME")]
        package: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Change values in a table of variables against environments
    Edit(Message),
    /// Show who changed which names, newest first
    Log(LogOpts),
    /// Compare the working copy, revisions or environments, without values
    Diff(DiffOpts),
    /// Push a new revision with an earlier one's values
    Rollback(RollbackOpts),
    /// Add the values in a dotenv, JSON, YAML or TOML file
    Import(ImportOpts),
    /// Print the values in plaintext, for another tool
    Export(ExportOpts),
    /// Look for the project's values in files, the index or git's history
    Scan(ScanOpts),
    /// Install or remove the git hooks
    #[command(subcommand)]
    Hooks(HooksCommand),
    /// Check the login, server, clock, key, file modes, .gitignore and lock
    Doctor(Format),
    /// Print the script that completes `cargo-capy` in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    #[command(name = "__pre-commit", hide = true)]
    PreCommit,
    #[command(name = "__merge", hide = true)]
    Merge { base: String, ours: String, theirs: String },
    #[command(name = "__run", hide = true)]
    Runner { socket: PathBuf, target: String, words: Vec<OsString> },
    #[command(name = "__values", hide = true)]
    Values {
        #[arg(value_parser = checked::<Name>)]
        names: Vec<Name>,
    },
    #[command(name = "__overrides", hide = true)]
    Overrides,
    #[command(name = "__dotenv", hide = true)]
    Dotenv(DotenvOpts),
    /// Mint a code for a pipeline; with CI or CAPY_DEPLOY_CODE set, bootstrap from one
    Deploy {
        #[command(subcommand)]
        command: Option<DeployCommand>,
        #[command(flatten)]
        mint: MintOpts,
    },
    /// List, add, remove or rotate environments
    #[command(subcommand)]
    Env(EnvCommand),
    /// Print a code that lets one person join; --env limits it to those environments
    Invite(InviteOpts),
    /// Join an org, or add this machine, with a code
    Redeem {
        /// The invite code [default: read from stdin or a hidden prompt]
        #[arg(value_name = "INVITE")]
        invite: Vec<String>,
        #[command(flatten)]
        credentials: Credentials,
    },
    /// List the members and pending invites, or change a member
    Members {
        #[command(subcommand)]
        command: Option<MembersCommand>,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a member or withdraw an invite, and list what they could read
    Kick {
        /// Their address
        #[arg(value_parser = checked::<Email>)]
        email: Email,
        /// Do not list what they could read
        #[arg(long)]
        no_report: bool,
        /// Leave the deploy codes that they minted working
        #[arg(long)]
        keep_deploys: bool,
    },
    /// Leave the org
    Leave,
    /// Add, list or revoke machines
    #[command(subcommand)]
    Device(DeviceCommand),
    /// Show who did what, newest first
    Audit(AuditOpts),
    /// Get the keys or the values back from the recovery phrase, read from stdin or a hidden prompt
    Recover(RecoverOpts),
    /// Move the whole org to a new recovery phrase, and end every other key
    RotateSeed {
        /// Write the new phrase to this new file, and do not show it
        #[arg(long, value_name = "FILE")]
        phrase_file: Option<PathBuf>,
    },
    /// Take the org to a team server, with its history
    Move {
        /// The server to move to
        #[arg(long, value_name = "URL")]
        server: String,
        #[command(flatten)]
        credentials: Credentials,
    },
    /// Start a session on a server
    Login(LoginOpts),
    /// End this machine's session on a server
    Logout {
        #[command(flatten)]
        server: ServerChoice,
        /// End your sessions on every machine
        #[arg(long)]
        all: bool,
    },
    /// Show who you are logged in as
    Whoami {
        #[command(flatten)]
        server: ServerChoice,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args, Default)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

// Plain strings, because clap would repeat a value that was typed here by mistake in its error.
#[derive(Args)]
pub(crate) struct Variable {
    /// The variable's name
    pub(crate) name: String,
    #[arg(hide = true)]
    pub(crate) extra: Vec<String>,
}

#[derive(Args, Default)]
pub(crate) struct AdoptOpts {
    /// Show the plan, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Also set up `capy_build::embed()`, for typed secrets that are checked at compile time
    #[arg(long)]
    pub(crate) embed: bool,
    /// The team's server [default: local mode, with no server]
    #[arg(long, value_name = "URL")]
    pub(crate) server: Option<String>,
    /// If this has to make an org, write its recovery phrase to this new file
    #[arg(long, value_name = "FILE")]
    pub(crate) phrase_file: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct DotenvOpts {
    /// The program asked for whichever .env is nearest, and not for this file
    #[arg(long)]
    pub(crate) nearest: bool,
    /// It has loaded a .env before
    #[arg(long)]
    pub(crate) again: bool,
    /// It found no snippet in the file
    #[arg(long)]
    pub(crate) plaintext: bool,
    pub(crate) path: PathBuf,
}

#[derive(Args, Default)]
pub(crate) struct InitOpts {
    /// The team's server [default: local mode, with no server]
    #[arg(long, value_name = "URL")]
    pub(crate) server: Option<String>,
    /// Write a new org's recovery phrase to this new file, and do not show it
    #[arg(long, value_name = "FILE")]
    pub(crate) phrase_file: Option<PathBuf>,
    /// Add the project to this org [default: the one that this machine has a key for]
    #[arg(long, value_name = "ID", value_parser = checked::<OrgId>, conflicts_with = "new_org")]
    pub(crate) org: Option<OrgId>,
    /// Make a new org, with a new phrase
    #[arg(long)]
    pub(crate) new_org: bool,
}

#[derive(Args, Default)]
pub(crate) struct SyncOpts {
    /// In a conflict over NAME, keep this checkout's side
    #[arg(long, value_name = "NAME", value_parser = checked::<Name>)]
    pub(crate) ours: Vec<Name>,
    /// In a conflict over NAME, or if its line is removed or damaged, take the server's side
    #[arg(long, value_name = "NAME", value_parser = checked::<Name>)]
    pub(crate) theirs: Vec<Name>,
    /// Delete for everyone the variables whose lines were removed
    #[arg(long)]
    pub(crate) prune: bool,
    /// Say what would happen, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Fail if a push or a change to capy.lock is needed
    #[arg(long)]
    pub(crate) locked: bool,
    /// After the server was restored from a backup, push back what this machine holds
    #[arg(long, conflicts_with = "locked")]
    pub(crate) accept_rollback: bool,
    #[command(flatten)]
    pub(crate) message: Message,
}

#[derive(Args)]
pub(crate) struct PrecedenceFlag {
    /// Let the project's values win over those already in your environment
    #[arg(long = "override")]
    stored_wins: bool,
}

impl PrecedenceFlag {
    pub(crate) fn get(&self) -> Precedence {
        if self.stored_wins { Precedence::Stored } else { Precedence::Caller }
    }
}

#[derive(Args)]
pub(crate) struct ExecOpts {
    #[command(flatten)]
    pub(crate) precedence: PrecedenceFlag,
    /// Mask the values in the program's output
    #[arg(long)]
    pub(crate) redact: bool,
    /// Give only the secrets that this package declares
    #[arg(long, short, value_name = "NAME")]
    pub(crate) package: Option<String>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    pub(crate) words: Vec<OsString>,
}

#[derive(Subcommand)]
pub(crate) enum EnvCommand {
    /// List the environments
    List(Format),
    /// Add an environment, with the values in .env.NAME if there is such a file
    Add {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
    },
    /// Give an environment its next key, and end its deploy codes and key files
    Rotate {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
    },
    /// Remove an environment for everyone
    Remove {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
    },
}

#[derive(Args)]
pub(crate) struct ServerChoice {
    /// The server [default: this project's]
    #[arg(long, value_name = "URL")]
    pub(crate) server: Option<String>,
}

#[derive(Args)]
pub(crate) struct LoginOpts {
    #[command(flatten)]
    pub(crate) server: ServerChoice,
    #[command(flatten)]
    pub(crate) credentials: Credentials,
}

#[derive(Args)]
pub(crate) struct Credentials {
    /// Your address, for logging in
    #[arg(long, value_parser = checked::<Email>)]
    pub(crate) email: Option<Email>,
    /// The one-time login code [default: mailed, and read from stdin or a hidden prompt]
    #[arg(long)]
    pub(crate) code: Option<String>,
    /// Log in through the server's identity provider [default in a terminal, without --email]
    #[arg(long, conflicts_with = "code")]
    pub(crate) sso: bool,
}
