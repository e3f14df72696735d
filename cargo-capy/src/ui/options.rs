//! The options that several commands share.

use std::time::Duration;

use capy_core::{Email, Name, Precedence};
use clap::Args;

use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::check_server;
use crate::server_url::ServerUrl;
use crate::workspace::nearby;

/// The text under a command's `--help`.
macro_rules! examples {
    ($($line:literal),+ $(,)?) => { concat!("Examples:" $(, "\n  ", $line)+) };
}
pub(crate) use examples;

/// Parses an option for clap, and adds the error's help to its message.
pub(crate) fn checked<T: std::str::FromStr<Err = capy_core::Error>>(
    text: &str,
) -> std::result::Result<T, String> {
    text.parse()
        .map_err(|error: capy_core::Error| format!("{error}; {}", error.help()))
}

/// Parses a variable's name. Unlike clap's errors, this one does not repeat the text, which may be a secret.
pub(crate) fn parse_name(text: &str) -> Result<Name> {
    text.parse().map_err(|error: capy_core::Error| Error {
        kind: ErrorKind::Usage,
        ..error.into()
    })
}

/// Parses a length of time, from one second up to `most`.
pub(crate) fn lifetime(
    text: &str,
    most: Duration,
    most_in_words: &str,
) -> std::result::Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(lasts) if (1..=most.as_secs()).contains(&lasts.as_secs()) => Ok(lasts),
        _ => Err(format!(
            "give a time from 1s to {most_in_words}, such as 24h"
        )),
    }
}

#[derive(Args, Default)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args, Default)]
pub(crate) struct Message {
    /// Why, for `cargo capy log`. It is encrypted like the values
    #[arg(long = "message", short = 'm', value_name = "TEXT")]
    pub(crate) text: Option<String>,
}

// These are plain strings, because clap's error would repeat a value that was typed here by mistake.
#[derive(Args)]
pub(crate) struct Variable {
    /// The variable's name
    name: String,
    #[arg(hide = true)]
    extra: Vec<String>,
}

impl Variable {
    pub(crate) fn name(&self) -> Result<Name> {
        if !self.extra.is_empty() || self.name.contains('=') {
            return Err(Error::usage(
                "only one name goes on the command line, since other users and your shell's history can see it",
                "`cargo capy set NAME` reads the value from stdin or a hidden prompt",
            ));
        }
        parse_name(&self.name)
    }
}

#[derive(Args, Default)]
pub(crate) struct PrecedenceFlag {
    /// Let the project's values win over those already in your environment
    #[arg(long = "override")]
    stored_wins: bool,
}

impl PrecedenceFlag {
    pub(crate) fn get(&self) -> Precedence {
        if self.stored_wins {
            Precedence::Stored
        } else {
            Precedence::Caller
        }
    }
}

#[derive(Args)]
pub(crate) struct ServerChoice {
    /// The server [default: this project's]
    #[arg(long, value_name = "URL")]
    pub(crate) server: Option<String>,
}

impl ServerChoice {
    /// The flag, or else the project's server, or else the only one that this machine is logged in to.
    pub(crate) fn resolve(&self, cx: &Context) -> Result<ServerUrl> {
        let home = cx.home()?;
        if let Some(server) = &self.server {
            return server.parse();
        }
        if let Some(project) = nearby(cx)? {
            check_server(home, &project.settings.org, &project.address)?;
            return Ok(project.address);
        }
        let mut servers = home.servers()?;
        if servers.len() > 1 {
            servers.retain(|server| *server != ServerUrl::Local);
        }
        match &servers[..] {
            [] => Err(Error::denied(
                "you are not logged in to any server",
                "run `cargo capy login --server URL --email EMAIL`",
            )),
            [server] => Ok(server.clone()),
            _ => Err(Error::usage(
                "you are logged in to several servers",
                "choose one with --server",
            )
            .listing(servers.iter().map(ServerUrl::to_string).collect())),
        }
    }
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
    /// For that, confirm a code on any device, and open no browser here
    #[arg(long, conflicts_with = "code")]
    pub(crate) no_browser: bool,
}

#[derive(Args)]
pub(crate) struct ProjectChoice {
    /// Apply --env only to the project in this folder, from the workspace's root; `.` is the root's own
    #[arg(long = "project", value_name = "FOLDER")]
    pub(crate) folders: Vec<String>,
}

impl ProjectChoice {
    /// For a command that got no `--env`. Ignoring `--project` there would cover every environment
    /// of every project, which is far more than was asked for.
    pub(crate) fn refuse_without_env(&self) -> Result<()> {
        if !self.folders.is_empty() {
            return Err(Error::usage(
                "--project only says where --env applies",
                "name the environments with --env",
            ));
        }
        Ok(())
    }
}

#[derive(Args)]
pub(crate) struct KeepAccess {
    /// Hand the new keys to the present devices and deploy codes, so that nobody needs a new one
    #[arg(long)]
    keep_access: bool,
    /// Also keep this device, code or person, although a former member brought it in
    #[arg(long, value_name = "ID|EMAIL", requires = "keep_access")]
    keep: Vec<String>,
}

impl KeepAccess {
    /// What `--keep` names, if access is to be kept at all.
    pub(crate) fn named(&self) -> Option<&[String]> {
        self.keep_access.then_some(&self.keep)
    }
}

#[derive(Args, Default)]
pub(crate) struct WatchFlag {
    /// Restart the program when its values change, here or on the server
    #[arg(long = "watch", id = "watch")]
    pub(crate) is_on: bool,
}
