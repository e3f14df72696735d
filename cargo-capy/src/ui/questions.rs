//! Puts the questions of a sync to the person at the terminal.

use capy_core::Value;

use crate::engine::sync::{Answer, Question};
use crate::error::Result;
use crate::ui::{prompt, stored_file};

/// Gives `None` if there is no terminal to ask at.
pub(crate) fn ask(question: &Question) -> Result<Option<Answer>> {
    if !prompt::is_possible() {
        return Ok(None);
    }
    for line in question.lines() {
        prompt::tell(&line);
    }
    let answer = match question {
        Question::Conflict { ours, theirs, .. } => {
            let values = [("ours", ours), ("theirs", theirs)];
            choose_or_show("Keep which?", "ours", "theirs", &values)?
        }
        Question::Removals { env, .. } => confirm(&format!(
            "Delete from {env} for everyone? (no puts the lines back)"
        ))?,
        Question::NewPlace { .. } => {
            confirm("Share what it holds with the team, and keep it up to date?")?
        }
        Question::OldBackup { .. } => confirm("Are these the values that you want?")?,
        Question::Risks { risks, .. } => {
            let values: Vec<_> = risks
                .iter()
                .map(|(risk, value)| (risk.name().as_str(), value))
                .collect();
            choose_or_show("Pull?", "yes", "no", &values)?
        }
    };
    Ok(Some(answer))
}

fn confirm(question: &str) -> Result<Answer> {
    if prompt::confirm_in_person(question)? {
        Ok(Answer::Yes)
    } else {
        Ok(Answer::No)
    }
}

/// Asks for one of two words. The labelled `values` may be secrets, so they are shown only on request.
fn choose_or_show(
    question: &str,
    yes_word: &str,
    no_word: &str,
    values: &[(&str, &Option<Value>)],
) -> Result<Answer> {
    loop {
        let choice = prompt::choose(question, &[yes_word, no_word, "show"])?;
        if choice == yes_word {
            return Ok(Answer::Yes);
        }
        if choice == no_word {
            return Ok(Answer::No);
        }
        for (label, value) in values {
            let shown = value.as_ref().map(stored_file::to_compare);
            let text = shown.as_deref().map_or("(deleted)", String::as_str);
            prompt::tell(&format!("  {label}: {text}"));
        }
    }
}
