//! The terminal: status lines, prompts, progress and the editor, and the steps that need a person.

pub(crate) mod adoption;
pub(crate) mod approver;
mod browser;
pub(crate) mod codes;
pub(crate) mod copies;
pub(crate) mod editor;
pub(crate) mod end_date;
pub(crate) mod first_sync;
mod hidden_input;
mod keyboard;
pub(crate) mod known_values;
pub(crate) mod login;
pub(crate) mod membership;
pub(crate) mod options;
pub(crate) mod phrase;
pub(crate) mod plan;
mod progress;
pub(crate) mod prompt;
pub(crate) mod questions;
pub(crate) mod rotation;
mod settings_advice;
pub(crate) mod setup;
pub(crate) mod shell;
pub(crate) mod stored_file;
pub(crate) mod variable;
