//! Words for messages, and the escaping that keeps text from steering a terminal or a shell.

use std::fmt::Display;

pub(crate) use capy_core::text::counted;
use capy_core::text::steers_terminal;
use capy_core::{EnvId, RecordId};
use serde::Serialize;

/// The most lines of one list that are shown before the rest are counted.
const MAX_LISTED: usize = 20;

/// Spells out every character that could steer a terminal.
pub(crate) fn escape_control(text: impl Display) -> String {
    let mut out = String::new();
    for c in text.to_string().chars() {
        if steers_terminal(c) {
            out.extend(c.escape_default())
        } else {
            out.push(c)
        }
    }
    out
}

/// What codes and tokens start with.
pub(crate) const CODE_PREFIXES: [&str; 3] = ["capy_deploy_", "capy_invite_", "capy_session_"];

/// A word with no more than this behind a code's prefix is too short to be a code, and is not hidden.
const MAX_BYTES_AFTER_BARE_PREFIX: usize = 8;

/// Hides the codes in a message. One that was typed in place of a path or a program would otherwise
/// come back in the error about it.
pub(crate) fn without_codes(text: &str) -> String {
    let words: Vec<_> = text.split(' ').map(cut_off_code).collect();
    words.join(" ")
}

fn cut_off_code(word: &str) -> String {
    let prefix_end = CODE_PREFIXES
        .iter()
        .find_map(|prefix| Some(word.find(prefix)? + prefix.len()));
    match prefix_end {
        Some(end) if word.len() > end + MAX_BYTES_AFTER_BARE_PREFIX => format!("{}…", &word[..end]),
        _ => word.to_owned(),
    }
}

/// Joins names for one line, and counts those past the first few.
pub(crate) fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<String> = items
        .by_ref()
        .take(MAX_LISTED)
        .map(|item| item.to_string())
        .collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// The first [`MAX_LISTED`] of `lines`, and then a line that counts the rest, if there are any.
pub(crate) fn capped_lines(lines: &[String]) -> Vec<String> {
    let mut shown: Vec<String> = lines.iter().take(MAX_LISTED).cloned().collect();
    if lines.len() > MAX_LISTED {
        shown.push(format!("and {} more", lines.len() - MAX_LISTED));
    }
    shown
}

/// Joins all of them, for a person who is to vouch for each.
pub(crate) fn whole_list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

/// An environment of any project of the org, as `env repair` takes it.
pub(crate) fn qualified(id: &EnvId) -> String {
    const PROJECT_DIGITS: usize = 8;
    format!("{}/{}", &id.project.as_str()[..PROJECT_DIGITS], id.env)
}

/// The one record whose id starts with what was typed. Fewer than four digits name none.
pub(crate) fn by_id_prefix<'a, T>(
    records: &'a [T],
    start: &str,
    id: impl Fn(&T) -> &RecordId,
) -> Option<&'a T> {
    const MIN_DIGITS: usize = 4;
    if start.len() < MIN_DIGITS {
        return None;
    }
    let mut found = records
        .iter()
        .filter(|record| id(record).as_str().starts_with(start));
    let first = found.next()?;
    let is_ambiguous = found.next().is_some();
    if is_ambiguous { None } else { Some(first) }
}

/// Pretty JSON that ends in a line break, and in which no character can steer a terminal.
pub(crate) fn to_json(data: &impl Serialize) -> String {
    let text = serde_json::to_string_pretty(data).expect("reports are plain data");
    // serde_json escapes only the controls below U+0020. The others can only stand inside strings.
    let mut out = String::with_capacity(text.len() + 1);
    for c in text.chars().chain(['\n']) {
        if steers_terminal(c) && c != '\n' {
            out += &format!("\\u{:04x}", u32::from(c))
        } else {
            out.push(c)
        }
    }
    out
}

/// A time from the server, in RFC 3339.
pub(crate) fn time(seconds: i64) -> String {
    let since = std::time::Duration::from_secs(
        seconds
            .clamp(0, capy_core::wire::LAST_END_DATE)
            .cast_unsigned(),
    );
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + since).to_string()
}

/// A length of time in words, such as "1 day 12 hours".
pub(crate) fn duration(lasts: std::time::Duration) -> String {
    let mut left = lasts.as_secs();
    let units = [
        (24 * 60 * 60, "day"),
        (60 * 60, "hour"),
        (60, "minute"),
        (1, "second"),
    ];
    let mut parts = Vec::new();
    for (seconds, unit) in units {
        let count = left / seconds;
        left %= seconds;
        if count > 0 {
            parts.push(counted(count.try_into().unwrap_or(usize::MAX), unit));
        }
    }
    parts.join(" ")
}

/// As much of a text as the server takes for a name.
pub(crate) fn as_label(text: &str) -> String {
    let mut label: String = text.chars().filter(|c| !steers_terminal(*c)).collect();
    while !capy_core::text::is_label(&label) {
        label.pop();
    }
    label
}
