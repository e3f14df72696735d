//! The options of the commands that manage a team.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use capy_core::Email;
use capy_core::wire::MAX_INVITE_SECONDS;
use clap::{Args, Subcommand};

use super::{Credentials, Format, checked};

#[rustfmt::skip]
const ACTIONS: [&str; 16] = [
    "unlock", "push", "invite", "redeem", "kick", "set-member", "add-device", "revoke-device", "rotate-seed",
    "create-org", "import", "read",
    "mint-deploy", "revoke-deploy", "deploy", "rotate-env",
];

#[derive(Args)]
pub(crate) struct InviteOpts {
    /// The only address that can redeem it
    #[arg(value_parser = checked::<Email>)]
    pub(crate) email: Email,
    /// An admin can also invite and kick
    #[arg(long, value_parser = ["member", "admin"], default_value = "member")]
    pub(crate) role: String,
    /// Bar them from pushing
    #[arg(long)]
    pub(crate) read_only: bool,
    /// How long the code works, up to 30d
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = |text: &str| lifetime(text, MAX_INVITE, "30d"))]
    pub(crate) expires: Duration,
    #[command(flatten)]
    pub(crate) projects: ProjectChoice,
}

#[derive(Args)]
pub(crate) struct ProjectChoice {
    /// Apply --env only to the project in this folder, from the workspace's root; `.` is the root's own
    #[arg(long = "project", value_name = "FOLDER")]
    pub(crate) folders: Vec<String>,
}

impl ProjectChoice {
    /// Ignoring the flag would give far more than was asked for.
    pub(crate) fn refuse_without_env(&self) -> crate::failure::Result<()> {
        match self.folders.is_empty() {
            true => Ok(()),
            false => Err(crate::failure::Exit::Usage.because(
                "--project only says where --env applies",
                "name the environments with --env",
            )),
        }
    }
}

const MAX_INVITE: Duration = Duration::from_secs(MAX_INVITE_SECONDS as u64);

pub(super) fn lifetime(
    text: &str,
    most: Duration,
    most_in_words: &str,
) -> Result<Duration, String> {
    let lasts = humantime::parse_duration(text).ok();
    let lasts = lasts.filter(|lasts| (1..=most.as_secs()).contains(&lasts.as_secs()));
    lasts.ok_or(format!("give a time from 1s to {most_in_words}, such as 24h"))
}

#[derive(Subcommand)]
pub(crate) enum MembersCommand {
    /// Change a member's role, write access, or with --env their environments in this project
    Set(SetMemberOpts),
    /// Make a member an owner, and yourself an admin
    Transfer {
        /// Their address
        #[arg(value_parser = checked::<Email>)]
        email: Email,
    },
}

#[derive(Args)]
pub(crate) struct SetMemberOpts {
    /// Their address
    #[arg(value_parser = checked::<Email>)]
    pub(crate) email: Email,
    /// Their new role
    #[arg(long, value_parser = ["member", "admin", "owner"])]
    pub(crate) role: Option<String>,
    /// Bar them from pushing
    #[arg(long, conflicts_with = "read_write")]
    pub(crate) read_only: bool,
    /// Let them push
    #[arg(long)]
    pub(crate) read_write: bool,
    /// Give them every environment of the org
    #[arg(long, conflicts_with = "envs")]
    pub(crate) all_envs: bool,
    #[command(flatten)]
    pub(crate) projects: ProjectChoice,
}

#[derive(Subcommand)]
pub(crate) enum DeviceCommand {
    /// Print a code for `cargo capy redeem` on another machine of yours
    Add,
    /// List your machines, or as an admin everyone's
    List(Format),
    /// Cut one machine off, with its sessions and pending invites
    Revoke {
        /// Its id, or the start of it
        id: String,
    },
}

#[derive(Args)]
pub(crate) struct AuditOpts {
    /// Only what this person did
    #[arg(long, value_parser = checked::<Email>)]
    pub(crate) email: Option<Email>,
    /// Only this action
    #[arg(long, value_parser = ACTIONS)]
    pub(crate) action: Option<String>,
    /// Only since a UTC date or time, such as 2026-12-01, or within a span, such as 7d
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub(crate) since: Option<i64>,
    /// Only what was refused
    #[arg(long)]
    pub(crate) refused: bool,
    /// The next page: only events older than this id
    #[arg(long, value_name = "ID")]
    pub(crate) before: Option<String>,
    /// How many to show
    #[arg(long, value_name = "N", default_value = "50")]
    pub(crate) limit: NonZeroU32,
    #[command(flatten)]
    pub(crate) format: Format,
}

fn moment(text: &str) -> Result<i64, String> {
    let ago = humantime::parse_duration(text)
        .ok()
        .map(|span| SystemTime::now().checked_sub(span).unwrap_or(UNIX_EPOCH));
    let at = |text: &str| humantime::parse_rfc3339_weak(text).ok();
    let time = ago
        .or(at(text))
        .or(at(&format!("{text}T00:00:00")))
        .ok_or("give a date such as 2026-12-01, or a span such as 7d")?;
    Ok(time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().cast_signed()))
}

#[derive(Args)]
pub(crate) struct RecoverOpts {
    /// Seed this server, or `local`, from capy.lock, and point the project there
    #[arg(long, value_name = "URL")]
    pub(crate) server: Option<String>,
    /// Print one environment's values from capy.lock, with no server, and change nothing
    #[arg(long, conflicts_with = "server")]
    pub(crate) print: bool,
    #[command(flatten)]
    pub(crate) credentials: Credentials,
}
