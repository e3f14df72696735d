//! Gets the answers that a merge needs: from flags, then from a terminal, and otherwise not at all.

use std::collections::BTreeSet;

use capy_core::merge::{Local, Risk};
use capy_core::{Name, Value, Values};

use crate::failure::{Exit, Result};
use crate::sync::{Env, Intent, Request};
use crate::{prompt, shell};

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Side {
    Ours,
    Theirs,
}

/// Collects what stays unanswered, so that one run reports all of it.
pub(super) struct Questions<'a> {
    request: &'a Request,
    can_ask: bool,
    answered: BTreeSet<Name>,
    damaged: Vec<String>,
    open: Vec<String>,
    fixes: Vec<String>,
}

impl<'a> Questions<'a> {
    pub(super) fn new(request: &'a Request) -> Self {
        let can_ask = prompt::is_possible() && !request.opts.dry_run && !request.opts.locked;
        Self {
            request,
            can_ask,
            answered: BTreeSet::new(),
            damaged: Vec::new(),
            open: Vec::new(),
            fixes: Vec::new(),
        }
    }

    fn flag(&mut self, name: &Name) -> Option<Side> {
        let opts = &self.request.opts;
        let side = (opts.ours.contains(name).then_some(Side::Ours))
            .or(opts.theirs.contains(name).then_some(Side::Theirs));
        self.answered.extend(side.map(|_| name.clone()));
        side
    }

    fn leave_open(&mut self, question: String, fix: impl Into<String>) {
        let fix = fix.into();
        self.open.push(question);
        if !self.fixes.contains(&fix) {
            self.fixes.push(fix);
        }
    }

    pub(super) fn conflict(
        &mut self,
        env: &Env<'_>,
        name: &Name,
        ours: Option<&Value>,
        theirs: Option<&Value>,
    ) -> Result<Side> {
        if let Some(side) = self.flag(name) {
            return Ok(side);
        }
        let how = match (ours, theirs) {
            (None, _) => "was removed here and changed on the server",
            (_, None) => "has a value here, but the server no longer has it",
            _ => "has one value here and another on the server",
        };
        let question = format!("conflict: {name} in {} {how}", env.name);
        if !self.can_ask {
            self.leave_open(
                question,
                "`cargo capy sync --ours NAME` keeps your side, and `--theirs NAME` the server's",
            );
            return Ok(Side::Theirs);
        }
        prompt::tell(&question);
        loop {
            match prompt::choose("Keep which?", &["ours", "theirs", "show"])? {
                "ours" => return Ok(Side::Ours),
                "theirs" => return Ok(Side::Theirs),
                _ => [("ours", ours), ("theirs", theirs)]
                    .into_iter()
                    .for_each(|(side, value)| show(side, value)),
            }
        }
    }

    /// Gives the names to delete for everyone. The others get their lines back.
    pub(super) fn removals(&mut self, env: &Env<'_>, names: Vec<Name>) -> Result<Vec<Name>> {
        let (mut delete, mut unanswered) = (Vec::new(), Vec::new());
        for name in names {
            match self.flag(&name) {
                Some(Side::Theirs) => {}
                Some(Side::Ours) => delete.push(name),
                None if self.request.opts.prune || self.request.yes => delete.push(name),
                None => unanswered.push(name),
            }
        }
        if unanswered.is_empty() {
            return Ok(delete);
        }
        let question = format!("{} no longer has {}", env.file_name(), shell::list(&unanswered));
        if !self.can_ask {
            self.leave_open(
                question,
                "`--prune` deletes removed lines for everyone, and `--theirs NAME` puts one back",
            );
            return Ok(delete);
        }
        prompt::tell(&question);
        if prompt::confirm(&format!(
            "Delete from {} for everyone? (no puts the lines back)",
            env.name
        ))? {
            delete.append(&mut unanswered);
        }
        Ok(delete)
    }

    pub(super) fn damaged(&mut self, env: &Env<'_>, name: &Name) {
        if self.flag(name) == Some(Side::Theirs) {
            return;
        }
        let why = match env.local.as_ref().and_then(|local| local.get(name)) {
            Some(Local::Moved(_)) => "holds another variable's snippet",
            _ => "has a damaged snippet, or one from another environment or project",
        };
        let place = env.copy.map(|copy| copy.place(name)).unwrap_or_default();
        self.damaged.push(format!("{place}: {name} {why}"));
    }

    pub(super) fn new_place(&mut self, file: &str, env: &str) -> Result<()> {
        let question = format!(
            "Cargo.toml makes {file} the working copy of {env}, and this checkout has never synced it"
        );
        if self.request.yes {
            return Ok(());
        }
        if self.can_ask {
            prompt::tell(&question);
            if prompt::confirm("Share what it holds with the team, and keep it up to date?")? {
                return Ok(());
            }
        }
        self.leave_open(
            question,
            "`--yes` shares what that file holds with the team, and keeps it up to date",
        );
        Ok(())
    }

    pub(super) fn old_backup(&mut self, env: &Env<'_>, edits: &[&Name]) -> Result<()> {
        if self.request.yes || edits.is_empty() {
            return Ok(());
        }
        let file = env.file_name();
        let question = format!(
            "{file} looks like an old backup, and its plaintext would change {}",
            shell::list(edits)
        );
        if self.can_ask {
            prompt::tell(&question);
            if prompt::confirm("Are these the values that you want?")? {
                return Ok(());
            }
        }
        self.leave_open(
            question,
            format!("`--yes` accepts them; to get the server's values, delete {file} and sync"),
        );
        Ok(())
    }

    pub(super) fn risks(&mut self, env: &Env<'_>, risks: &[Risk], values: &Values) -> Result<()> {
        if risks.is_empty() {
            return Ok(());
        }
        let lines: Vec<String> =
            risks.iter().map(|risk| format!("in {}, {risk}", env.name)).collect();
        if self.request.yes {
            lines.iter().for_each(shell::warn);
            return Ok(());
        }
        if self.can_ask {
            lines.iter().for_each(|line| prompt::tell(line));
            loop {
                match prompt::choose("Pull?", &["yes", "no", "show"])? {
                    "yes" => return Ok(()),
                    "no" => break,
                    _ => risks
                        .iter()
                        .for_each(|risk| show(risk.name().as_str(), values.get(risk.name()))),
                }
            }
        }
        for line in lines {
            self.leave_open(line, "`--yes` pulls it, if you trust whoever pushed it; `cargo capy unset NAME` deletes it");
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<BTreeSet<Name>> {
        if !self.damaged.is_empty() {
            let help = "replace the snippet with a new value, or run `cargo capy sync --theirs NAME` to take the server's";
            return Err(Exit::Integrity
                .because("a snippet cannot be used, so nothing was written", help)
                .listing(self.damaged));
        }
        if !self.open.is_empty() {
            let what = if matches!(self.request.intent, Intent::Sync) {
                "sync needs"
            } else {
                "the changes to pull first need"
            };
            let cause = format!("{what} a decision, so nothing was written");
            return Err(Exit::NeedsDecision
                .because(cause, self.fixes.join("; "))
                .listing(self.open));
        }
        Ok(self.answered)
    }
}

fn show(label: &str, value: Option<&Value>) {
    prompt::tell(&format!("  {label}: {}", value.map_or("(deleted)", Value::expose)));
}
