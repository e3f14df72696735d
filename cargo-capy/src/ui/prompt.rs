//! Input from a person, or from a pipe in their place. Nothing here prompts without a terminal.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use capy_core::text::Encoding;
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::sys::terminal;
use crate::text;
use crate::ui::hidden_input;

pub(crate) fn is_possible() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

pub(crate) fn is_in_ci() -> bool {
    std::env::var_os("CI")
        .is_some_and(|value| !value.is_empty() && value != "false" && value != "0")
}

static HAS_ASKED: AtomicBool = AtomicBool::new(false);

/// Drops what was pasted at a question and not read, which the shell would otherwise run when the command ends.
pub(crate) fn discard_unread() {
    if HAS_ASKED.load(Ordering::Relaxed) {
        terminal::discard_input();
    }
}

fn no_answer() -> Error {
    Error::needs_decision("the question got no answer", "run the command again")
}

fn unreadable(error: io::Error) -> Error {
    Error::io("read", Path::new("standard input"), &error)
}

/// Writes a line for the person at the terminal, whatever `--quiet` says.
pub(crate) fn tell(text: &str) {
    let _ = writeln!(io::stderr(), "{}", text::escape_control(text));
}

/// Shows a question, and leaves the cursor behind it.
fn show_question(question: &str) {
    HAS_ASKED.store(true, Ordering::Relaxed);
    let _ = write!(io::stderr(), "{} ", text::escape_control(question));
}

/// Asks for a line. The end of input is no answer, and stops the command.
pub(crate) fn line(question: &str) -> Result<String> {
    show_question(question);
    let mut answer = String::new();
    if io::stdin().read_line(&mut answer).map_err(unreadable)? == 0 {
        tell("");
        return Err(no_answer());
    }
    Ok(answer.trim().to_owned())
}

/// Asks until the answer is one of `choices` or its first letter, and gives that choice.
pub(crate) fn choose<'a>(question: &str, choices: &[&'a str]) -> Result<&'a str> {
    loop {
        let answer = line(&format!("{question} [{}]", choices.join("/")))?.to_lowercase();
        for choice in choices {
            if *choice == answer || choice[..1] == answer {
                return Ok(choice);
            }
        }
    }
}

/// What a command needs before it goes on.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Need {
    /// A yes. Without a terminal only `--yes` gives one.
    Yes,
    /// A yes, for a command whose stdin may be a pipe of data. The question then goes to the terminal itself.
    YesBesidePipe,
    /// A yes from the person at the terminal, if there is one. A script goes on.
    YesInTerminal,
    /// The same, for a command whose stdin may be a pipe of data.
    YesInTerminalBesidePipe,
}

/// The one way to ask for a yes. `yes` is whether `--yes` has answered already.
pub(crate) fn confirm(question: &str, yes: bool, need: Need) -> Result<bool> {
    if yes {
        return Ok(true);
    }
    if is_possible() {
        return Ok(choose(question, &["yes", "no"])? == "yes");
    }
    match need {
        Need::Yes => Ok(false),
        Need::YesBesidePipe => Ok(confirm_beside_pipe(question)?.unwrap_or(false)),
        Need::YesInTerminalBesidePipe => Ok(confirm_beside_pipe(question)?.unwrap_or(true)),
        Need::YesInTerminal => Ok(true),
    }
}

/// Asks for a yes that `--yes` cannot give.
pub(crate) fn confirm_in_person(question: &str) -> Result<bool> {
    confirm(question, false, Need::Yes)
}

/// Reads the answer from the terminal, and not from stdin. With nobody there, there is no answer.
fn confirm_beside_pipe(question: &str) -> Result<Option<bool>> {
    if !io::stderr().is_terminal() || is_in_ci() {
        return Ok(None);
    }
    let Ok(terminal) = File::open(terminal::INPUT) else {
        return Ok(None);
    };
    show_question(&format!("{question} [yes/no]"));
    let mut answer = String::new();
    BufReader::new(terminal)
        .read_line(&mut answer)
        .map_err(unreadable)?;
    let answer = answer.trim().to_lowercase();
    Ok(Some(answer == "y" || answer == "yes"))
}

/// The most bytes to read for a text of `limit` bytes, which may take twice as many in UTF-16.
fn most_read(limit: usize) -> usize {
    const ROOM_FOR_MARKS_AND_LINE_END: usize = 22;
    2 * limit + ROOM_FOR_MARKS_AND_LINE_END
}

/// Reads a secret: what is typed or pasted at a hidden prompt, or else all of stdin.
pub(crate) fn secret(question: &str, limit: usize) -> Result<Zeroizing<String>> {
    let (_, text) = secret_with_encoding(question, limit)?;
    Ok(text)
}

/// Like [`secret`], with the encoding that a byte-order mark named. The text has no such mark.
pub(crate) fn secret_with_encoding(
    question: &str,
    limit: usize,
) -> Result<(Encoding, Zeroizing<String>)> {
    if !io::stdin().is_terminal() {
        return secret_from(io::stdin(), limit, unreadable);
    }
    HAS_ASKED.store(true, Ordering::Relaxed);
    let typed = hidden_input::read(&text::escape_control(question), most_read(limit))
        .map_err(unreadable)?
        .ok_or_else(no_answer)?;
    secret_from(typed.as_bytes(), limit, unreadable)
}

/// Reads a secret from the terminal itself, and never from stdin, through which a program could give it.
pub(crate) fn secret_in_person(question: &str, limit: usize) -> Result<Zeroizing<String>> {
    HAS_ASKED.store(true, Ordering::Relaxed);
    let typed = hidden_input::read(&text::escape_control(question), limit);
    typed
        .map_err(|error| Error::io("read", Path::new("the terminal"), &error))?
        .ok_or_else(no_answer)
}

/// Like [`secret_with_encoding`], from a file. An error does not name it, since a secret may have been given in its place.
pub(crate) fn secret_in_file(path: &Path, limit: usize) -> Result<(Encoding, Zeroizing<String>)> {
    let unreadable = |error| {
        Error::failed(
            format!("cannot read the file: {error}"),
            "give the path of a file that holds the value",
        )
    };
    let file = File::open(path).map_err(unreadable)?;
    secret_from(file, limit, unreadable)
}

fn secret_from(
    source: impl Read,
    limit: usize,
    unreadable: impl Fn(io::Error) -> Error,
) -> Result<(Encoding, Zeroizing<String>)> {
    let most_read = most_read(limit);
    // A buffer that grows leaves copies behind, so this one has more room than it can use.
    let mut bytes = Zeroizing::new(Vec::with_capacity(most_read + 4));
    source
        .take(most_read as u64)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    if bytes.len() >= most_read {
        return Err(too_large(limit));
    }
    let (encoding, text) = Encoding::decode(&bytes).map_err(|_| not_text(&bytes))?;
    // PowerShell can put a byte-order mark before the one that a text has.
    let text = text.trim_start_matches('\u{feff}');
    // The limit does not count a final line end, which the caller may take off.
    if text.len() > limit + "\r\n".len() {
        return Err(too_large(limit));
    }
    Ok((encoding, Zeroizing::new(text.to_owned())))
}

fn too_large(limit: usize) -> Error {
    let cause = format!("the input is larger than the limit of {} KiB", limit / 1024);
    Error::failed(cause, "check what is being piped in or pasted")
}

fn not_text(bytes: &[u8]) -> Error {
    let cause = match std::str::from_utf8(bytes) {
        Ok(_) => "the input holds a NUL byte, as UTF-16 without a byte-order mark does",
        Err(_) => "the input is not UTF-8",
    };
    Error::failed(
        cause,
        "convert text to UTF-8; `cargo capy set NAME --as-file FILE` stores any bytes",
    )
}

/// Like [`secret`], but a terminal keeps asking until `is_complete`, or until an empty line.
pub(crate) fn secret_lines(
    question: &str,
    limit: usize,
    is_complete: impl Fn(&str) -> bool,
) -> Result<Zeroizing<String>> {
    let mut typed = secret(question, limit)?;
    while io::stdin().is_terminal() && !typed.trim().is_empty() && !is_complete(&typed) {
        let more = secret("  and the rest, or Enter to stop:", limit)?;
        if more.trim().is_empty() {
            break;
        }
        typed = Zeroizing::new([&typed, "\n", &more].concat());
    }
    Ok(typed)
}
