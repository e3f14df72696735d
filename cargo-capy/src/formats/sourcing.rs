//! Finds the values that a shell may run if it sources them in the dotenv format.

use capy_core::dotenv::quote;
use capy_core::{Name, Value};

use crate::text;

/// bash evaluates what is assigned to these as arithmetic, in which an array's index can run a command.
const ARITHMETIC_NAMES: [&str; 6] = [
    "BASHPID", "HISTCMD", "OPTIND", "RANDOM", "SECONDS", "SRANDOM",
];
/// A shell expands these again when it uses them, however they were quoted.
const EXPANDED_NAMES: [&str; 7] = ["BASH_ENV", "ENV", "MAILPATH", "PS0", "PS1", "PS2", "PS4"];

/// The warning that goes with these values in the dotenv format, if any needs one.
pub(crate) fn warning_of_sourcing<'a>(
    values: impl IntoIterator<Item = (&'a Name, &'a Value)>,
) -> Option<String> {
    let mut by_name = Vec::new();
    let mut by_spelling = Vec::new();
    for (name, value) in values {
        if value
            .text()
            .is_some_and(|text| is_code_by_name(name.as_str(), text))
        {
            by_name.push(name);
        } else if is_code_by_spelling(value) {
            by_spelling.push(name);
        }
    }
    let help = if by_name.is_empty() {
        "dotenv has no quotes that prevent it, so give a shell `cargo capy export --format shell`"
    } else {
        "a shell takes some names for its own in any format, so check the values before it reads them"
    };
    let names = text::list([by_name, by_spelling].concat());
    if names.is_empty() {
        return None;
    }
    Some(format!(
        "a shell that sources this output may run a part of {names}; {help}"
    ))
}

fn is_code_by_name(name: &str, text: &str) -> bool {
    if ARITHMETIC_NAMES.contains(&name) {
        return !text.bytes().all(|byte| byte.is_ascii_digit());
    }
    if EXPANDED_NAMES.contains(&name) {
        return text.contains(['`', '$', '\\']);
    }
    name == "PROMPT_COMMAND"
}

fn is_code_by_spelling(value: &Value) -> bool {
    let Some(spelled) = quote(value) else {
        return false;
    };
    if !spelled.starts_with('"') {
        return false;
    }
    // In a reference's default, bash takes an apostrophe for a quote, and so misreads the lines below.
    let from_first_default = spelled.split_once(":-").map_or("", |(_, rest)| rest);
    spelled.contains('`') || (value.is_template() && from_first_default.contains('\''))
}
