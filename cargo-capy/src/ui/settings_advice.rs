//! The steps that move secrets out of a framework's settings, for people and as JSON. They show no value.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::json;

use crate::adopt::{Advice, Change, Edit, Plan, Remark, Secret};
use crate::sys::os;
use crate::text::{counted, whole_list};

/// `server` is the one that `adopt` was given, which `init` needs too.
pub(super) fn lines(plan: &Plan, server: Option<&str>) -> Vec<String> {
    let mut lines = Vec::new();
    for advice in &plan.settings {
        for (file, reason) in &advice.unread {
            let file = plan.shown(file);
            lines.push(format!(
                "Look for secrets in {file} yourself, since Capy cannot read it: {reason}"
            ));
        }
        if !advice.secrets.is_empty() {
            lines.extend(advice_lines(plan, advice, server));
        }
    }
    lines
}

fn advice_lines(plan: &Plan, advice: &Advice, server: Option<&str>) -> Vec<String> {
    let count = counted(advice.secrets.len(), "likely secret");
    let mut lines = vec![format!(
        "For you to move: {count}, in files that adopt does not change"
    )];
    for secret in &advice.secrets {
        lines.push(format!("    {}", secret_line(plan, secret)));
    }
    if !advice.commands.is_empty() {
        let when = if plan.has_changes() {
            "After this plan, run"
        } else {
            "Run"
        };
        lines.push(format!("  {when} these in {}:", folder(plan, &advice.dir)));
        for command in commands(advice, server) {
            lines.push(format!("    {command}"));
        }
    }
    if !advice.edits.is_empty() {
        lines.push("  Then make these edits, in this order:".into());
    }
    for edit in &advice.edits {
        let (sentence, code) = describe(plan, edit);
        match code {
            Some(code) => lines.extend([format!("    {sentence}:"), format!("        {code}")]),
            None => lines.push(format!("    {sentence}")),
        }
    }
    for remark in &advice.remarks {
        match (remark, &advice.test_env) {
            (Remark::RunWithCargo, Some(env)) => lines.push(format!(
                "  From then on, start the program with `cargo capy run`, and its tests with `cargo capy test --env {env}`, since dev's values would win over their settings"
            )),
            _ => lines.push(format!("  {}", words_of(*remark))),
        }
    }
    if advice.secrets.iter().any(|secret| secret.is_tracked) {
        lines.push("  Git's history keeps what it has tracked, so give each of those that is real a new value with `cargo capy set`".into());
    }
    lines
}

fn secret_line(plan: &Plan, secret: &Secret) -> String {
    let file = plan.shown(&secret.file);
    let place = match secret.line {
        Some(line) => format!("{file}:{line}: {}", secret.key),
        None => format!("{file}: the key file that {} points to", secret.key),
    };
    let tracking = if secret.is_tracked {
        "git tracks it"
    } else {
        "git does not track it"
    };
    let fate = match &secret.variable {
        Err(obstacle) => format!("cannot move yet, since {obstacle}"),

        Ok(name) => format!("becomes {name} in {}", whole_list(&secret.envs)),
    };
    format!("{place} ({tracking}) {fate}")
}

fn folder(plan: &Plan, dir: &Path) -> String {
    if dir == plan.top {
        "the repository's root".into()
    } else {
        format!("{}/", plan.shown(dir))
    }
}

fn commands(advice: &Advice, server: Option<&str>) -> Vec<String> {
    let mut commands = Vec::new();
    if advice.needs_init {
        commands.push(match server {
            Some(url) => format!("cargo capy init --server {}", os::quoted(url)),
            None => "cargo capy init".into(),
        });
    }
    for arguments in &advice.commands {
        let words = Vec::from_iter(arguments.iter().map(|word| quoted_unless_flag(word)));
        commands.push(format!("cargo capy {}", words.join(" ")));
    }
    commands
}

/// On Windows, a word that starts with `-` would get quotes that a flag does not need.
fn quoted_unless_flag(word: &str) -> String {
    let is_flag =
        word.starts_with("--") && word.chars().all(|c| c.is_ascii_lowercase() || c == '-');
    if is_flag {
        word.to_owned()
    } else {
        os::quoted(word)
    }
}

/// An edit as a sentence, and the line of code that goes with it.
fn describe(plan: &Plan, edit: &Edit) -> (String, Option<String>) {
    let file = plan.shown(&edit.file);
    match &edit.change {
        Change::DeleteLines(lines) => (format!("In {file}, delete {}", last_to_first(lines)), None),
        Change::ReplaceLine(line, code) => (
            format!("In {file}, replace line {line} with"),
            Some(code.clone()),
        ),
        Change::RemoveKey(key) => (
            format!("In {file}, take out {key} with its value, and keep the rest of its line"),
            None,
        ),
        Change::ReplaceValue(key, tag) => (
            format!("In {file}, replace the value of {key} with"),
            Some(tag.clone()),
        ),
        Change::RemoveFallback(line) => (
            format!(
                "In {file}, take the `default` out of line {line}, having given its text to `set`"
            ),
            None,
        ),
        Change::DeleteFile => (format!("Delete {file}"), None),
        Change::AddSource(code) => (
            format!(
                "In {file}, where Capy finds no source of variables whose names are certain, add after the other sources"
            ),
            Some((*code).into()),
        ),
        Change::ShowToBuilds(table, names) => {
            let names = whole_list(names.iter().map(|name| format!("\"{name}\"")));
            (
                format!("In {file}, under [{table}], add or extend"),
                Some(format!("build-env = [{names}]")),
            )
        }
        Change::ReadVariables(names) => (
            format!(
                "Have the program in {} read {} with `std::env::var`",
                folder(plan, &edit.file),
                whole_list(names)
            ),
            None,
        ),
    }
}

/// In this order, no deletion changes the number of a line that is yet to go.
fn last_to_first(lines: &BTreeSet<usize>) -> String {
    let mut runs = Vec::<(usize, usize)>::new();
    for &line in lines {
        match runs.last_mut() {
            Some((_, last)) if *last + 1 == line => *last = line,
            _ => runs.push((line, line)),
        }
    }
    let words = runs.iter().rev().map(|(first, last)| {
        if first == last {
            format!("line {first}")
        } else {
            format!("lines {first} to {last}")
        }
    });
    Vec::from_iter(words).join(", then ")
}

fn words_of(remark: Remark) -> &'static str {
    match remark {
        Remark::AdoptAgain => {
            "Run `cargo capy adopt` once more, so that whatever loads .env can read the encrypted values that it now has"
        }
        Remark::RunWithCargo => {
            "From then on, start the program with `cargo capy run`, and its tests with `cargo capy test`"
        }
        Remark::RunWithShuttle => {
            r#"From then on, start the program with `cargo capy exec -- sh -c 'shuttle run --secrets "$SHUTTLE_SECRETS"'`, and deploy it likewise"#
        }
        Remark::OtherEnvironments => {
            "Add `--env NAME` for another environment's secrets; the program still chooses its own profile or file, as it does now"
        }
        Remark::NamesUnfitForShells => {
            "Put no shell script between Capy and the program, since some shells drop a variable with `.` or `-` in its name"
        }
        Remark::CompiledIn => {
            "Build with `cargo capy build`; the binary holds each value that `env!` reads, and whoever has the binary can read it"
        }
    }
}

pub(super) fn to_json(plan: &Plan, server: Option<&str>) -> Vec<serde_json::Value> {
    let of_project = |advice: &Advice| {
        let secrets = advice
            .secrets
            .iter()
            .map(|secret| secret_to_json(plan, secret));
        let edits = advice.edits.iter().map(|edit| {
            let (sentence, code) = describe(plan, edit);
            json!({ "file": plan.shown(&edit.file), "edit": sentence, "code": code })
        });
        let unread = advice
            .unread
            .iter()
            .map(|(file, reason)| json!({ "file": plan.shown(file), "reason": reason }));
        json!({
            "folder": if advice.dir == plan.top { ".".into() } else { plan.shown(&advice.dir) },
            "secrets": Vec::from_iter(secrets),
            "commands": commands(advice, server),
            "edits": Vec::from_iter(edits),
            "unread": Vec::from_iter(unread),
        })
    };
    plan.settings.iter().map(of_project).collect()
}

fn secret_to_json(plan: &Plan, secret: &Secret) -> serde_json::Value {
    json!({
        "file": plan.shown(&secret.file),
        "line": secret.line,
        "key": secret.key,
        "tracked": secret.is_tracked,
        "variable": secret.variable.as_ref().ok(),
        "environments": secret.envs,
        "obstacle": secret.variable.as_ref().err(),
    })
}
