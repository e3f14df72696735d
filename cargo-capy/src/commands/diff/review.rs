//! Prints a comparison of lockfiles for a reviewer. No name is left out, however many there are.

use capy_core::{EnvName, Name, ProjectId, Value};
use serde::Serialize;

use super::{Opts, value_lines};
use crate::engine::lock_diff::{Change, EnvDiff, Event, Held, NameDiff, Unchecked};
use crate::error::Result;
use crate::text;
use crate::ui::shell;

const MILLIS_PER_SECOND: u64 = 1000;

pub(super) fn print(diffs: &[EnvDiff<'_>], opts: &Opts, holds_key: bool) -> Result<()> {
    if opts.format.json {
        let listed = diffs.iter().map(|diff| ListedEnv::new(diff, opts.values));
        return shell::json(&Vec::from_iter(listed));
    }
    let mut lines = Vec::new();
    for diff in diffs {
        lines.push(heading(diff));
        let mut body = Vec::from_iter(diff.events.iter().filter_map(|event| remark(diff, *event)));
        for name in &diff.names {
            body.extend(name_lines(name, opts.values));
        }
        body.extend(rest_of_values(diff));
        if holds_key {
            body.extend(diff.unchecked.map(|why| why_unchecked(diff, why)));
        }
        lines.extend(body.iter().map(|line| format!("    {line}")));
    }
    shell::lines(lines)?;
    if !holds_key && !diffs.is_empty() {
        shell::note("this is what the locks say; a member's key checks it, and adds the authors");
    }
    Ok(())
}

/// An environment's name, with its project's folder unless that is the workspace's root.
pub(super) fn label(diff: &EnvDiff<'_>) -> String {
    match diff.lock.folder.as_str() {
        "" => diff.id.env.to_string(),
        folder => format!("{} in {folder}", diff.id.env),
    }
}

fn seq(held: Option<Held<'_>>) -> Option<u32> {
    held.map(|held| held.revision().seq)
}

fn heading(diff: &EnvDiff<'_>) -> String {
    let label = label(diff);
    match (seq(diff.old), seq(diff.new)) {
        (Some(old), Some(new)) => format!("{label}: revision {old} to {new}"),
        (Some(old), None) => format!("{label}: revision {old} to none"),
        (None, Some(new)) => format!("{label}: none to revision {new}"),
        (None, None) => label,
    }
}

fn remark(diff: &EnvDiff<'_>, event: Event) -> Option<String> {
    let words = match event {
        Event::Added => "the environment is new",
        Event::Removed if diff.new.is_some() => "the environment was removed",
        Event::Removed => "the environment is no longer in the lock",
        Event::Moved => {
            let folder = diff.old?.lock.folder_label();
            return Some(format!("its project was in the folder {folder}"));
        }
        Event::WentBack => "the lock goes back to an earlier revision",
        Event::Diverged => "the two revisions are not of one history",
        Event::Guarded => "it is now guarded",
        Event::Unguarded => "it is no longer guarded",
        // A new key is told of with the values that it leaves in doubt.
        Event::Rekeyed => return None,
    };
    Some(words.to_owned())
}

fn name_lines(name: &NameDiff, shows_values: bool) -> Vec<String> {
    let sign = match name.change {
        Change::Added => '+',
        Change::Changed => '~',
        Change::Removed => '-',
        Change::Unknown => return Vec::new(),
    };
    let mut lines = vec![match &name.last_change {
        Some(change) => format!("{sign} {}  {}", name.name, change.credit()),
        None => format!("{sign} {}", name.name),
    }];
    if shows_values {
        let values = name.values.iter().flat_map(value_lines);
        lines.extend(values.map(|line| format!("    {line}")));
    }
    lines
}

/// What is known of the values that got no line of their own.
fn rest_of_values(diff: &EnvDiff<'_>) -> Option<String> {
    let unknown = diff
        .names
        .iter()
        .filter(|name| name.change == Change::Unknown)
        .count();
    let other = if unknown < diff.names.len() {
        "other value"
    } else {
        "value"
    };
    if !diff.events.contains(&Event::Rekeyed) {
        return diff.names.is_empty().then(|| "no value changed".to_owned());
    }
    let values = text::counted(unknown, other);
    Some(if unknown == 0 {
        format!("the key was rotated, and no {other} changed")
    } else if diff.looks_like_rotation() {
        format!(
            "? this looks like a rotation alone, but only a key proves that it kept the {values}"
        )
    } else {
        format!("? the key was rotated, so only a key can tell whether the {values} changed")
    })
}

fn why_unchecked(diff: &EnvDiff<'_>, why: Unchecked) -> String {
    match why {
        Unchecked::NoKey => "unchecked: you hold no key for it here".to_owned(),
        Unchecked::Guarded => format!(
            "unchecked: it is guarded, and `--env {}` asks for an approval",
            diff.id.env
        ),
        Unchecked::NotInHistory => {
            "unchecked: a side is not in the server's history, so it was forged or the server lost it".to_owned()
        }
        Unchecked::Failed => "unchecked: the check with your key failed".to_owned(),
    }
}

#[derive(Serialize)]
struct ListedEnv<'a> {
    project: &'a ProjectId,
    folder: &'a str,
    environment: &'a EnvName,
    from: Option<u32>,
    to: Option<u32>,
    events: &'a [Event],
    unchecked: Option<Unchecked>,
    changes: Vec<ListedName<'a>>,
}

impl<'a> ListedEnv<'a> {
    fn new(diff: &'a EnvDiff<'_>, shows_values: bool) -> Self {
        let changes = diff
            .names
            .iter()
            .map(|name| ListedName::new(name, shows_values));
        Self {
            project: &diff.id.project,
            folder: diff.lock.folder_label(),
            environment: &diff.id.env,
            from: seq(diff.old),
            to: seq(diff.new),
            events: &diff.events,
            unchecked: diff.unchecked,
            changes: changes.collect(),
        }
    }
}

#[derive(Serialize)]
struct ListedName<'a> {
    name: &'a Name,
    change: Change,
    #[serde(flatten)]
    origin: Option<Origin<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    old: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    new: Option<&'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    file: bool,
}

/// The revision that made a change.
#[derive(Serialize)]
struct Origin<'a> {
    seq: u32,
    author: &'a str,
    time: String,
    message: Option<&'a str>,
}

impl<'a> ListedName<'a> {
    fn new(name: &'a NameDiff, shows_values: bool) -> Self {
        let exact = name.last_change.as_ref().filter(|change| change.is_exact);
        let origin = exact.map(|change| Origin {
            seq: change.seq,
            author: &change.author,
            time: text::time((change.time / MILLIS_PER_SECOND).cast_signed()),
            message: Some(change.message.as_str()).filter(|message| !message.is_empty()),
        });
        let values = name.values.as_ref().filter(|_| shows_values);
        Self {
            name: &name.name,
            change: name.change,
            origin,
            old: values
                .and_then(|values| values.old.as_ref())
                .and_then(Value::text),
            new: values
                .and_then(|values| values.new.as_ref())
                .and_then(Value::text),
            file: name.is_file,
        }
    }
}
