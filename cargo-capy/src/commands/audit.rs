//! `audit`: who did what in the org, newest first.

use std::io::IsTerminal;
use std::num::NonZeroU32;
use std::time::{SystemTime, UNIX_EPOCH};

use capy_core::wire::{Event, EventFilter};
use capy_core::{Email, ProjectId};
use clap::Args;
use serde::Serialize;

use crate::context::Context;
use crate::error::Result;
use crate::ui::options::{Format, checked, examples};
use crate::ui::shell;
use crate::workspace::Project;
use crate::{keys, text};

pub(crate) const EXAMPLES: &str = examples!["cargo capy audit --since 7d --refused"];

#[rustfmt::skip]
const ACTIONS: [&str; 32] = [
    "unlock", "push", "invite", "redeem", "kick", "set-member", "add-device", "revoke-device", "rotate-seed",
    "lapse", "create-org", "import", "read",
    "mint-deploy", "revoke-deploy", "deploy", "rotate-env", "pause",
    "key-file", "take-keys", "take-deploy", "repair-env", "move", "lease", "set-lease",
    "guard", "unguard", "show-phrase", "ask-approval", "approval", "deny", "end-sessions",
];

/// Unlocks that are no further apart than this belong to one burst.
const BURST_GAP_SECONDS: u64 = 60;

#[derive(Args)]
pub(crate) struct Opts {
    /// Only what this person did
    #[arg(long, value_parser = checked::<Email>)]
    email: Option<Email>,
    /// Only this action
    #[arg(long, value_parser = ACTIONS)]
    action: Option<String>,
    /// Only since a UTC date or time, such as 2026-12-01, or within a span, such as 7d
    #[arg(long, value_name = "WHEN", value_parser = parse_since)]
    since: Option<i64>,
    /// Only what was refused
    #[arg(long)]
    refused: bool,
    /// The next page: only events older than this id
    #[arg(long, value_name = "ID")]
    before: Option<String>,
    /// How many to show
    #[arg(long, value_name = "N", default_value = "50")]
    limit: NonZeroU32,
    #[command(flatten)]
    format: Format,
}

/// Reads a span before now, a time or a date, and gives it in Unix seconds.
fn parse_since(text: &str) -> std::result::Result<i64, String> {
    let time = if let Ok(span) = humantime::parse_duration(text) {
        SystemTime::now().checked_sub(span).unwrap_or(UNIX_EPOCH)
    } else {
        humantime::parse_rfc3339_weak(text)
            .or_else(|_| humantime::parse_rfc3339_weak(&format!("{text}T00:00:00")))
            .map_err(|_| "give a date such as 2026-12-01, or a span such as 7d")?
    };
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    Ok(since_epoch.as_secs().cast_signed())
}

#[derive(Serialize)]
struct Listed {
    id: String,
    time: String,
    #[serde(skip)]
    seconds: i64,
    email: Email,
    action: String,
    target: String,
    refused: Option<String>,
    /// What the client said it was doing.
    claimed: Option<String>,
}

impl Listed {
    fn new(event: Event) -> Self {
        Self {
            id: event.id,
            time: text::time(event.time),
            seconds: event.time,
            email: event.email,
            action: event.action,
            target: event.target,
            refused: event.refused,
            claimed: event.claimed,
        }
    }

    /// Whether a burst would show this as a repeat of `other`. Only unlocks come in bursts.
    fn repeats(&self, other: &Self) -> bool {
        let is_unlock = |event: &Self| event.action == "unlock" && event.refused.is_none();
        let is_alike = self.email == other.email
            && self.target == other.target
            && self.claimed == other.claimed;
        is_unlock(self)
            && is_unlock(other)
            && is_alike
            && self.seconds.abs_diff(other.seconds) <= BURST_GAP_SECONDS
    }
}

/// The line for a burst of events, or for a single one. A target in the project that the command
/// was run in is shown without that project's id.
fn row(burst: &[Listed], project: &ProjectId) -> [String; 5] {
    let newest = &burst[0];
    let mut remarks = Vec::new();
    if let Some(why) = &newest.refused {
        remarks.push(format!("refused: {why}"));
    }
    if let Some(claimed) = &newest.claimed {
        remarks.push(format!("the client says: {claimed}"));
    }
    if let [_, .., oldest] = burst {
        remarks.push(format!("{} times since {}", burst.len(), oldest.time));
    }
    let target = newest.target.replace(&format!("{project}/"), "");
    [
        newest.time.clone(),
        newest.email.to_string(),
        newest.action.clone(),
        target,
        remarks.join("; "),
    ]
}

pub(crate) fn run(cx: &Context, opts: Opts) -> Result<()> {
    let project = Project::open(cx)?;
    let client = keys::connect(&project)?;
    let filter = EventFilter {
        email: opts.email,
        action: opts.action,
        since: opts.since,
        refused: opts.refused,
        before: opts.before,
        limit: None,
    };

    // Fetching one event more than is shown tells whether there is another page.
    let limit = opts.limit.get() as usize;
    let mut events = client.events_up_to(&project.settings.org, filter, limit + 1)?;
    let has_older = events.len() > limit;
    events.truncate(limit);
    let last_id = events.last().map(|event| event.id.clone());

    let listed = Vec::from_iter(events.into_iter().map(Listed::new));
    if opts.format.json {
        shell::json(&listed)?;
    } else {
        // A script gets a line for each event.
        let folds = std::io::stdout().is_terminal();
        let bursts = listed.chunk_by(|newer, older| folds && older.repeats(newer));
        shell::table(bursts.map(|burst| row(burst, &project.settings.project)))?;
    }
    if has_older && let Some(id) = last_id {
        shell::note(format_args!("there are older events; pass --before {id}"));
    }
    Ok(())
}
