//! Input from a person, or from a pipe in their place. Nothing here prompts without a terminal.

use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::sys::terminal;
use crate::text;

pub(crate) fn is_possible() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

pub(crate) fn is_in_ci() -> bool {
    std::env::var_os("CI")
        .is_some_and(|value| !value.is_empty() && value != "false" && value != "0")
}

fn unreadable(error: io::Error) -> Error {
    Error::io("read", Path::new("standard input"), &error)
}

/// Writes a line for the person at the terminal, whatever `--quiet` says.
pub(crate) fn tell(text: &str) {
    let _ = writeln!(io::stderr(), "{}", text::escape_control(text));
}

/// Asks for a line. The end of input is no answer, and stops the command.
pub(crate) fn line(question: &str) -> Result<String> {
    let _ = write!(io::stderr(), "{} ", text::escape_control(question));
    let mut answer = String::new();
    if io::stdin().read_line(&mut answer).map_err(unreadable)? == 0 {
        tell("");
        return Err(Error::needs_decision("the question got no answer", "run the command again"));
    }
    Ok(answer.trim().to_owned())
}

/// Asks until the answer is one of `choices` or its first letter, and gives that choice.
pub(crate) fn choose<'a>(question: &str, choices: &[&'a str]) -> Result<&'a str> {
    loop {
        let answer = line(&format!("{question} [{}]", choices.join("/")))?.to_lowercase();
        if let Some(choice) =
            choices.iter().find(|choice| **choice == answer || choice[..1] == answer)
        {
            return Ok(choice);
        }
    }
}

/// What a command needs before it goes on.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Need {
    /// A yes. Without a terminal only `--yes` gives one.
    Yes,
    /// The same, for a command whose stdin was data. The person may still be at the terminal.
    YesBesidePipe,
    /// A yes from the person at the terminal, if there is one. A script goes on.
    YesInTerminal,
}

/// The one way to ask for a yes. `yes` is whether `--yes` has answered already.
pub(crate) fn confirm(question: &str, yes: bool, need: Need) -> Result<bool> {
    if yes || is_possible() {
        return Ok(yes || choose(question, &["yes", "no"])? == "yes");
    }
    let is_watched = need == Need::YesBesidePipe && io::stderr().is_terminal() && !is_in_ci();
    let Some(terminal) = is_watched.then(|| std::fs::File::open(terminal::INPUT).ok()).flatten()
    else {
        return Ok(need == Need::YesInTerminal);
    };
    let _ = write!(io::stderr(), "{} [yes/no] ", text::escape_control(question));
    let mut answer = String::new();
    io::BufRead::read_line(&mut io::BufReader::new(terminal), &mut answer).map_err(unreadable)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

/// Reads a secret: one line at a hidden prompt, or else all of stdin, up to a little past `limit`.
pub(crate) fn secret(question: &str, limit: usize) -> Result<Zeroizing<String>> {
    if io::stdin().is_terminal() {
        return rpassword::prompt_password(format!("{} ", text::escape_control(question)))
            .map(Zeroizing::new)
            .map_err(unreadable);
    }
    // Room for a line end, and for one byte that shows the limit was passed.
    let most = limit + 3;
    let mut bytes = Zeroizing::new(Vec::with_capacity(most + 1));
    io::stdin().take(most as u64).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() == most {
        let cause = format!("the input is larger than the limit of {} KiB", limit >> 10);
        return Err(Error::failed(cause, "check what is being piped in"));
    }
    match std::str::from_utf8(&bytes) {
        Ok(text) => Ok(Zeroizing::new(text.to_owned())),
        Err(_) => Err(Error::failed(
            "the input is not UTF-8",
            "convert text to UTF-8, and encode binary data as base64",
        )),
    }
}

/// Like [`secret`], but a terminal keeps asking until `is_complete`, or until an empty line.
pub(crate) fn secret_lines(
    question: &str,
    limit: usize,
    is_complete: impl Fn(&str) -> bool,
) -> Result<Zeroizing<String>> {
    let mut typed = secret(question, limit)?;
    while io::stdin().is_terminal() && !typed.is_empty() && !is_complete(&typed) {
        let more = secret("  and the rest, or Enter to stop:", limit)?;
        if more.is_empty() {
            break;
        }
        typed = Zeroizing::new([&typed, "\n", &more].concat());
    }
    Ok(typed)
}
