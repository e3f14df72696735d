//! What a command asks of a sync.

use std::collections::BTreeMap;

use capy_core::wire::Action;
use capy_core::{Name, Value, Values};

use super::decide::{Answer, Question};
use super::files::Scope;
use super::verify::OnRollback;
use crate::error::Result;

/// New values by name. `None` deletes.
pub(crate) type Changes = BTreeMap<Name, Option<Value>>;

/// What a run is for.
pub(crate) enum Intent {
    /// Push every edit, and pull every change.
    Sync,
    /// Push these changes. Other edits stay in the working copy.
    Set {
        changes: Changes,
        /// What the user was shown that they replace. With this, nothing else is overwritten.
        reviewed: Option<Changes>,
    },
    /// Push nothing. Edits stay in the working copy.
    Pull,
    /// Create the environment, with what its working copy holds.
    Add,
    /// Remove the environment.
    Remove,
}

/// Gets a person's answer, or nothing if there is nobody to ask.
pub(crate) type Ask = fn(&Question) -> Result<Option<Answer>>;

pub(crate) struct Request {
    pub(crate) scope: Scope,
    pub(crate) intent: Intent,
    /// What an environment that is added starts with, beside its working copy.
    pub(crate) first_values: Values,
    pub(crate) options: Options,
    /// Whether `--yes` was passed. It answers every question but a conflict.
    pub(crate) yes: bool,
    /// Whether the user has agreed to a plan that names these files.
    pub(crate) is_planned: bool,
    pub(crate) ask: Ask,
}

/// The flags of `sync`, whose help explains them.
#[derive(Clone, Default)]
pub(crate) struct Options {
    pub(crate) ours: Vec<Name>,
    pub(crate) theirs: Vec<Name>,
    pub(crate) prune: bool,
    pub(crate) dry_run: bool,
    pub(crate) locked: bool,
    pub(crate) accept_rollback: bool,
    pub(crate) message: Option<String>,
}

impl Options {
    pub(super) fn on_rollback(&self) -> OnRollback {
        if self.accept_rollback {
            OnRollback::Accept
        } else {
            OnRollback::Refuse
        }
    }
}

impl Request {
    pub(crate) fn new(scope: Scope, intent: Intent, yes: bool, ask: Ask) -> Self {
        Self {
            scope,
            intent,
            first_values: Values::new(),
            options: Options::default(),
            yes,
            is_planned: false,
            ask,
        }
    }

    /// What a guard must approve. A guarded environment has no working copy, so a sync of one
    /// pushes only to restore what the server lost.
    pub(super) fn action(&self) -> Action {
        match self.intent {
            _ if self.options.dry_run => Action::Read,
            Intent::Set { .. } | Intent::Add => Action::Change,
            Intent::Remove => Action::Remove,
            Intent::Sync | Intent::Pull if self.options.accept_rollback => Action::Change,
            Intent::Sync | Intent::Pull => Action::Read,
        }
    }

    /// A request whose questions `--yes` does not answer, even if the command was given it.
    pub(crate) fn without_yes(scope: Scope, intent: Intent, ask: Ask) -> Self {
        let yes = false;
        Self::new(scope, intent, yes, ask)
    }
}
